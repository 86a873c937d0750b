"""Choose the parts and the time scales that held-out posts favour, with shared weights."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from jsdectrl.learning.activity.auto.intensity.posts import Posts
from jsdectrl.learning.activity.auto.intensity.rhythm import Phases
from jsdectrl.learning.activity.auto.intensity.terms import MESSAGES, Source
from jsdectrl.learning.activity.auto.search.shared import Key, SharedFit, SharedWeights
from jsdectrl.learning.optimizers import scalar_maximum
from jsdectrl.progress import Progress

Decays = tuple[float, ...]

_RATIO, _MOST_CAUSAL, _MOST_SLOW, _MOST_FREE_SCALES = 4.0, 8, 6, 3
_MANY_POSTS, _NEGLIGIBLE_SHARE = 20_000, 0.002
_CAUSAL_SOURCES: dict[str, tuple[Source, ...]] = {
    "excitation": ("own",),
    "replies": MESSAGES,
    "network": ("network",),
    "community": ("community", "regulars"),
    "newcomers": ("audience",),
}


def least_gain(posts: int) -> float:
    """The held-out log-likelihood that a part must add, over this many posts, to be kept."""
    return 2 + 5e-4 * posts


@dataclass
class Selection:
    """The state of the search.

    Attributes:
        parts: Those that are kept so far.
        causal: The decays of the excitation.
        slow: The decays of the drift.
        gains: For each part that was tried, the held-out log-likelihood that it adds to a post.
        decay_errors: The standard error of each causal decay that was estimated, relative to it.
    """

    shared: SharedWeights
    parts: set[str]
    causal: Decays
    slow: Decays
    gains: dict[str, float] = field(default_factory=dict)
    decay_errors: dict[float, float] = field(default_factory=dict)

    def keys(self, without: str = "", causal: Decays | None = None) -> list[Key]:
        """The terms of the model, or of one that lacks a part or has other causal decays."""
        parts = self.parts - {without}
        keys: list[Key] = [("base", 0.0, False), ("usual", 0.0, False)]
        slow: list[Source] = []
        if "drift" in parts:
            slow.extend(("own", *MESSAGES * ("replies" in parts)))
            slow.extend(_CAUSAL_SOURCES["community"] * (self.shared.intensity.users > 1))
        if "newcomers" in parts:
            keys.append(("newcomers", 0.0, False))
            slow.extend(("newcomers", "audience"))
        keys.extend((source, decay, False) for decay in self.slow for source in slow)
        if "excitation" in parts:
            sources: list[Source] = [
                s for part, own in _CAUSAL_SOURCES.items() if part in parts for s in own
            ]
            keys.extend((s, decay, True) for decay in causal or self.causal for s in sources)
        return keys

    def fit(self) -> SharedFit:
        return self.shared.fit(self.keys())

    def judge(self, part: str, gain: float) -> bool:
        """Note what a part adds to the held-out log-likelihood, and keep it if that is enough."""
        self.gains[part] = gain / self.shared.size
        kept = gain > least_gain(self.shared.size)
        self.parts = self.parts | {part} if kept else self.parts - {part}
        return kept


def scale_grids(posts: Posts, line: float | None, shortest: float) -> tuple[Decays, Decays]:
    """Decays a factor of 4 apart: those faster than the line, and those slower."""
    longest = (
        float(np.diff(posts.windows).max()) if posts.separate else np.diff(posts.windows).sum()
    )
    slowest = min(line or longest, longest) / 2
    count = max(np.log(slowest / shortest) / np.log(_RATIO), 1)
    steps = np.arange(min(round(count) + 1, _MOST_CAUSAL))
    causal = _RATIO ** (steps * max(count / (_MOST_CAUSAL - 1), 1)) / slowest
    slow = [] if line is None else 2 * line * _RATIO ** np.arange(20)
    slow = [time for time in slow if time < longest / 2]
    if len(slow) > _MOST_SLOW:
        slow = np.geomspace(slow[0], slow[-1], _MOST_SLOW)
    return tuple(causal.tolist()), tuple(float(1 / time) for time in slow)


def select(selection: Selection, phases: Phases | None, progress: Progress) -> SharedFit:
    """Start from every part, and drop each one without which held-out posts do about as well."""
    shared, grid = selection.shared, selection.causal
    stages = (
        "rhythm",
        "newcomers",
        "community",
        "network",
        "replies",
        "scales",
        "drift",
        "excitation",
    )
    progress("choosing the model", 0, len(stages))
    selection.fit()
    score = shared.cross_validated(selection.keys())
    for done, part in enumerate(stages):
        progress("choosing the model", done, len(stages))
        if part == "rhythm" and phases is not None:
            score = _try_rhythm(selection, phases, score)
        elif part == "scales":
            score = _fewest_scales(selection, grid, score)
        elif part in selection.parts:
            without = shared.cross_validated(selection.keys(without=part))
            score = score if selection.judge(part, score - without) else without
            if part == "drift" and part not in selection.parts and selection.causal != grid:
                selection.causal = _refined(selection, selection.causal, grid)[0]
                score = shared.cross_validated(selection.keys())
    progress("choosing the model", len(stages), len(stages))
    if "excitation" not in selection.parts:
        selection.parts -= {"scales", "network", "community"}
    if phases is not None and selection.parts >= {"rhythm", "community"}:
        _fit_rhythm(shared, selection.keys(), phases)
    return selection.fit()


def _try_rhythm(selection: Selection, phases: Phases, without: float) -> float:
    """Fit a rhythm, and keep it if it helps. Returns the held-out score of what is kept."""
    shared = selection.shared
    # Excitation of everyone by everyone mimics a rhythm, so it must add to the whole of one.
    parameters = _fit_rhythm(shared, selection.keys(without="community"), phases)
    score = without if shared.intensity.rhythm is None else shared.cross_validated(selection.keys())
    # The rhythm saw both folds, which flatters it by about 1 a parameter (Stone, 1977).
    if selection.judge("rhythm", score - parameters - without if parameters else 0.0):
        return score
    if shared.intensity.rhythm is not None:
        shared.set_rhythm(None)
    return without


def _fit_rhythm(shared: SharedWeights, keys: list[Key], phases: Phases) -> int:
    """Fit the rhythm and the weights in turn. Returns the rhythm's number of parameters."""
    parameters = 0
    for _ in range(3):
        rhythm, parameters = shared.better_rhythm(shared.fit(keys).terms, phases)
        if rhythm is None:
            break
        shared.set_rhythm(rhythm)
    return parameters


