"""Objects to JSON values and arrays, and back."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from jsdectrl.errors import InputError
from jsdectrl.io.saving.archive import Arrays
from jsdectrl.io.saving.kinds import KINDS, name_of
from jsdectrl.io.saving.low_rank import LowRank
from jsdectrl.model.functions import is_plain

Shrink = Callable[[np.ndarray], LowRank | None]
"""Gives the factors to store in place of an array, if any."""


class UnknownError(Exception):
    """A kind or a field that this release does not have."""


def encode(value: Any, arrays: Arrays, place: str, shrink: Shrink | None = None) -> Any:
    """A value as JSON, with its arrays put aside. `place` says where it is, for errors."""
    inner = partial(encode, arrays=arrays, shrink=shrink)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"kind": "number", "text": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Tracer):
        raise InputError(f"Cannot save {place}, which JAX is tracing. Save outside jit and vmap.")
    if isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "") in set(
        "biuf"
    ):
        if shrink and (factors := shrink(np.asarray(value))):
            return encode(factors, arrays, place)
        return {"kind": "array", "file": arrays.put(np.asarray(value))}
    if name := name_of(type(value)):
        kind = KINDS[name]
        fields = {attribute: field for field, attribute in kind.attributes.items()}
        parts = kind.parts(value) if kind.parts else {key: getattr(value, key) for key in fields}
        return {"kind": name} | {
            fields[key]: inner(part, place=f"{place}.{key}") for key, part in parts.items()
        }
    if type(value) in (list, tuple):
        items = [inner(item, place=f"{place}[{k}]") for k, item in enumerate(value)]
        return items if isinstance(value, list) else {"kind": "tuple", "items": items}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        items = {key: inner(item, place=f"{place}[{key!r}]") for key, item in value.items()}
        return {"kind": "mapping", "items": items}
    raise InputError(f"Cannot save {place}: {_why_it_cannot_be_saved(value)}")


def _why_it_cannot_be_saved(value: Any) -> str:
    name = type(value).__name__
    is_own = isinstance(value, eqx.Module) and not name.startswith("_") and not is_plain(value)
    if callable(value) and not is_own:
        return (
            "it is a function, and a saved file holds no code. Give a function of time as a "
            "Schedule. For a policy, keep the code and save its problem."
        )
    if isinstance(value, eqx.Module):
        return (
            f"a {name} depends on your own code, which a saved file does not hold. Keep that code, "
            "and store its arrays with equinox.tree_serialise_leaves."
        )
    return (
        f"a {name} is nothing that a saved file holds. Save a fit, a model, a problem, a solution, "
        "a policy or a controller."
    )


def decode(node: Any, arrays: Arrays) -> Any:
    """The value that `encode` made this of. Only the classes of `KINDS` are ever built."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    match name := node["kind"]:
        case "number":
            return float(node["text"])
        case "array":
            return arrays.get(node["file"])
        case "tuple":
            return tuple(decode(node["items"], arrays))
        case "mapping":
            return {key: decode(item, arrays) for key, item in node["items"].items()}
    if name not in KINDS:
        raise UnknownError(f"the kind {name!r:.40}")
    kind = KINDS[name]
    if unknown := sorted(node.keys() - {"kind", *kind.attributes}):
        raise UnknownError(f"the field {unknown[0]!r:.40} of a {name}")
    stored = {name: node[field] for field, name in kind.attributes.items() if field in node}
    return (kind.build or kind.type)(**{key: decode(item, arrays) for key, item in stored.items()})


def stored_factors(node: Any, arrays: Arrays) -> Iterator[LowRank]:
    """Each array of an encoded value that is held as factors."""
    if isinstance(node, dict) and node.get("kind") == "low_rank":
        yield LowRank(*(decode(node[field], arrays) for field in LowRank._fields))
    elif isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from stored_factors(part, arrays)
