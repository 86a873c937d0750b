"""Fit and filter opinions."""