def _fewest_scales(selection: Selection, grid: Decays, score: float) -> float:
    """Replace the grid by a few free decays, if they do as well. Returns the held-out score."""
    shared, found = selection.shared, selection.fit()
    shares = np.zeros(len(grid))
    for term, share in zip(found.terms, found.shares, strict=True):
        if term.causal:
            shares[grid.index(term.decay)] += share
    enough, scores = score - least_gain(shared.size), []
    for count in range(1, min(_MOST_FREE_SCALES, len(grid)) + 1):
        centres, spread = _clusters(np.log(grid), shares + 1e-9, count)
        decays, errors = tuple(np.exp(centres).tolist()), dict
        # One exponential spreads over neighbours on the grid, but no further.
        if spread < 1.0 or shared.size < _MANY_POSTS:
            decays, errors = _refined(selection, decays, grid)
        scores.append(shared.cross_validated(selection.keys(causal=decays)))
        if scores[-1] >= enough:
            selection.causal, selection.decay_errors, score = decays, errors(), scores[-1]
            break
    else:
        selection.causal = tuple(np.array(grid)[shares > _NEGLIGIBLE_SHARE].tolist()) or grid
        score = shared.cross_validated(selection.keys())
    selection.gains["scales"] = (score - scores[0]) / shared.size
    if len(selection.causal) > 1:
        selection.parts.add("scales")
    return score


def _clusters(places: np.ndarray, masses: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The centres of weighted k-means on a line, and the root mean square distance to them."""
    centres = np.interp((np.arange(count) + 0.5) / count, np.cumsum(masses) / masses.sum(), places)
    centres += 0.1 * np.arange(count)
    for _ in range(10):
        nearest = np.abs(places[:, None] - centres).argmin(axis=1)
        totals = np.bincount(nearest, masses, count) + 1e-12
        centres = (np.bincount(nearest, masses * places, count) + 1e-12 * centres) / totals
    distances = np.abs(places[:, None] - centres).min(axis=1)
    return centres, float(np.sqrt(distances**2 @ masses / masses.sum()))


def _refined(
    selection: Selection, decays: Decays, grid: Decays
) -> tuple[Decays, Callable[[], dict[float, float]]]:
    """The decays of highest profile likelihood, one at a time, and what finds their errors."""
    logs, bounds = np.log(decays), (float(np.log(grid[0] / 2)), float(np.log(2 * grid[-1])))

    @cache
    def at(causal: Decays) -> float:
        return selection.shared.log_likelihood(selection.keys(causal=causal))

    def profile(scale: int, log_decay: float) -> float:
        moved = np.exp(np.where(np.arange(len(logs)) == scale, log_decay, logs))
        return at(tuple(moved.tolist()))

    for scale in [*range(len(logs))] * min(len(logs), 2):
        start = float(np.clip(logs[scale], *bounds))
        logs[scale] = scalar_maximum(partial(profile, scale), start, bounds, 0.05)
    decays = tuple(np.exp(logs).tolist())

    def relative_errors() -> dict[float, float]:
        errors = {}
        for scale, decay in enumerate(decays):
            low, top, high = (profile(scale, logs[scale] + step) for step in (-0.2, 0, 0.2))
            if (bend := 2 * top - low - high) > 0:
                errors[decay] = float(0.2 / np.sqrt(bend))
        return errors

    return tuple(sorted(set(decays))), relative_errors
