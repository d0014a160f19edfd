"""Checks of an answer or a derivative, from the answer alone. They know no solver."""
