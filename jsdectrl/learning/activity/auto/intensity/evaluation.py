"""The value of each term along a log: at posts, at any time, and as a compensator."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.activity.auto.intensity.posts import PerGap, Posts
from jsdectrl.learning.activity.auto.intensity.rhythm import RhythmTable
from jsdectrl.learning.activity.auto.intensity.terms import (
    MESSAGES,
    SHARED_OUT,
    Share,
    Shares,
    Source,
    Term,
)
from jsdectrl.learning.activity.design import EdgePairs, KernelSums, receiver_blocks
from jsdectrl.learning.history import History, PerEvent, PerUser
from jsdectrl.model.hawkes.drift import Rhythm
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.numerics.chains import Recurrence, shifted

_REMEMBERED_NUMBERS = 4e7


class _Fading(NamedTuple):
    """How traces fade at one decay, on one clock.

    Attributes:
        spent: The share of a trace that each gap uses up, if it was observed.
        left: The rate at the gap's end.
        traces: Those that were found so far, at a weight of 1.
    """

    key: tuple[float, bool]
    recurrence: Recurrence
    spent: PerGap
    left: PerGap
    traces: dict[Source, PerGap]


class Intensity:
    """Evaluates terms on some posts, under one rhythm.

    Args:
        posts: What the terms are traces of.
        rhythm: The factor on all terms that are not causal.
        memory: As in `Shares`.

    Attributes:
        factors: The rhythm at each instant.
        gaps: The gaps' lengths: in real time under the key True, and in operational time.
    """

    def __init__(self, posts: Posts, rhythm: Rhythm | None, memory: float) -> None:
        self.posts, self.memory, self.users = posts, memory, posts.events.population
        self._shares: dict[Share, Shares] = {}
        self._sums: dict[tuple[Source, bool], KernelSums] = {}
        self._counted: dict[Source, PerGap] = {}
        self.set_rhythm(rhythm)

    def set_rhythm(self, rhythm: Rhythm | None) -> None:
        """Go on under another rhythm."""
        instants = self.posts.instants
        self.rhythm, self.table = rhythm, RhythmTable(rhythm)
        self.factors = self.table.factor(instants)
        elapsed = np.diff(self.table.integral(instants), prepend=0.0) * self.posts.observed
        self.gaps = {True: np.diff(instants, prepend=instants[0]), False: elapsed}
        self.operational_times = np.cumsum(elapsed)
        self._sums = {key: sums for key, sums in self._sums.items() if key[1]}
        self._last_scale: _Fading | None = None

    def shares(self, source: Source) -> Shares:
        """How a source's rate is shared out."""
        if (kind := SHARED_OUT[source]) not in self._shares:
            self._shares[kind] = Shares(self.posts, kind, self.memory)
        return self._shares[kind]

    def sums(self, source: Source, causal: bool) -> KernelSums:
        """The posts or messages that a source is the trace of, on its clock."""
        key = source if source in MESSAGES else "own", causal
        if key not in self._sums:
            posts = self.posts
            history = posts.received(source == "contact") if source in MESSAGES else posts.history
            decays = int(np.clip(_REMEMBERED_NUMBERS / len(posts.events), 1, 8))
            windows = posts.windows if causal else None
            self._sums[key] = KernelSums(self.on_clock(history, causal), windows, decays)
        return self._sums[key]

    def on_clock(self, history: History, causal: bool) -> History:
        """The history in real time, or in operational time."""
        times = self.operational_times
        if causal:
            return history
        return replace(history, times=times[history.ticks], start=0.0, horizon=times[-1])

    def totals(self, term: Term) -> tuple[PerGap, PerGap]:
        """All users' rate at the end of each gap, and its integral over the gap if observed."""
        if term.decay:
            scale = self._scale(term.decay, term.causal)
            if not np.isscalar(term.weight):
                due = shifted(scale.recurrence(self._offspring_at_instants(term)))
            else:
                if (kind := _traced(term)) not in scale.traces:
                    scale.traces[kind] = shifted(scale.recurrence(self._counts(kind)))
                due = scale.traces[kind] * term.weight  # pyright: ignore
            rates, rises = due * scale.left, due * scale.spent
        else:
            level = term.per_user(self.users).sum() if term.source == "base" else term.weight
            rates, rises = np.full(len(self.factors), level), level * self.gaps[False]
        # Newcomers are expected even when every listed user has come, so their absence counts.
        if SHARED_OUT.get(term.source) in ("recent", "usual"):
            rises *= self.shares(term.source).inverse > 0
        return rates if term.causal else rates * self.factors, rises

    def compensators(self, term: Term) -> PerUser:
        """Each user's integral of the term over all that was observed."""
        if term.source in SHARED_OUT:
            return self.shares(term.source).totals(self.totals(term)[1])
        if term.source == "base":
            return term.per_user(self.users) * self.operational_times[-1]
        return term.offspring(self.users) @ self.sums(term.source, term.causal).inside(term.decay)

    def at_time(self, term: Term, t: float) -> PerUser:
        """Each user's rate just after t, without the rhythm's factor.

        The newcomers to come are not listed, so all users stand in for them evenly.
        """
        instants = self.posts.instants
        gap = max(int(np.searchsorted(instants[:-1], t, side="right")), 1)
        rates = term.per_user(self.users) if term.source == "base" else term.weight
        if term.decay:
            times, now = instants, t
            if not term.causal:
                times, (before, at) = (
                    self.operational_times,
                    self.table.integral([instants[gap - 1], t]),
                )
                now = times[gap - 1] + (at - before) * (
                    self.posts.observed[gap] or t > instants[-1]
                )
            traces = term.decay * fade(term.decay, np.maximum(now - times[:gap], 0))
            if term.source in SHARED_OUT:
                rates = self._offspring_at_instants(term)[:gap] @ traces
            else:
                history = self.sums(term.source, True).history
                of_posts = np.r_[traces, 0][np.minimum(history.ticks, gap)]
                rates = term.offspring(self.users) @ history.total(of_posts)
        if SHARED_OUT.get(term.source) == "unseen":
            rates = np.full(self.users, rates / self.users)
        elif term.source in SHARED_OUT:
            everyone = np.arange(self.users)
            rates = rates * self.shares(term.source).at(everyone, np.full(self.users, gap))
        return np.asarray(rates)

    def _scale(self, decay: float, causal: bool) -> _Fading:
        if self._last_scale is None or self._last_scale.key != (decay, causal):
            spent = decay * fade_integral(decay, self.gaps[causal])
            parts = Recurrence(kept := 1 - spent), spent * self.posts.observed, decay * kept
            self._last_scale = _Fading((decay, causal), *parts, {})
        return self._last_scale

    def _offspring_at_instants(self, term: Term) -> PerGap:
        if np.isscalar(term.weight):
            return self._counts(_traced(term)) * term.weight  # pyright: ignore
        ticks, users = self.posts.ticks, self.posts.events.users
        if term.source in MESSAGES:
            history = self.sums(term.source, True).history
            ticks, users = history.ticks, history.users
        return 1.0 * np.bincount(ticks, term.per_user(self.users)[users], len(self.factors))

    def _counts(self, kind: Source) -> PerGap:
        """At each instant, the number of posts or messages that a kind of trace takes in."""
        if kind not in self._counted:
            history = self.sums(kind, True).history
            ticks = history.ticks[history.first] if kind == "newcomers" else history.ticks
            self._counted[kind] = 1.0 * np.bincount(ticks, minlength=len(self.factors))
        return self._counted[kind]


