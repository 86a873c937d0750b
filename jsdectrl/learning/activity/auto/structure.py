"""Describe the terms in plain values: the kernel, the rhythm, the drift, and the posts of each."""

from collections.abc import Sequence

import numpy as np

from jsdectrl.learning.activity.auto.intensity.evaluation import Intensity
from jsdectrl.learning.activity.auto.intensity.terms import MESSAGES, SHARED_OUT, Term
from jsdectrl.learning.summary import DriftCourse, KernelScale, RhythmShape

_EXCITED = "own", "replies", "network", "community"
_RHYTHM_BINS, _DRIFT_BINS = 336, 100


def cause(term: Term) -> str:
    """The name under which a term's posts are reported."""
    if SHARED_OUT.get(term.source) == "unseen" and not term.causal:
        return "newcomers"
    if not term.causal:
        return "drift" if term.decay else "base"
    return _excited(term)


def shares(terms: Sequence[Term], brought: Sequence[float]) -> dict[str, float]:
    """The share of the posts that is due to each cause."""
    found: dict[str, float] = dict.fromkeys(("base", "drift", "newcomers", *_EXCITED), 0.0)
    for term, posts in zip(terms, brought, strict=True):
        found[cause(term)] += posts / (sum(brought) or 1)
    return found


def kernel(terms: Sequence[Term], brought: Sequence[float], posts: int) -> list[KernelScale]:
    """At each time scale, fastest first, the posts that an average post brings by each route."""
    scales: dict[tuple[float, bool], dict[str, float]] = {}
    for term, count in zip(terms, brought, strict=True):
        if term.decay and cause(term) != "newcomers":
            routes = scales.setdefault((term.decay, term.causal), dict.fromkeys(_EXCITED, 0.0))
            routes[_excited(term)] += count / posts
    return [
        KernelScale(decay=decay, causal=causal, **routes)
        for (decay, causal), routes in sorted(scales.items(), reverse=True)
    ]


def rhythm_shape(intensity: Intensity, immigrants: float) -> RhythmShape | None:
    """The rhythm on equal bins from model time 0, given the share of the posts that it scales."""
    if (period := intensity.table.period) is None:
        return None
    factors = intensity.table.factor((np.arange(_RHYTHM_BINS) + 0.5) * period / _RHYTHM_BINS)
    moved = immigrants * float(np.abs(factors - 1).mean()) / 2
    return {"period": period, "factors": factors.round(4).tolist(), "share": moved}


def drift_course(terms: Sequence[Term], intensity: Intensity) -> DriftCourse | None:
    """All users' base rate over the log, without the rhythm, beside the rate of all posts."""
    slow = [term for term in terms if not term.causal]
    if not any(term.decay for term in slow):
        return None
    posts, window = intensity.posts, (intensity.posts.events.start, intensity.posts.events.horizon)
    counts, edges = np.histogram(posts.events.times, _DRIFT_BINS, window)
    rises = np.cumsum(sum(intensity.totals(term)[1] for term in slow))
    immigrants, elapsed = (
        np.diff(np.interp(edges, posts.instants, values))
        for values in (rises, intensity.operational_times)
    )
    return {
        "times": ((edges[1:] + edges[:-1]) / 2).tolist(),
        "posts": (counts / np.diff(edges)).tolist(),
        "base": (immigrants / np.where(elapsed > 0, elapsed, np.inf)).tolist(),
    }


def _excited(term: Term) -> str:
    if term.source in MESSAGES:
        return "replies"
    return "community" if term.source in SHARED_OUT else term.source
