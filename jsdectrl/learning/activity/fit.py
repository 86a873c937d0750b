"""Fit a Hawkes process: tune what users share on a sample of them, then fit block by block."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from jsdectrl.learning.activity.candidates import Candidates
from jsdectrl.learning.activity.design import EdgePairs, KernelSums, PerEdge, receiver_blocks
from jsdectrl.learning.activity.diagnostics import Rates
from jsdectrl.learning.activity.posterior import Shrinkage, maximize, starting_base
from jsdectrl.learning.activity.tuning import (
    FINE,
    BlockFitter,
    calibrate,
    choose_shrinkage,
    decay_bounds,
    refine_decay,
    scan_decay,
)
from jsdectrl.learning.history import History, Windows, cut_before_last, events_until, windows_until
from jsdectrl.model.events import Events
from jsdectrl.progress import Progress

VALIDATION_SHARE, FEW_EVENTS, _NEGLIGIBLE_SHARE, _FLAT = 0.2, 50, 0.01, 3.0
_FEW_OFFSPRING = 0.05


@dataclass(frozen=True)
class ActivityFit:
    """A Hawkes process in float64, and how its fit went.

    Attributes:
        typical_own: The population's offspring of a user's post at that same user.
    """

    rates: Rates
    typical_own: float
    shrinkage: Shrinkage
    log_likelihood: float
    converged: bool
    warnings: list[str]


def fit_activity(
    events: Events,
    candidates: Candidates,
    decay: float | None,
    progress: Progress,
    windows: Windows | None = None,
) -> ActivityFit:
    """Estimate the base rates, the excitation along the candidate edges and, if None, the decay."""
    progress("indexing events", 0, 0)
    history, edges = History.of(events), candidates.within(events)
    blocks = receiver_blocks(history, edges)
    sums = KernelSums(history, windows)
    sample = EdgePairs(sums, edges, blocks[len(blocks) // 2])
    fitter, shrinkage, warnings = _tune(events, candidates, sample, decay, progress)
    decay, factors = fitter.decay, fitter.pooled(shrinkage).parameters[-2:]

    base, offspring = np.zeros(events.population), np.zeros(edges.nnz)
    log_likelihood, converged = 0.0, True
    for done, receivers in enumerate(blocks):
        progress("fitting activity", done, len(blocks))
        if receivers is sample.receivers:
            pairs, design, found = sample, fitter.design, fitter.full(shrinkage, FINE)
        else:
            pairs = EdgePairs(sums, edges, receivers)
            design, means = pairs.at(decay), shrinkage.means(pairs, factors)
            strengths, start = (
                shrinkage.strengths(pairs.own),
                np.r_[starting_base(design), means],
            )
            found = maximize(design, shrinkage.base, strengths, means, start, FINE)
        of_users, of_edges = np.split(found.parameters, [len(receivers)])
        if candidates.inferred:
            children = of_edges * design.compensators[len(receivers) :]
            of_edges = np.where(_negligible(children) & ~pairs.own, 0, of_edges)
        base[receivers], offspring[pairs.edges] = of_users, of_edges
        log_likelihood += design.log_likelihood(np.r_[of_users, of_edges])
        converged &= found.converged
    progress("fitting activity", len(blocks), len(blocks))

    matrix = sp.csr_array((offspring, edges.indices, edges.indptr), shape=edges.shape, copy=True)
    matrix.eliminate_zeros()
    warnings += _sample_warnings(history, converged)
    if candidates.origin == "screened" and _offspring_at_others(matrix, history) < _FEW_OFFSPRING:
        warnings.append(
            "Next to no edges could be inferred. Among this many users an edge shows only if its "
            "two users often post right after each other, so the excitation may be far understated "
            "and its decay wrong. Give a network, or the column of addressees."
        )
    rates = Rates(base, matrix, decay)
    return ActivityFit(rates, factors[0], shrinkage, log_likelihood, converged, warnings)


def _tune(
    events: Events,
    candidates: Candidates,
    sample: EdgePairs,
    decay: float | None,
    progress: Progress,
) -> tuple[BlockFitter, Shrinkage, list[str]]:
    """A fitter of the sample at the final decay, the shrinkage, and doubts about the decay."""
    bounds = decay_bounds(events, sample.sums.longest)
    guess, contrast = scan_decay(sample, bounds, progress) if decay is None else (decay, None)
    shrinkage = _validated_shrinkage(events, candidates, sample, guess, progress)
    fitter, warnings = BlockFitter(sample, guess), []
    if contrast is not None:
        refine_decay(fitter, shrinkage, bounds, progress)
        warnings = _decay_warnings(fitter.decay, bounds, contrast)
    return fitter, shrinkage if candidates.picked else calibrate(fitter, shrinkage), warnings


def _validated_shrinkage(
    events: Events, candidates: Candidates, sample: EdgePairs, decay: float, progress: Progress
) -> Shrinkage:
    """The shrinkage with which the early events best predict the last ones."""
    cut = cut_before_last(events, VALIDATION_SHARE)
    if cut is None or len(events) < FEW_EVENTS or len(sample.edges) == 1:
        return Shrinkage()
    early = events_until(events, cut)
    edges, receivers, windows = candidates.within(early), sample.receivers, sample.sums.windows
    whole = EdgePairs(sample.sums, edges, receivers) if candidates.picked else sample
    seen = EdgePairs(
        KernelSums(History.of(early), None if windows is None else windows_until(windows, cut)),
        edges,
        receivers,
    )
    return choose_shrinkage(seen, whole, decay, candidates.picked, progress)


def _offspring_at_others(offspring: sp.csr_array, history: History) -> float:
    """How many posts by other users an average post causes."""
    to_others = offspring.sum(axis=0) - offspring.diagonal()
    return float(to_others @ history.counts / len(history.times))


def _negligible(children: PerEdge) -> np.ndarray:
    """The weakest edges, which together cause next to none of the excited posts."""
    ordered = np.sort(children)
    totals = np.cumsum(ordered)
    weakest_kept = ordered[np.searchsorted(totals, _NEGLIGIBLE_SHARE * totals[-1])]
    return children < weakest_kept * (1 - 1e-9)


def _decay_warnings(decay: float, bounds: tuple[float, float], contrast: float) -> list[str]:
    if contrast < _FLAT:
        return [
            "The events show little or no excitation, so they do not determine its decay. Give a "
            "decay, a network or more events."
        ]
    if decay < 1.5 * bounds[0]:
        return [
            f"The activity's decay, {decay:.3g}, is at its lower bound: excitation lasts as long "
            "as the window, and may only mimic a trend. Fit a steadier window, or give a decay."
        ]
    if decay > bounds[1] / 1.5:
        return [
            f"The activity's decay, {decay:.3g}, is at its upper bound: excitation is as brief as "
            "the shortest gaps between events. Use finer times, remove duplicates, or give a decay."
        ]
    return []


def _sample_warnings(history: History, converged: bool) -> list[str]:
    events, warnings = len(history.times), []
    if not converged:
        warnings.append(
            "The activity fit did not converge, so its estimates are rough. Give a decay or a "
            "sparser network."
        )
    if events < FEW_EVENTS:
        warnings.append(
            f"Too few events ({events}) for a reliable fit: the estimates are rough, and the "
            "shrinkage is a default. Use a longer log."
        )
    elif (median := np.median(history.counts)) < 3:
        warnings.append(
            f"Most users have too few events (the median is {median:g}) to be told apart, so their "
            "parameters are close to the population's. Rely on totals, not on single users."
        )
    if (tied := np.mean(history.gaps == 0)) > 0.2:
        warnings.append(
            f"{tied:.0%} of the events repeat the instant of their author's last one. Tied events "
            "do not excite each other, so excitation is understated. Use finer times."
        )
    return warnings