def _traced(term: Term) -> Source:
    """The first source that is a trace of the same posts."""
    return term.source if term.source in (*MESSAGES, "newcomers") else "own"


class AtTargets:
    """Evaluates terms for given users at given instants, such as the authors at their posts."""

    def __init__(self, intensity: Intensity, targets: History) -> None:
        self.intensity, self.targets = intensity, targets
        self._pairs: dict[tuple[str, bool], tuple[KernelSums, EdgePairs]] = {}
        self._shares: dict[Share, PerEvent] = {}

    def rates(self, term: Term, totals: PerGap | None = None) -> PerEvent:
        """The term's rate at each target. `totals` spares it the work of `Intensity.totals`."""
        intensity, targets = self.intensity, self.targets
        if term.source in SHARED_OUT:
            if (kind := SHARED_OUT[term.source]) not in self._shares:
                self._shares[kind] = intensity.shares(term.source).at(targets.users, targets.ticks)
            totals = intensity.totals(term)[0] if totals is None else totals
            return self._shares[kind] * totals[targets.ticks]
        if term.source == "base":
            rates = term.per_user(intensity.users)[targets.users]
        else:
            offspring = term.offspring(intensity.users)
            rates = self._pairs_of(term, offspring).excitation(term.decay, offspring.data)
        return rates if term.causal else rates * intensity.factors[targets.ticks]

    def rises(self, term: Term) -> PerEvent:
        """The term's integral since the user's last target. It may not have posted in between."""
        intensity, targets = self.intensity, self.targets
        if term.source in SHARED_OUT:
            return intensity.shares(term.source).integrals(intensity.totals(term)[1], targets)
        if term.source == "base":
            times = intensity.operational_times[targets.ticks]
            waits = times - np.where(targets.first, 0, np.roll(times, 1))
            return term.per_user(intensity.users)[targets.users] * waits
        offspring = term.offspring(intensity.users)
        return self._pairs_of(term, offspring).compensator_rises(term.decay, offspring.data)

    def _pairs_of(self, term: Term, edges: sp.csr_array) -> EdgePairs:
        """All terms of the network have the same edges, so one source's terms share their pairs."""
        key, sums = (term.source, term.causal), self.intensity.sums(term.source, term.causal)
        if key not in self._pairs or self._pairs[key][0] is not sums:
            targets = self.intensity.on_clock(self.targets, term.causal)
            self._pairs[key] = sums, EdgePairs(sums, edges, np.arange(edges.shape[0]), targets)  # pyright: ignore
        return self._pairs[key][1]


