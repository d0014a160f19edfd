"""Karcher means."""
