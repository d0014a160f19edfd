"""One driver loop, and one file for each method."""
