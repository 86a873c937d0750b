"""Fit and check a Hawkes process."""
