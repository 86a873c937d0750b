"""What a reader guessed and skipped, kept to tell the user."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jsdectrl.errors import ReadingWarning

_LINES_KEPT = 10


@dataclass
class Notes:
    """Sentences for `Log.reading`. Lost data and risky guesses are `warnings` as well."""

    guessed: list[str] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def guess(self, source: str, sentence: str, *, risky: bool = False) -> None:
        """Record a choice that the input left open."""
        self.guessed.append(f"{source}: {sentence}")
        if risky:
            self.warnings.append(self.guessed[-1])

    def skip(
        self, source: str, reason: str, lines: Sequence[int] | np.ndarray, *, lost: bool = False
    ) -> None:
        """Record lines that were left out, in whole or in part."""
        if len(lines):
            first = [int(line) for line in lines[:_LINES_KEPT]]
            self.skipped.append(
                {"source": source, "reason": reason, "count": len(lines), "lines": first}
            )
            if lost:
                self.warnings.append(f"{source}, {name_lines(lines)}: skipped, {reason}.")

    def warn(self) -> None:
        """Raise the warnings, at the line that called the reader."""
        for sentence in self.warnings:
            warnings.warn(sentence, ReadingWarning, stacklevel=3)


def name_lines(lines: Sequence[int] | np.ndarray) -> str:
    """`line 3`, or `lines 3, 5, 8 and 20 more`."""
    more = f" and {len(lines) - 3:,} more" if len(lines) > 3 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


def option(name: str, value: str) -> str:
    """An option as both the command and Python spell it."""
    return f'--{name.replace("_", "-")} {value} ({name}="{value}" in Python)'


def listed(values: Sequence[Any], most: int = 12) -> str:
    """The first few values, quoted and cut short."""
    shown = ", ".join(f"{value!r:.40}" for value in values[:most])
    return shown + ", ..." * (len(values) > most)
