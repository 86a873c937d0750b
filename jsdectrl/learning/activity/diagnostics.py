"""How well a Hawkes process with constant base rates accounts for events, in float64."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from jsdectrl.learning.activity.exposure import Encounters, Parameters, deal_receivers
from jsdectrl.learning.history import History, PerEvent, Recurrence, events_until, fade
from jsdectrl.model.events import Events
from jsdectrl.model.hawkes.process import Hawkes

PerUser = Float[np.ndarray, " users"]


class Rates(NamedTuple):
    """η, `B / ω₁` and ω₁."""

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

    def blocks(self, history: History) -> Iterator[tuple[Encounters, Parameters]]:
        """Each block of receivers, with its parameters."""
        for receivers in deal_receivers(history, self.offspring):
            encounters = Encounters(history, self.offspring, receivers)
            yield encounters, np.r_[self.base[receivers], self.offspring.data[encounters.edges]]

    def log_likelihood(self, events: Events) -> float:
        blocks = self.blocks(History(events))
        return sum(block.at(self.decay).log_likelihood(parameters) for block, parameters in blocks)

    def intensity(self, events: Events, t: float) -> PerUser:
        """Just after t."""
        past = slice(np.searchsorted(events.times, t, side="right"))
        faded = fade(t - events.times[past], self.decay)
        traces = np.bincount(events.users[past], faded, len(self.base))
        return self.base + self.decay * (self.offspring @ traces)

    def residuals(self, events: Events) -> PerEvent:
        """The integral of each author's intensity since its last event."""
        history, result = History(events), np.zeros(len(events))
        for block, parameters in self.blocks(history):
            offspring, first = parameters[len(block.receivers) :], np.isinf(block.gaps)
            waits = np.where(first, history.times[block.events], block.gaps)
            # The children that were promised in the meantime, less the rise in those still due.
            due = block.at(self.decay).excitation(offspring) / self.decay
            excited = block.arrivals() @ offspring - due + np.where(first, 0, np.roll(due, 1))
            result[history.order[block.events]] = parameters[block.owners] * waits + excited
        return np.maximum(result, 0)

    def merged_residuals(self, events: Events) -> PerEvent:
        """The integral of all users' intensity since the last event of anyone."""
        waits = np.diff(events.times, prepend=events.start)
        due = Recurrence(waits, self.decay)(self.offspring.sum(axis=0)[events.users])
        return self.base.sum() * waits - np.r_[0, due[:-1]] * np.expm1(-self.decay * waits)


def distance_from_exponential(residuals: PerEvent) -> float:
    """The Kolmogorov-Smirnov distance from Exp(1)."""
    excess = -np.expm1(-np.sort(residuals)) - np.arange(len(residuals)) / len(residuals)
    return float(max(excess.max(), 1 / len(residuals) - excess.min()))


def held_out(rates: Rates, typical_own: float, events: Events, cut: float) -> dict[str, Any]:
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
    steady = np.where(new, before[known].mean(), before) / (cut - events.start)
    poisson = after[after > 0] @ np.log(steady[after > 0]) - steady.sum() * (events.horizon - cut)
    return {
        "cut": cut,
        "events": int(after.sum()),
        "new_users": int(new.sum()),
        "log_likelihood": rates.log_likelihood(events) - rates.log_likelihood(early),
        "poisson_log_likelihood": float(poisson),
    }
