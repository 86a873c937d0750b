"""Networks that gain users and links."""

from jsdectrl.released_paths import forward

__getattr__ = forward(__name__)
