"""Opinions that posts move."""
