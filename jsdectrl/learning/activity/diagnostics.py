"""How well a Hawkes process with constant base rates accounts for events, in float64."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.design import EdgePairs, KernelSums, Parameters, receiver_blocks
from jsdectrl.learning.history import History, PerEvent, PerUser, events_until
from jsdectrl.learning.summary import Holdout
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.kernel import fade, fade_integral
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.numerics.chains import recur


class Rates(NamedTuple):
    """The parameters of a Hawkes process: η, the offspring `B / ω₁`, and ω₁."""

    base: PerUser
    offspring: sp.csr_array
    decay: float

    @classmethod
    def of(cls, activity: Hawkes) -> "Rates":
        decay = float(activity.decay)
        base = np.broadcast_to(np.asarray(activity.base, np.float64), activity.users)
        offspring = activity.excitation.to_scipy(np.float64)
        offspring.data = np.divide(offspring.data, decay)
        return cls(base, offspring, decay)

    def blocks(self, history: History) -> Iterator[tuple[EdgePairs, Parameters]]:
        """Each block of receivers, with its parameters."""
        sums = KernelSums(history)
        for receivers in receiver_blocks(history, self.offspring):
            pairs = EdgePairs(sums, self.offspring, receivers)
            yield pairs, np.r_[self.base[receivers], self.offspring.data[pairs.edges]]

    def log_likelihood(self, events: Events) -> float:
        blocks = self.blocks(History.of(events))
        return sum(block.at(self.decay).log_likelihood(parameters) for block, parameters in blocks)

    def intensity(self, events: Events, t: float) -> PerUser:
        """Each user's intensity just after t."""
        past = slice(np.searchsorted(events.times, t, side="right"))
        faded = fade(self.decay, t - events.times[past])
        traces = np.bincount(events.users[past], faded, len(self.base))
        return self.base + self.decay * (self.offspring @ traces)

    def residuals(self, events: Events) -> PerEvent:
        """Time rescaling (Ogata, 1988): the author's compensator's rise since its last post."""
        history, result = History.of(events), np.zeros(len(events))
        for block, parameters in self.blocks(history):
            offspring, first = parameters[len(block.receivers) :], np.isinf(block.gaps)
            waits = np.where(first, history.times[block.events] - events.start, block.gaps)
            excited = block.compensator_rises(self.decay, offspring)
            result[history.order[block.events]] = parameters[block.owners] * waits + excited
        return np.maximum(result, 0)

    def merged_residuals(self, events: Events) -> PerEvent:
        """The rise of all users' compensator since the last event of anyone."""
        waits = np.diff(events.times, prepend=events.start)
        due = recur(fade(self.decay, waits), self.offspring.sum(axis=0)[events.users])
        excited = np.r_[0, due[:-1]] * self.decay * fade_integral(self.decay, waits)
        return self.base.sum() * waits + excited


def distance_from_exponential(residuals: PerEvent) -> float:
    """The Kolmogorov-Smirnov distance from Exp(1)."""
    excess = -np.expm1(-np.sort(residuals)) - np.arange(len(residuals)) / len(residuals)
    return float(max(excess.max(), 1 / len(residuals) - excess.min()))


def held_out(rates: Rates, typical_own: float, events: Events, cut: float, share: float) -> Holdout:
    """The log-likelihood of the events after the cut given those before, beside Poisson's.

    In both models, users who first appear after the cut get the population's parameters.
    """
    early = events_until(events, cut)
    before = np.bincount(early.users, minlength=events.population)
    after = np.bincount(events.users, minlength=events.population) - before
    new, known = (before == 0) & (after > 0), before > 0
    offspring = rates.offspring.copy()
    offspring.setdiag(np.where(new, typical_own, offspring.diagonal()))
    rates = Rates(np.where(new, rates.base[known].mean(), rates.base), offspring, rates.decay)
    score = rates.log_likelihood(events) - rates.log_likelihood(early)
    lengths = cut - events.start, events.horizon - events.start
    return poisson_holdout(before, before + after, *lengths, score, cut, share)


def poisson_holdout(
    before: PerUser,
    total: PerUser,
    fitted: float,
    whole: float,
    score: float,
    cut: float,
    share: float,
) -> Holdout:
    """A held-out score beside Poisson's, from the counts and the time to the cut and in all."""
    after = total - before
    new = (before == 0) & (after > 0)
    steady = np.where(new, before[before > 0].mean(), before) / fitted
    poisson = after[after > 0] @ np.log(steady[after > 0]) - steady.sum() * (whole - fitted)
    return {
        "share": share,
        "cut": cut,
        "events": int(after.sum()),
        "new_users": int(new.sum()),
        "log_likelihood": score,
        "poisson_log_likelihood": float(poisson),
    }
