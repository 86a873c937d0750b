"""The automatic fit: choose the parts with shared weights, then free those of users and edges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.auto import structure
from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity
from jsdectrl.learning.activity.auto.intensity.posts import Posts, Recording
from jsdectrl.learning.activity.auto.intensity.rhythm import Phases, find_day
from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.activity.auto.result import AutoFit
from jsdectrl.learning.activity.auto.search.individual import Freed
from jsdectrl.learning.activity.auto.search.selection import (
    Selection,
    least_gain,
    scale_grids,
    select,
)
from jsdectrl.learning.activity.auto.search.shared import SharedWeights
from jsdectrl.learning.activity.auto.search.validation import Validation, between_users
from jsdectrl.learning.activity.candidates import Candidates
from jsdectrl.learning.activity.diagnostics import Rates
from jsdectrl.learning.activity.fit import FEW_EVENTS, VALIDATION_SHARE, fit_activity
from jsdectrl.learning.activity.posterior import Shrinkage
from jsdectrl.learning.history import PerEvent, cut_before_last
from jsdectrl.learning.summary import PartScore, Structure
from jsdectrl.model.log import Clock
from jsdectrl.progress import Progress

PARTS = [
    "excitation",
    "scales",
    "replies",
    "network",
    "community",
    "rhythm",
    "drift",
    "newcomers",
    "individual",
]
_ALLOWANCE = 0.01
_LINES_IN_A_LOG, _LEAST_DAYS, _MANY_POSTS = 50, 10, 1_000_000


class Estimated(NamedTuple):
    """The terms of one model, and how their fit went.

    Attributes:
        parts: For each part of `PARTS`, whether it is there, and what it added if it was tried.
        decay_errors: As in `Selection`.
        rates: The terms' sum at each scored post, if the fit found it on its way.
    """

    terms: list[Term]
    intensity: Intensity
    shrinkage: Shrinkage
    converged: bool
    warnings: list[str]
    parts: dict[str, PartScore]
    decay_errors: dict[float, float]
    drift_line: float | None = None
    rates: PerEvent | None = None


def estimate_paper(
    posts: Posts, candidates: Candidates, decay: float | None, progress: Progress
) -> Estimated:
    """Fit the paper's model."""
    windows = posts.windows if len(posts.windows) > 1 else None
    found = fit_activity(posts.events, candidates, decay, progress, windows)
    terms, intensity = as_terms(found.rates), Intensity(posts, None, _memory(posts))
    kept = {"excitation", "individual"} | ({"network"} if len(terms) > 2 else set())
    parts = {part: PartScore(kept=part in kept, gain=None) for part in PARTS}
    return Estimated(terms, intensity, found.shrinkage, found.converged, found.warnings, parts, {})


def estimate_auto(
    posts: Posts,
    candidates: Candidates,
    clock: Clock,
    drift_line: float | None,
    progress: Progress,
) -> Estimated:
    """The model that held-out posts favour. It is the paper's, unless another is clearly better."""
    cut = cut_before_last(posts.events, VALIDATION_SHARE)
    if cut is None or len(posts.scored.times) < FEW_EVENTS:
        return estimate_paper(posts, candidates, None, progress)
    day = find_day(posts.events, clock, posts.separate)
    line = drift_line or _default_line(posts, day)
    selection = _start(posts, candidates, line)
    grid, intensity = selection.causal, selection.shared.intensity
    shared = select(selection, None if day is None else Phases.of(posts, day), progress)
    parts, gains = selection.parts, selection.gains

    def paper() -> Estimated:
        found = estimate_paper(posts, candidates, None, progress)
        tried = {p: PartScore(kept=s["kept"], gain=gains.get(p)) for p, s in found.parts.items()}
        return found._replace(parts=tried, drift_line=line)

    plain = parts <= {"excitation", "network"}
    if plain and "excitation" in parts and len(posts.events) > _MANY_POSTS:
        return paper()
    validation = Validation(intensity, cut, candidates, not parts & {"drift", "newcomers"})
    choice, individual = validation.choose(shared, grid, progress)
    gains["individual"] = choice.gain
    if not parts & {"rhythm", "replies"} and (plain or len(posts.events) <= _MANY_POSTS):
        rival = estimate_paper(validation.early.posts, candidates, None, progress).terms
        later = len(posts.events) - len(validation.early.posts.events)
        lead = validation.score(rival) - validation.score(shared.terms)
        lead -= individual * choice.gain * later
        # Excitation that is slow, or that shared weights do not show, has to prove itself.
        slow = line is not None and rival[1].decay * line < 1
        doubted = (slow and "drift" in parts) or "excitation" not in parts
        # The shared weights saw the later posts and their priors were tuned on them, unlike these.
        needed = least_gain(later) if doubted else -least_gain(later) - _ALLOWANCE * later
        if lead > needed and not (slow and drift_line):
            return paper()._replace(drift_line=None if slow else line)
    progress("fitting activity", 0, 0)
    terms, converged, rates = validation.fit(choice) if individual else Freed(shared.terms, True)
    if individual:
        parts |= {"individual"} | (
            {"network", "excitation"} if choice.layout.edge_decays else set()
        )
    if len({term.decay for term in terms if term.causal}) > 1:
        parts.add("scales")
    scores = {part: PartScore(kept=part in parts, gain=gains.get(part)) for part in PARTS}
    converged &= shared.converged
    warnings = [] if converged else ["The activity fit did not converge, so it is rough."]
    errors = selection.decay_errors
    facts = converged, warnings, scores, errors, line, rates
    return Estimated(terms, intensity, choice.shrinkage, *facts)


