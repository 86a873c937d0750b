"""Hawkes activity: its kernel, its base rate and its counts on a time grid."""

from jsdectrl.released_paths import forward

__getattr__ = forward(__name__)