def summed(
    intensity: Intensity, terms: Sequence[Term], targets: History, *, rises: bool = False
) -> PerEvent:
    """The sum of the terms' `AtTargets.rates` or `rises`, with the edges in bounded blocks."""
    return summed_groups(intensity, [terms], targets, rises=rises)[0]


def summed_groups(
    intensity: Intensity, groups: Sequence[Sequence[Term]], targets: History, *, rises: bool = False
) -> Float[np.ndarray, "groups events"]:
    """`summed` for each group of terms, in one pass over the edges."""
    totals, at_all = np.zeros((len(groups), len(targets.times))), AtTargets(intensity, targets)
    parts = [(total, term) for total, terms in zip(totals, groups, strict=True) for term in terms]
    of_network = [(total, term) for total, term in parts if term.source == "network"]
    for total, term in parts:
        if term.source != "network":
            total += at_all.rises(term) if rises else at_all.rates(term)
    for pairs in _blocks(intensity, [term for _, term in of_network], targets):
        for total, term in of_network:
            along = pairs.compensator_rises if rises else pairs.excitation
            total[pairs.events] += along(term.decay, term.offspring(0).data[pairs.edges])
    return totals


def _blocks(intensity: Intensity, terms: Sequence[Term], targets: History) -> Iterable[EdgePairs]:
    for edges in [term.offspring(0) for term in terms[:1]]:
        for receivers in receiver_blocks(intensity.posts.history, edges):
            if targets.counts[receivers].any():
                yield EdgePairs(intensity.sums("network", True), edges, receivers, targets)
