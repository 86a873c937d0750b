"""Events together with what ties them to the world: ids, a clock and a network."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from jaxtyping import Int

from jsdectrl.model.events import Events
from jsdectrl.model.network import Network


@dataclass(frozen=True)
class Clock:
    """How model time relates to a log's: `log time = origin + scale * model time`.

    Attributes:
        unit: The name of one unit of model time, such as "day", or "unit" for plain numbers.
        origin: The log's time at model time 0: Unix seconds if `dated`, else the log's own number.
        scale: The length of one unit of model time, in the units of `origin`.
        seconds: The length of one unit of model time in seconds, where that is known.
        dated: Whether the log's times are dates.
    """

    unit: str = "unit"
    origin: float = 0.0
    scale: float = 1.0
    seconds: float | None = None
    dated: bool = False

    def label(self, t: float) -> str:
        """Model time `t` as the log would give it: a UTC date, to the second, or a number."""
        time = self.origin + self.scale * float(t)
        if not self.dated or not -6e10 < time < 2.5e11:  # The calendar holds the years 1 to 9999.
            return f"{time:.15g}"
        date = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(time))
        return date.isoformat().replace("+00:00", "Z")


@dataclass(frozen=True, eq=False)
class Log:
    """What `read_log` returns, and `fit` takes.

    Attributes:
        events: The posts, in model time.
        ids: Each user's id exactly as given; user i of `events` is `ids[i]`.
        clock: How model time relates to the log's.
        network: The edges that the edge list or the addressees give, each of weight 1.
        addressees: For each event the user addressed, or -1.
        cascades: For each event its cascade, numbered from 0, or -1.
        reading: What was read, guessed and skipped, as plain values fit for JSON.
        sequences: For each event its sequence, numbered from 0, in a log of separate runs of one
            process. Each event keeps its time within its own sequence, so sequences overlap.
    """

    events: Events
    ids: tuple[str, ...] = field(repr=False)
    clock: Clock = field(default_factory=Clock)
    network: Network | None = None
    addressees: Int[np.ndarray, " events"] | None = None
    cascades: Int[np.ndarray, " events"] | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    sequences: Int[np.ndarray, " events"] | None = None

    def __len__(self) -> int:
        return len(self.events)
