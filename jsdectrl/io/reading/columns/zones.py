"""Time zones: their abbreviations, and the zone that the user gives."""

import re
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import option
from jsdectrl.io.reading.table import Table

_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_HOURS |= {"msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cdt": -5}
_HOURS |= {"mst": -7, "mdt": -6, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "brt": -3, "wat": 1}
_HOURS |= {"sast": 2, "eat": 3, "pkt": 5, "wib": 7, "hkt": 8, "sgt": 8, "pht": 8, "awst": 8}
_HOURS |= {"acst": 9.5, "acdt": 10.5, "nzst": 12, "nzdt": 13, "adt": -3, "idt": 3}
# A name of several zones: its usual hours and place, another zone that has it, and the name which
# settles it by standing in the same column.
_AMBIGUOUS = {
    "pst": (-8, "North America's Pacific time", "Asia/Manila", "pdt"),
    "cst": (-6, "North America's Central time", "Asia/Shanghai", "cdt"),
    "ast": (-4, "Atlantic time", "Asia/Riyadh", "adt"),
    "bst": (1, "British Summer Time", "Asia/Dhaka", "gmt"),
    "ist": (5.5, "India's time", "Europe/Dublin", ""),
}
AMBIGUOUS = list(_AMBIGUOUS)
MINUTES = {name: round(60 * hours) for name, hours in _HOURS.items()}
MINUTES |= {name: round(60 * hours) for name, (hours, *_) in _AMBIGUOUS.items()}
_OFFSET = re.compile(r"(?i)(?:utc|gmt|z)?(?:([-+])([01]?\d)(?::?([0-5]\d))?)?")


def check_zone(zone: str | None) -> None:
    """Refuse a zone that is neither an offset nor a name of the IANA database."""
    try:
        if zone is not None and not _OFFSET.fullmatch(zone):
            ZoneInfo(zone)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(
            f"There is no time zone {zone!r}. Give a name such as Asia/Manila, or an offset such "
            "as +08:00."
        ) from None


def from_local(seconds: Float[np.ndarray, " rows"], zone: str) -> Float[np.ndarray, " rows"]:
    """Unix seconds of what a zone's clocks showed. Of an hour that comes twice, the first."""
    if offset := _OFFSET.fullmatch(zone):
        shift = 3600 * int(offset[2] or 0) + 60 * int(offset[3] or 0)
        return seconds + (shift if offset[1] == "-" else -shift)

    def shifts(local: np.ndarray) -> pl.Series:
        shown = pl.Series(local * 1e3).fill_nan(None).cast(pl.Int64).cast(pl.Datetime("ms"))
        placed = shown.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        return (placed.dt.epoch("ms") - shown.dt.epoch("ms")) / 1e3

    # A time in the hour that clocks skip keeps the offset of before.
    return seconds + shifts(seconds).fill_null(shifts(seconds - 7200)).to_numpy()


def note_ambiguous(names: set[str], table: Table) -> None:
    """Warn of each abbreviation that several zones have."""
    for name in sorted(names & _AMBIGUOUS.keys()):
        _, meaning, other, sibling = _AMBIGUOUS[name]
        table.guess(
            f"the time zone {name.upper()} is ambiguous, and was read as {meaning}. Confirm or "
            f"change that, as in {option('time_zone', other)}.",
            risky=sibling not in names,
        )


def note_local(table: Table, *, mixed: bool = False) -> None:
    """Say how dates without a zone were read."""
    zone = table.time_zone
    cure = f" If they are not, give {option('time_zone', 'ZONE')}." * (mixed and not zone)
    table.guess(
        f"dates without a time zone are {f'in {zone}' if zone else 'UTC'}.{cure}", risky=bool(cure)
    )
