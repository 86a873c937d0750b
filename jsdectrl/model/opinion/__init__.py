"""Opinions that posts move."""

from jsdectrl.released_paths import forward

__getattr__ = forward(__name__)
