"""What a result was computed with."""

import platform
from importlib.metadata import PackageNotFoundError, version

import jax

_PACKAGES = "jsdectrl", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy"


def versions() -> dict[str, str]:
    """The versions of Python and of the numerical packages, the device and the precision."""
    return {
        **{package: _version(package) for package in _PACKAGES},
        "python": platform.python_version(),
        "device": jax.devices()[0].device_kind,
        "precision": jax.dtypes.canonicalize_dtype(float).name,
    }


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
