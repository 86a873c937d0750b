"""Who posted when."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_count


class Events(eqx.Module):
    """Posts observed over the window from `start` to `horizon`, held in order of time.

    The arrays are NumPy's, and times are float64 whatever JAX's precision: float32 cannot tell
    Unix times 100 seconds apart.

    Args:
        times: When each post was made, in any order.
        users: Who made it, numbered from 0.
        horizon: The end of the window.
        marks: The opinion of each post, NaN for a post without one.
        start: The start of the window.
        population: The number of users, if some of the last never post.
    """

    times: Float[np.ndarray, " events"]
    users: Int[np.ndarray, " events"]
    marks: Float[np.ndarray, " events"] | None
    remainders: Float[np.ndarray, " events"] = eqx.field(repr=False)
    """What float32 drops from each time, so that it survives being passed through `jit`."""
    horizon: float = eqx.field(static=True)
    start: float = eqx.field(static=True)
    population: int = eqx.field(static=True)

    def __init__(
        self,
        times: Numbers,
        users: Numbers,
        horizon: float,
        marks: Numbers | None = None,
        *,
        start: float = 0.0,
        population: int | None = None,
    ) -> None:
        times = _as_column("times", times, None)
        users = _user_numbers(_as_column("users", users, len(times)))
        marks = None if marks is None else _as_column("marks", marks, len(times))
        self.start, self.horizon = _window(times, start, horizon)
        if marks is not None and np.isinf(marks).any():
            raise InputError("marks holds an infinite value. Use NaN for a post with no opinion.")
        least = int(users.max(initial=0)) + 1
        self.population = least if population is None else as_count("population", population, least)
        columns = _in_order([times, users] + ([] if marks is None else [marks]))
        self.times, self.users, *rest = map(_frozen, columns)
        self.marks = rest[0] if rest else None
        self.remainders = _frozen((self.times - self.times.astype(np.float32)).astype(np.float32))

    def __len__(self) -> int:
        return len(self.times)


def _as_column(name: str, values: Any, length: int | None) -> Float[np.ndarray, " events"]:
    try:
        column = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be numbers that are not traced. For names and dates, use read_log."
        ) from None
    if column.ndim != 1 or length not in (None, len(column)):
        raise InputError(f"{name} has shape {column.shape}. Give a flat list, one entry an event.")
    return column


def _user_numbers(users: Float[np.ndarray, " events"]) -> Int[np.ndarray, " events"]:
    valid = (users >= 0) & (users < 2**31 - 1) & (users == np.floor(users))
    if not valid.all():
        raise InputError(
            f"users holds {users[~valid][0]:g}. Number the users from 0, or use read_log, which "
            "takes any ids."
        )
    return users.astype(np.int32)


def _window(times: Float[np.ndarray, " events"], start: Any, horizon: Any) -> tuple[float, float]:
    """The start and the horizon as floats, checked to enclose every event."""
    start, horizon = _as_column("start and horizon", [start, horizon], 2).tolist()
    if not -np.inf < start < horizon < np.inf:
        raise InputError(f"horizon ({horizon:g}) must be finite and later than start ({start:g}).")
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or an infinite value. Remove those events.")
    outside = times[(times < start) | (times > horizon)]
    if len(outside):
        raise InputError(
            f"An event at {outside[0]:g} lies outside the window from {start:g} to {horizon:g}. "
            "Widen it with start and horizon, or remove the event."
        )
    return start, horizon


def _in_order(columns: list[np.ndarray]) -> list[np.ndarray]:
    """By time, then user, then any mark, so that nothing depends on the order of the input."""
    shuffled = (columns[0][1:] < columns[0][:-1]).any()
    order = _time_order(columns[0]) if shuffled else np.arange(len(columns[0]))
    columns = [column[order] for column in columns]
    times = columns[0]
    if (times[1:] <= times[:-1]).any():
        # Only an event that meets or crosses another is still out of place.
        crossed = np.maximum.accumulate(times)[:-1] >= np.minimum.accumulate(times[::-1])[-2::-1]
        places = np.flatnonzero(np.r_[crossed, False] | np.r_[False, crossed])
        order = places[np.lexsort([column[places] for column in columns[::-1]])]
        for column in columns:
            column[places] = column[order]
    return columns


def _time_order(times: Float[np.ndarray, " events"]) -> Int[np.ndarray, " events"]:
    """Right but for nearly equal times. Sorting them with their places packed in beats argsort."""
    bits, lowest = len(times).bit_length(), times.min()
    packed = ((times - lowest) / (times.max() - lowest) * 2.0 ** (62 - bits)).astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(times))
    packed.sort()
    packed &= 2**bits - 1
    return packed


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
