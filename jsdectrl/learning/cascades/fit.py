"""Fit the rates of a propagation model to cascades, in O(infections × degree).

The likelihood is that of NetRate (Gomez-Rodriguez, Balduzzi and Schölkopf, 2011).
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import as_scalar
from jsdectrl.model.log import Clock, Log
from jsdectrl.model.network import Network, NetworkLike
from jsdectrl.model.propagation.cascades import (
    Cascades,
    CascadeStatistics,
    as_cascades,
    sufficient_statistics,
)
from jsdectrl.model.propagation.process import Propagation
from jsdectrl.progress import Progress, silent

_PREDECESSORS = 64
_MOST_SENDERS = 64
# Ever stronger: infections taken off each edge, and mean windows added to its time at risk.
_SHRINKAGES = (0, 0), (0, 1), (1, 1), (1, 10), (2, 10), (4, 100)
_TUNING_SHARE = 0.2
_PRIOR_INFECTIONS = 0.5
_MOST_ITERATIONS = 1000
_TOLERANCE = 1e-9

Counts = Float[np.ndarray, " edges+users"]
"""The infections owed to each edge, and then to each user's outside."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PropagationFit:
    """What `fit_propagation` returns.

    Attributes:
        model: The fitted `Propagation`.
        ids: Each user's id as the log gave it.
        clock: How model time relates to the log's.
        cascades: The number of cascades.
        events: The number of infections within their windows, sources included.
        log_likelihood: Of those under `model`, with no penalty.
        converged: Whether the search came to rest.
        holdout: If asked for, the number of held-out `cascades` and `infections`, and the
            log-likelihood per infection of the `model` and of one with `no_network`.
        warnings: Reasons to doubt the fit, as sentences.
    """

    model: Propagation = field(repr=False)
    ids: tuple[str, ...] = field(repr=False)
    clock: Clock = field(repr=False)
    cascades: int
    events: int
    log_likelihood: float
    converged: bool
    holdout: dict[str, float] | None
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """The fit in a few plain values, fit for JSON."""
        return {
            "users": self.model.users,
            "events": self.events,
            "cascades": self.cascades,
            "edges": self.model.rates.edges,
            "log_likelihood": self.log_likelihood,
            "time_unit": self.clock.unit,
            "holdout": self.holdout,
            "converged": self.converged,
            "warnings": list(self.warnings),
        }


class _Estimate(NamedTuple):
    rates: sp.csr_array
    base: Float[np.ndarray, " users"]
    converged: bool = False

    def log_likelihood(self, evidence: CascadeStatistics) -> float:
        hazards = self.base[evidence.caught] + evidence.causes @ self.rates.data
        survived = evidence.exposure @ self.rates.data + evidence.waiting @ self.base
        return float(np.log(hazards).sum() - survived)


def fit_propagation(
    cascades: Log | np.ndarray | Array,
    network: NetworkLike | None = None,
    *,
    window: float | None = None,
    holdout: float | None = None,
    progress: Progress = silent,
) -> PropagationFit:
    """Fit each edge's rate of infection, and each user's rate of infection from outside.

    An edge's rate is the number of infections that it explains over the time that it was at risk,
    shrunk toward 0 as far as best predicts the latest fifth of the cascades from the others.

    Args:
        cascades: A log with a cascade column, or times as `Propagation.sample` returns them.
        network: The allowed edges. By default the log's; failing that, for each user the 64 others
            who most often came shortly before it.
        window: For how long after its beginning a cascade counts. By default, to the log's end.
        holdout: A share of the cascades, such as 0.2. A second fit leaves out the latest and is
            scored on them. The model returned is still that of all cascades.
        progress: Called as the work goes on.
    """
    seen, log = as_cascades(cascades, window), cascades if isinstance(cascades, Log) else None
    if not (seen.ages > 0).any():
        raise InputError(
            "No cascade reaches a second user after its sources, so there is no rate to fit. Check "
            "the cascade column, or widen the window."
        )
    allowed = _allowed_edges(log.network if network is None and log else network, seen.population)
    scores = None if holdout is None else _holdout_scores(seen, allowed, holdout, progress)
    found, evidence = _fit_tuned(seen, allowed, progress)
    rates, log_likelihood = found.rates.copy(), found.log_likelihood(evidence)
    rates.eliminate_zeros()
    doubts = {
        "The rates were still changing when the search ended.": not found.converged,
        "The network predicts the held-out cascades no better than constant rates do.": (
            scores is not None and scores["model"] <= scores["no_network"]
        ),
    }
    return PropagationFit(
        model=Propagation(rates, found.base),
        ids=log.ids if log else tuple(map(str, range(seen.population))),
        clock=log.clock if log else Clock(),
        cascades=len(seen.windows),
        events=len(seen.users),
        log_likelihood=log_likelihood,
        converged=found.converged,
        holdout=scores,
        warnings=tuple(doubt for doubt, holds in doubts.items() if holds),
    )


def _allowed_edges(network: Any, users: int) -> sp.csr_array | None:
    edges = None if network is None else Network(network).to_scipy()
    if edges is not None and edges.shape != (users, users):
        raise InputError(
            f"network has shape {edges.shape} and the cascades have {users} users. Give it one row "
            "and one column for each."
        )
    return edges


