"""Policies found by gradient descent through the simulator."""

from jsdectrl.released_paths import forward

__getattr__ = forward(__name__)
