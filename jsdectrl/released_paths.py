"""Keep the module paths of earlier releases working, such as `jsdectrl.control.budget`.

What those modules offered is exported by `jsdectrl` itself, so each path is a module that looks
its names up there.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

# Types that released calls return, and that `jsdectrl` does not export.
_UNEXPORTED = {
    "Foresight": "jsdectrl.control.policies.foresight",
    "Replanning": "jsdectrl.control.policies.replanning",
}


def forward(module: str) -> Callable[[str], object]:
    """The `__getattr__` of a module whose contents have moved."""

    def find(name: str) -> object:
        package = sys.modules["jsdectrl"]
        if name in _UNEXPORTED:
            return getattr(import_module(_UNEXPORTED[name]), name)
        if name in package.__all__:
            return getattr(package, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def keep_paths(package: str, names: str) -> None:
    """Make modules that are no longer files of a package importable from it."""
    for name in names.split():
        module = sys.modules[f"{package}.{name}"] = ModuleType(f"{package}.{name}")
        module.__getattr__ = forward(module.__name__)  # pyright: ignore
        setattr(sys.modules[package], name, module)
