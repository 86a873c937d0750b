"""Numerical building blocks that know nothing of users or models."""
