"""Fit, simulate and guide user activity and opinion on networks with jump SDEs."""

import lazy_loader

# The exports are listed in __init__.pyi and load on first use, so `--help` need not import JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
