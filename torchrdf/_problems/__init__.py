"""The named problems: their start, their choice of method and their choice of basis."""
