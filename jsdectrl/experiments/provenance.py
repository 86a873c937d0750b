"""What a result was computed with."""

import platform
from importlib.metadata import PackageNotFoundError, version

import jax

_PACKAGES = "jsdectrl", "jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy"


def versions(*, on_device: bool = True) -> dict[str, str]:
    """The versions of Python and of the numerical packages, the device and the precision.

    Work that was not `on_device` names the CPU, as asking for the device would start it.
    """
    return {
        **{package: _version(package) for package in _PACKAGES},
        "python": platform.python_version(),
        "device": jax.devices()[0].device_kind if on_device else "cpu",
        "precision": jax.dtypes.canonicalize_dtype(float).name,
    }


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
