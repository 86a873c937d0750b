"""What `guide` is asked for. It is checked as it is made, before anything is read."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from jsdectrl.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Goal:
    """The options of `jsdectrl guide` that say what to aim at. None leaves one to the log.

    Attributes:
        target: The value to hold the state at, or None to raise it.
        state: What to guide. "auto" is the opinions if there are any.
        horizon: How long to guide, such as "30d".
        rho: The price of control.
        budget: The expected effort of all users together, in place of a price.
        terminal: The weight of the state at the horizon.
        bounds: The lowest and the highest control.
        weights: A file of each user's weights.
        controlled: A file of the users who can be nudged.
        best: How many of those to choose.
        growth: How the network grows over the horizon.
        every: How long the live controller holds each control.
    """

    target: float | None = None
    state: Literal["auto", "opinion", "activity"] = "auto"
    horizon: str | None = None
    rho: float | None = None
    budget: float | None = None
    terminal: float | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    weights: Path | None = None
    controlled: Path | None = None
    best: int | None = None
    growth: Literal["births", "links"] | None = None
    every: str | None = None

    def __post_init__(self) -> None:
        lowest, highest = self.bounds
        if self.target is not None and not abs(self.target) < 1e15:
            raise InputError(f"--target is {self.target:g}. Give a number on the log's own scale.")
        for flag, value in ("--rho", self.rho), ("--budget", self.budget):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} is {value:g}. Give a finite number above 0.")
        if self.rho is not None and self.budget is not None:
            raise InputError("--budget sets the price of control. Give it or --rho, not both.")
        if self.terminal is not None and not 0 <= self.terminal < math.inf:
            raise InputError(f"--terminal is {self.terminal:g}. Give a finite weight of 0 or more.")
        if not (lowest or 0) <= 0 <= (highest or 0) or lowest == highest == 0:
            raise InputError(
                "The bounds must allow both a nudge and doing nothing. Give a --min-control of 0 "
                "or less and a --max-control of 0 or more, not both 0."
            )
