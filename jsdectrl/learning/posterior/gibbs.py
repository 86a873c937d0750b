"""The exact posterior of the paper's model of activity, by Gibbs sampling of each post's cause.

In a short log, the posterior is far from normal, and the strengths of the priors are in doubt too.
Given the causes, every rate has a gamma law (Rasmussen, 2013; Linderman and Adams, 2014).
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from jsdectrl.learning.activity.diagnostics import Rates
from jsdectrl.learning.history import History
from jsdectrl.model.hawkes.kernel import fade
from jsdectrl.numerics.chains import recur
from jsdectrl.numerics.sparse import ranges

Values = Float[np.ndarray, " parameters"]
"""Each user's base rate, and then each edge's offspring."""

MOST_CAUSES = 150_000
"""Pairs of a post and a possible cause, up to which a chain is affordable."""
_WORK, _SWEEPS, _BURN_IN = 2e7, (400, 2000), 0.2
_STRENGTHS, _DECAY_SPREAD = np.log([1 / 8, 1024]), 1.5


def possible_causes(rates: Rates, history: History) -> int:
    """The number of those pairs."""
    return int((np.diff(rates.offspring.indptr) + 1) @ history.counts)


class _Causes:
    """For each post in turn, its author's base rate and then each edge to its author."""

    def __init__(self, rates: Rates, history: History) -> None:
        edges, users, self._history = rates.offspring, len(rates.base), history
        sizes = np.diff(edges.indptr)[history.users] + 1
        self.starts, posts = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        self.parameters = users + ranges(edges.indptr[history.users] - 1, sizes)
        self.parameters[self.starts] = history.users
        self._sources = np.r_[np.arange(users), edges.indices]
        sources = self._sources[self.parameters]
        self._latest = history.first_from(sources, history.ticks[posts]) - 1
        lags = history.times[posts] - history.times[self._latest]
        self._lags = np.where(self._latest >= history.starts[sources], lags, np.inf)

    def at(self, decay: float) -> tuple[np.ndarray, Values]:
        """At a parameter of 1, each cause's rate at its post, and each parameter's compensator."""
        history = self._history
        traces = recur(fade(decay, history.gaps), np.full(len(history.gaps), decay))
        rates = traces[self._latest] * fade(decay, self._lags)
        rates[self.starts] = 1
        exposures = history.total(1 - fade(decay, history.horizon - history.times))[self._sources]
        exposures[: history.population] = history.horizon - history.start
        return rates, exposures


def sample_rates(
    rates: Rates,
    history: History,
    crowding: float,
    proposal: Float[np.ndarray, "3 3"],
    count: int,
    rng: np.random.Generator,
) -> Iterator[Rates]:
    """Evenly spaced states of one chain, which starts at the fit and keeps its edges.

    Args:
        rates: The fit.
        history: Its posts.
        crowding: As in `Shrinkage`.
        proposal: A root of the covariance of the logarithms of the base rates' size, the edges'
            size and the decay. Metropolis steps move these together, which the causes do slowly.
        count: The number of states.
        rng: The random numbers.
    """
    causes, users, edges = _Causes(rates, history), len(rates.base), rates.offspring
    rows, columns = edges.tocoo().coords
    kinds = np.r_[np.zeros(users, int), 2 - (rows == columns)]
    degrees = np.maximum(np.diff(edges.indptr)[rows] - 1.0, 1)
    shapes = np.where(kinds == 2, np.r_[np.ones(users), degrees] ** -crowding, 1)
    values, decay = np.r_[rates.base, edges.data] + 1e-300, rates.decay
    members = {kind: np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}
    priors = {kind: np.log([2.0, np.mean((values / shapes)[own])]) for kind, own in members.items()}
    unit, exposures = causes.at(decay)

    def log_posterior(values: Values, decay: float, unit: np.ndarray, exposures: Values) -> float:
        intensities = np.add.reduceat(unit * values[causes.parameters], causes.starts)
        prior = (np.log(decay / rates.decay) / _DECAY_SPREAD) ** 2 / 2
        return np.log(intensities).sum() - exposures @ values - prior

    sweeps = int(np.clip(_WORK / len(unit), *_SWEEPS))
    kept = np.linspace(_BURN_IN * sweeps, sweeps - 1, count).astype(int)
    for sweep in range(sweeps):
        step = proposal @ rng.standard_normal(3)
        of_kinds = step[[0, 1, 1]]
        moved = values * np.exp(of_kinds)[kinds], decay * np.exp(step[2])
        there = causes.at(moved[1])
        # A population's mean moves with its members, and has Jeffreys's prior.
        gain = log_posterior(*moved, *there) - log_posterior(values, decay, unit, exposures)
        if -gain - of_kinds[list(members)].sum() / 2 < rng.exponential():
            (values, decay), (unit, exposures) = moved, there
            priors = {kind: prior + np.r_[0, of_kinds[kind]] for kind, prior in priors.items()}
        posts = _posts_by_cause(causes, unit * values[causes.parameters], len(values), rng)
        for kind, own in members.items():
            priors[kind] = _next_prior(priors[kind], posts[own], (shapes * exposures)[own], rng)
            strength, mean = np.exp(priors[kind])
            scales = 1 / (strength / (mean * shapes[own]) + exposures[own])
            values[own] = rng.gamma(strength + posts[own], scales) + 1e-300
        for _ in range(np.count_nonzero(kept == sweep)):
            offspring = edges.copy()
            offspring.data = values[users:].copy()
            yield Rates(values[:users].copy(), offspring, decay)


def _posts_by_cause(
    causes: _Causes, rates: np.ndarray, size: int, rng: np.random.Generator
) -> Values:
    """Draw each post's cause, and count the posts of each parameter."""
    totals = np.add.reduceat(rates, causes.starts)
    sizes = np.diff(causes.starts, append=len(rates))
    running = np.cumsum(rates / np.repeat(totals, sizes))
    chosen = np.searchsorted(running, np.arange(len(totals)) + rng.random(len(totals)))
    chosen = np.clip(chosen, causes.starts, causes.starts + sizes - 1)
    return np.bincount(causes.parameters[chosen], minlength=size)


def _next_prior(
    logs: Float[np.ndarray, " 2"], posts: Values, exposures: Values, rng: np.random.Generator
) -> Float[np.ndarray, " 2"]:
    """Metropolis steps in a gamma prior's strength and mean, with its members integrated out."""
    some = posts[posts > 0]

    def log_posterior(logs: np.ndarray) -> float:
        strength, mean = np.exp(logs)
        value = np.sum(gammaln(strength + some) - gammaln(strength))
        value += some.sum() * (logs[1] - logs[0])
        value -= (strength + posts) @ np.log1p(mean / strength * exposures)
        # The prior is even in the population's standard deviation (Gelman, 2006).
        return value + (logs[1] - logs[0]) / 2

    here = log_posterior(logs)
    for steps in [0.7, 0], [0, 2 / np.sqrt(some.sum() + 1)]:
        moved = logs + np.multiply(steps, rng.standard_normal())
        allowed = _STRENGTHS[0] <= moved[0] <= _STRENGTHS[1]
        if allowed and here - (there := log_posterior(moved)) < rng.exponential():
            logs, here = moved, there
    return logs
