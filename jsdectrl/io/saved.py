"""Save fits, models, problems, policies and controllers, and load them in any later release."""

import os
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jsdectrl.errors import InputError
from jsdectrl.io.atomic import write_atomically
from jsdectrl.io.saving.archive import Arrays, damaged, has_index, pack, unpack
from jsdectrl.io.saving.low_rank import LowRank, compressed, expanded
from jsdectrl.io.saving.values import Shrink, UnknownError, decode, encode, stored_factors

GAIN_TOLERANCE = 1e-4
"""The `tolerance` of the files that the commands write."""
# What a constructor raises when it is given fields of the wrong type or shape.
_MISFITS = (ValueError, TypeError, LookupError, AttributeError, RecursionError)


def save(path: str | os.PathLike[str], thing: object, *, tolerance: float = 0.0) -> None:
    """Write a file of numbers and text, with no code. A failure leaves any earlier file whole.

    Args:
        path: Where to write. The usual suffix is `.jsd`.
        thing: The result of `fit`, a model, a `Problem`, the result of `solve`, one of jsdectrl's
            policies or a `Controller`; or a list or a dict of them.
        tolerance: The error allowed in each matrix of a dense policy, as a share of its largest
            sum of absolute values in a row. At 1e-4, as the commands use, a file is tens of times
            smaller. By default everything is saved exactly.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"save takes the path first, not a {type(path).__name__}: save(path, thing)."
        )
    if not isinstance(tolerance, Real) or not 0 <= float(tolerance) < 1:
        raise InputError(f"tolerance is {tolerance!r:.60}. Give a share from 0 to 1, such as 1e-4.")
    _write(path, thing, partial(compressed, tolerance=tolerance) if tolerance else None)


def save_again(path: Path, thing: object) -> None:
    """Replace a file exactly. Gains that are still the file's own stay as small as they were."""
    known = [(expanded(*factors), factors) for factors in stored_factors(*unpack(path))]

    def as_before(array: np.ndarray) -> LowRank | None:
        return next((factors for whole, factors in known if np.array_equal(array, whole)), None)

    _write(path, thing, as_before)


def _write(path: str | os.PathLike[str], thing: object, shrink: Shrink | None) -> None:
    arrays, name = Arrays(), type(thing).__name__
    content = encode(thing, arrays, name, shrink)
    try:
        decode(content, arrays)
    except _MISFITS as error:
        raise InputError(
            f"Cannot save this {name}, as it could not be loaded again. Of a batch made with vmap, "
            f"save one at a time. The fault: {error}"
        ) from None
    write_atomically(path, pack(content, arrays))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this or any earlier release. No code in the file is ever run.

    Parameters come in JAX's present precision. Times and ids are exactly those that were saved.
    """
    path = Path(path).expanduser()
    content, arrays = unpack(path)
    try:
        return decode(content, arrays)
    except UnknownError as unknown:
        raise InputError(
            f"{path} holds {unknown}, which a later release of jsdectrl wrote. Upgrade jsdectrl."
        ) from None
    except (*_MISFITS, MemoryError) as error:
        raise damaged(path, error) from None


def holds_code(thing: object) -> bool:
    """Whether `save` would refuse this for a part that is the user's own code."""
    try:
        encode(thing, Arrays(), "")
    except InputError:
        return True
    return False


def is_saved(source: str | os.PathLike[str]) -> bool:
    """Whether this is the path of a saved file, even a damaged one, and so not a log."""
    try:
        path = Path(source).expanduser()
        return path.is_file() and has_index(path)
    except (TypeError, OSError):
        return False
