"""Logs held in plain arrays and lists, which have no headers to say what they hold."""

from typing import Any, NoReturn

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.inputs import from_columns
from jsdectrl.io.reading.table import Table, from_frame

_NAME = "the log"
_FEW = 8


def from_arrays(source: Any, notes: Notes) -> tuple[Table, pl.Series]:
    """The table of times and users, or of an array of times for each user; and any silent users."""
    table = _from_pairs(source, notes)
    if table is not None:
        return table, pl.Series(dtype=pl.String)
    try:
        flat = len(source) and np.ndim(source[0]) == 0
        arrays = [np.asarray(times, dtype=np.float64) for times in ([source] if flat else source)]
    except (TypeError, ValueError, KeyError):
        arrays = []
    if not arrays or any(times.ndim != 1 for times in arrays):
        raise InputError(
            f"Cannot read a log from {source!r:.60}. Give a path, a pandas or polars frame, a "
            "mapping of columns, or a list with one array of times for each user."
        )
    users = np.arange(len(arrays))
    frame = pl.DataFrame(
        {"user": np.repeat(users, [len(times) for times in arrays]), "time": np.concatenate(arrays)}
    )
    return from_frame(frame, _NAME, "arrays of times", notes), pl.Series(users).cast(pl.String)


def _from_pairs(source: Any, notes: Notes) -> Table | None:
    """`(times, users)`, rows of a time and a user, or a `(times, users)` for each sequence."""
    try:
        parts = source if hasattr(source, "shape") else list(source)
        lengths = {len(part) for part in parts[:1000] if not isinstance(part, str)}
        nested = np.ndim(parts[0][0]) == 1
    except (TypeError, ValueError, IndexError, KeyError):
        return None
    if len(lengths) != 1 or any(np.ndim(part) == 0 for part in parts[:1] if not nested):
        return None
    [length], sequences = lengths, []
    if nested:
        if length != 2 or any(len(part) != 2 or len(part[0]) != len(part[1]) for part in parts):
            return None
        sequences = [("sequence", np.repeat(range(len(parts)), [len(part[0]) for part in parts]))]
        readings = [[np.concatenate(side) for side in zip(*parts, strict=True)]]
    elif any(len(part) != length for part in parts):
        return None
    else:
        readings = [list(parts)] if len(parts) in (2, 3) and length > 1 else []
        if length in (2, 3) and len(parts) > 1:
            columns = np.asarray(parts).T if hasattr(parts, "shape") else zip(*parts, strict=True)
            readings.append(list(columns))
    for columns in readings:
        if (pair := _times_and_users([_as_array(cells) for cells in columns], nested)) is not None:
            named = [("time", pair[0]), ("user", pair[1]), *sequences]
            return from_columns(named, _NAME, "times and users", notes)
    # Rows of two are far more often posts than users who each posted twice.
    if length == 2 and len(parts) > 2 and (hasattr(parts, "shape") or isinstance(parts[0], tuple)):
        _refuse()
    return None


def _as_array(cells: Any) -> np.ndarray:
    array = np.asarray(cells)
    return np.asarray(array.tolist()) if array.dtype == object else array


def _times_and_users(columns: list[np.ndarray], certain: bool) -> list[np.ndarray] | None:
    """Which column is which. None if all may be times, and a refusal if it cannot be told."""
    numeric = [cells for cells in columns if cells.dtype.kind in "iuf"]
    if len(numeric) < len(columns):
        dated = [_holds_times(cells) for cells in columns]
        if len(columns) == 2 and sum(dated) == 1:
            return columns if dated[0] else columns[::-1]
        if all(dated):
            return None
        _refuse()
    repeating = [
        _is_whole(cells) and len(np.unique(cells)) <= 0.75 * len(cells) for cells in columns
    ]
    if len(columns) == 2 and sum(repeating) == 1:
        times, users = columns[::-1] if repeating[0] else columns
        # Whole times may have ties too, so that it takes more to tell the two apart.
        if not _is_whole(times) or (len(times) >= _FEW and not _is_sorted(users)) or certain:
            return [times, users]
        if times.min() > 1e4 * max(users.max(), 1):
            return [times, users]
    whole = [_is_whole(cells) for cells in columns]
    counting = [
        is_whole and len(cells) > 2 and cells.min() in (0, 1) and cells.max() <= len(cells)
        for is_whole, cells in zip(whole, columns, strict=True)
    ]
    shuffled = [w and len(c) > 2 and not _is_sorted(c) for w, c in zip(whole, columns, strict=True)]
    suspect = any(counting) or any(shuffled)
    unlike = any(repeating) and not all(repeating) and len(columns[0]) > 2
    if certain or unlike or (suspect and not all(whole)) or (any(repeating) and any(shuffled)):
        _refuse()
    return None


def _holds_times(cells: np.ndarray) -> bool:
    if cells.dtype.kind in "US":
        return bool(pl.Series(cells.astype(str)).str.contains(r"^[-+\d.e]+$|\d[-/:]\d").all())
    return True


def _is_whole(cells: np.ndarray) -> bool:
    return bool(((cells >= 0) & (cells == np.floor(cells))).all())


def _is_sorted(cells: np.ndarray) -> bool:
    return bool((cells[1:] >= cells[:-1]).all())


def _refuse() -> NoReturn:
    raise InputError(
        "These arrays are ambiguous: they may be times and users, or each user's own times. Name "
        "them, as in read_log({'time': times, 'user': users})."
    )