def summarized(
    found: Estimated, recording: Recording, outages: Sequence[tuple[float, float]]
) -> AutoFit:
    """What a fit keeps of the estimate."""
    terms, intensity, posts = found.terms, found.intensity, found.intensity.posts
    brought = [float(intensity.compensators(term).sum()) for term in terms]
    by_decay: dict[float, float] = {}
    for term, count in zip(terms, brought, strict=True):
        if term.causal:
            by_decay[term.decay] = by_decay.get(term.decay, 0) + count
    # With no excitation, a control still needs a time in which to fade.
    unused = 1 / (found.drift_line or float(np.diff(posts.windows).max()) / _LINES_IN_A_LOG)
    decays = sorted(by_decay, key=by_decay.__getitem__, reverse=True) or [unused]
    shares = structure.shares(terms, brought)
    immigrants = shares["base"] + shares["drift"] + shares["newcomers"]
    described: Structure = {
        "parts": found.parts,
        "shares": shares,
        "kernel": structure.kernel(terms, brought, len(posts.events)),
        "rhythm": structure.rhythm_shape(intensity, immigrants),
        "drift": structure.drift_course(terms, intensity),
        "drift_line": found.drift_line,
        "outages": [list(outage) for outage in outages],
        "outages_skipped": bool(recording.skipped),
        "resolution": recording.resolution,
        "sequences": len(posts.windows) if posts.separate else 1,
        "posts": len(posts.events),
    }
    error = found.decay_errors.get(decays[0])
    return AutoFit(
        terms=tuple(terms),
        brought=tuple(brought),
        rhythm=intensity.rhythm,
        memory=intensity.memory,
        recording=recording,
        decays=tuple(decays),
        decay_error=error and error * decays[0],
        structure=described,
    )


def _default_line(posts: Posts, day: float | None) -> float | None:
    """A day, or a fiftieth of a log that is short or has no known unit. Sequences have no drift."""
    length = float(np.diff(posts.windows).sum())
    if posts.separate:
        return None
    return day if day is not None and length >= _LEAST_DAYS * day else length / _LINES_IN_A_LOG


def _memory(posts: Posts) -> float:
    return 2 * len(posts.events) ** 0.5


def _start(posts: Posts, candidates: Candidates, line: float | None) -> Selection:
    """The search, with every part that the log could show."""
    history, network = posts.history, None
    # Edges that were picked from the posts would flatter any weight that is fitted to them here.
    if not candidates.picked:
        network = between_users(candidates.within(posts.events), history)
    possible = {
        "excitation": True,
        "replies": posts.messages.size > 0,
        "network": network is not None and network.nnz > 0,
        "community": history.population > 1 and candidates.origin != "all pairs",
        "newcomers": history.population > 1 and not posts.separate,
    }
    own, anyone = history.gaps[(history.gaps > 0) & ~history.first], np.diff(posts.instants)
    shortest = float(np.median(anyone[anyone > 0]))
    shortest = min(shortest, float(np.quantile(own, 0.01))) if len(own) else shortest
    causal, slow = scale_grids(posts, line, shortest)
    parts = {part for part, there in (possible | {"drift": bool(slow)}).items() if there}
    shared = SharedWeights(Intensity(posts, None, _memory(posts)), network)
    return Selection(shared, parts, causal, slow)


def as_terms(rates: Rates) -> list[Term]:
    """The paper's model, as terms."""
    others = sp.csr_array(rates.offspring - sp.diags_array(rates.offspring.diagonal()))
    others.eliminate_zeros()
    terms = [
        Term("base", 0.0, False, rates.base),
        Term("own", float(rates.decay), True, rates.offspring.diagonal()),
    ]
    return terms + [Term("network", float(rates.decay), True, others)] * bool(others.nnz)
