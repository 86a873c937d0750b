"""Apply a policy to new posts."""

from jsdectrl.released_paths import forward

__getattr__ = forward(__name__)
