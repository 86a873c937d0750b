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
        if f"{source}: {sentence}" not in self.guessed:
            self.guessed.append(f"{source}: {sentence}")
            self.warnings += self.guessed[-1:] * risky

    def skip(
        self, source: str, reason: str, lines: Sequence[int] | np.ndarray, *, lost: bool = False
    ) -> None:
        """Record lines that were left out, in whole or in part."""
        if len(lines):
            first = [int(line) for line in lines[:_LINES_KEPT]]
            self._count({"source": source, "reason": reason, "count": len(lines), "lines": first})
            if lost:
                self.warnings.append(f"{source}, {name_lines(lines)}: skipped, {reason}.")

    def _count(self, skipped: dict[str, Any]) -> None:
        """A large file is read in parts, whose skipped lines are told as one."""
        for earlier in self.skipped[-20:]:
            if (earlier["source"], earlier["reason"]) == (skipped["source"], skipped["reason"]):
                earlier["count"] += skipped["count"]
                earlier["lines"] = sorted(earlier["lines"] + skipped["lines"])[:_LINES_KEPT]
                return
        self.skipped.append(skipped)

    def extend(self, others: Sequence["Notes"], name: str) -> None:
        """Take in the notes on several files, telling once, under `name`, what many have."""
        reasons: dict[str, list[dict[str, Any]]] = {}
        for notes in others:
            self.guessed += notes.guessed
            self.warnings += notes.warnings
            for skipped in notes.skipped:
                reasons.setdefault(skipped["reason"], []).append(skipped)
        for first, *more in reasons.values():
            count = first["count"] + sum(skipped["count"] for skipped in more)
            self._count(first | {"source": name if more else first["source"], "count": count})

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