def _holdout_scores(
    cascades: Cascades, allowed: sp.csr_array | None, holdout: float, progress: Progress
) -> dict[str, float]:
    share = float(as_scalar("holdout", holdout))
    parts = _split(cascades, share) if 0 < share < 1 else None
    if parts is None:
        raise InputError(
            f"A holdout of {share:g} of these {len(cascades.windows)} cascades leaves nothing to "
            "fit or nothing to score. Give a share between 0 and 1, such as 0.2, or more cascades."
        )
    earlier, later = parts
    infections, no_edges = int(np.sum(later.ages > 0)), sp.csr_array((cascades.population,) * 2)
    scores: dict[str, float] = {"cascades": len(later.windows), "infections": infections}
    for name, edges in ("model", allowed), ("no_network", no_edges):
        found = _fit_tuned(earlier, edges, progress)[0]
        scores[name] = found.log_likelihood(sufficient_statistics(later, found.rates)) / infections
    return scores


def _split(cascades: Cascades, share: float) -> tuple[Cascades, Cascades] | None:
    """The earlier cascades and the latest share, if both hold something to explain."""
    parts = cascades.split(round((1 - share) * len(cascades.windows)))
    return parts if all((part.ages > 0).any() for part in parts) else None


def _fit_tuned(
    cascades: Cascades, allowed: sp.csr_array | None, progress: Progress
) -> tuple[_Estimate, CascadeStatistics]:
    """The rates at the shrinkage that best predicts the latest cascades, and their statistics."""

    def path(
        cascades: Cascades, count: int, stage: str
    ) -> tuple[list[_Estimate], CascadeStatistics]:
        edges = _likely_edges(cascades) if allowed is None else allowed
        evidence = sufficient_statistics(cascades, edges)
        found = [_even_start(edges, evidence)]
        for done, (discount, windows) in enumerate(_SHRINKAGES[:count]):
            progress(stage, done, count)
            exposure = evidence.exposure + windows * cascades.windows.mean()
            found.append(
                _expectation_maximization(found[-1], evidence._replace(exposure=exposure), discount)
            )
        progress(stage, count, count)
        return found[1:], evidence

    best = 0
    if parts := _split(cascades, _TUNING_SHARE):
        tried = path(parts[0], len(_SHRINKAGES), "choosing the shrinkage")[0]
        later = sufficient_statistics(parts[1], tried[0].rates)
        best = int(np.argmax([estimate.log_likelihood(later) for estimate in tried]))
    found, evidence = path(cascades, best + 1, "fitting the rates")
    return found[-1], evidence


def _likely_edges(cascades: Cascades) -> sp.csr_array:
    """Each infection shares one vote among those shortly before it; each user keeps the best."""
    numbers, users, ages, _, population = cascades
    rank = np.arange(len(users)) - np.searchsorted(numbers, numbers)
    votes = sp.csr_array((population, population))
    for lag in range(1, _PREDECESSORS + 1):
        late = np.flatnonzero(rank >= lag)
        late = late[ages[late - lag] < ages[late]]
        votes += sp.csr_array((1 / rank[late], (users[late], users[late - lag])), votes.shape)
    rows = votes.tocoo().row
    order = np.lexsort((np.negative(votes.data), rows))
    votes.data[order[np.arange(len(rows)) - votes.indptr[rows] >= _MOST_SENDERS]] = 0
    votes.eliminate_zeros()
    return votes


def _even_start(edges: sp.csr_array, evidence: CascadeStatistics) -> _Estimate:
    """Half of the infections from outside, and half along the edges."""
    half, rates = len(evidence.caught) / 2, sp.csr_array(edges, dtype=np.float64, copy=True)
    rates.data[:] = half / (evidence.exposure.sum() or np.inf)
    return _Estimate(rates, np.full(len(evidence.waiting), half / evidence.waiting.sum()))


def _expectation_maximization(
    start: _Estimate, evidence: CascadeStatistics, discount: float
) -> _Estimate:
    """Expectation maximisation: share each infection among its causes, then count again.

    It crawls where two causes nearly always come together, so each pair of steps is extrapolated
    (SQUAREM; Varadhan and Roland, 2008).
    """
    caught, causes, exposure, waiting = evidence
    explains, edges = causes.T.tocsr(), len(exposure)
    # The prior keeps every base above 0, so that no later infection is impossible.
    waiting = waiting + _PRIOR_INFECTIONS * waiting.sum() / len(caught)
    at_risk = np.r_[np.where(exposure > 0, exposure, np.inf), waiting]

    def recount(counts: Counts) -> Counts:
        rates, base = np.split(counts / at_risk, [edges])
        shares = 1 / (base[caught] + causes @ rates)
        explained = rates * (explains @ shares) - discount
        outside = base * np.bincount(caught, shares, len(base)) + _PRIOR_INFECTIONS
        return np.r_[np.where(explained > 1e-6, explained, 0), outside]

    counts = recount(np.r_[start.rates.data * exposure, start.base * waiting])
    converged, longest = False, 1.0
    for _ in range(_MOST_ITERATIONS):
        once = recount(counts)
        twice = recount(once)
        step, bend = once - counts, twice - 2 * once + counts
        if converged := bool(np.sum(step**2 / (1 + counts)) < _TOLERANCE * len(caught)):
            break
        length = float(np.clip(np.linalg.norm(step) / (np.linalg.norm(bend) + 1e-30), 1, longest))
        longest *= 2 if length == longest else 1
        # A count that reaches 0 stays there, so only a true step may take it that far.
        leap = np.maximum(counts + 2 * length * step + length**2 * bend, twice / 4) * (twice > 0)
        counts = recount(leap)
    rates = start.rates.copy()
    rates.data, base = np.split(counts / at_risk, [edges])
    return _Estimate(rates, base, converged)
