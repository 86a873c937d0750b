"""Base rates and offspring at a fixed decay, shrunk toward the population's: empirical Bayes.

A parameter θ with prior mean m adds `a (log(θ/m) − θ/m + 1)` to the log-likelihood: a gamma prior
that weighs as much as `a` events. The sum is concave in θ, and its maximum is positive and finite.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.activity.design import (
    Design,
    EdgePairs,
    LinearIntensity,
    Parameters,
    PerEdge,
)
from jsdectrl.learning.optimizers import Evaluation, Point, lbfgs_maximum

_NO_PRIOR = 1e-9
_POOL_STRENGTH = 0.5


@dataclass(frozen=True)
class Shrinkage:
    """How hard each kind of parameter is pulled toward its mean, in events.

    Attributes:
        base: For the base rates.
        own: For self-excitation.
        others: For the edges between users.
        crowding: An edge's prior mean is proportional to its receiver's in-degree to the power of
            minus this.
        trust: A factor on that mean, which makes up for what noise adds to the edges.
    """

    base: float = 1.0
    own: float = 1.0
    others: float = 1.0
    crowding: float = 0.0
    trust: float = 1.0

    def strengths(self, own: np.ndarray) -> PerEdge:
        """For each edge. One that is alone of its kind has no population to be pulled toward."""
        kinds = [(self.own, own.sum()), (self.others, (~own).sum())]
        return np.where(own, *(strength if size > 1 else _NO_PRIOR for strength, size in kinds))

    def shapes(self, pairs: EdgePairs) -> Float[np.ndarray, "2 edges"]:
        """The prior means of the own edges and of the others, each up to one factor."""
        own, rows = pairs.own, pairs.rows
        degrees = np.maximum(np.bincount(rows)[rows] - 1.0, 1)
        return np.array([own, ~own * degrees**-self.crowding])

    def means(self, pairs: EdgePairs, factors: Float[np.ndarray, " 2"]) -> PerEdge:
        """Each edge's prior mean, given the factors on the two shapes."""
        return factors * [1, self.trust] @ self.shapes(pairs)


class Estimate(NamedTuple):
    """The parameters, the penalised log-likelihood there, and whether that is its maximum."""

    parameters: Parameters
    value: float
    converged: bool


def maximize(
    design: LinearIntensity,
    base_strength: float,
    strengths: PerEdge,
    means: PerEdge,
    start: Parameters,
    precision: float,
) -> Estimate:
    """The posterior's mode in the parameters' logarithms, to a gain of `precision` for each."""
    receivers = design.receivers
    strengths = np.r_[np.full(receivers, base_strength), strengths]
    prices = design.compensators + np.r_[np.zeros(receivers), strengths[receivers:] / means]
    constant = strengths.sum() - strengths[receivers:] @ np.log(means)

    def evaluate(logs: Point) -> Evaluation:
        parameters = np.exp(logs)
        rates, typical = design.rates(parameters), parameters[:receivers].mean()
        explained = parameters * design.transposed(1 / rates) + strengths
        expected = parameters * prices
        expected[:receivers] += base_strength / typical * parameters[:receivers]
        value = np.log(rates).sum() - expected.sum() + strengths @ logs + constant
        value -= base_strength * receivers * np.log(typical)
        # The step of EM, and one that moves all base rates at once, which their prior lets pass.
        scales = 2 / (explained + expected)
        total = 1 / scales[:receivers]
        together = max(1 / (total.sum() - base_strength * receivers + 1) - 1 / total.sum(), 0)

        def precondition(gradient: Point) -> Point:
            step = scales * gradient
            step[:receivers] += together * gradient[:receivers].sum()
            return step

        return Evaluation(value, explained - expected, precondition)

    tolerance = max(precision * len(start), 1e-13 * len(design.owners))
    logs, value, converged = lbfgs_maximum(evaluate, np.log(start), tolerance)
    return Estimate(np.exp(logs), value, converged)


def starting_base(design: Design) -> Float[np.ndarray, " receivers"]:
    """Base rates to start from: about half of each user's rate."""
    counts = np.bincount(design.owners, minlength=design.receivers)
    return (counts + 0.5) / 2 / design.compensators[0]


def loose_strength(design: Design, strength: float) -> float:
    """A prior on base rates that keeps its strength if users have few posts, and else fades."""
    return strength * min(2 * design.receivers / max(len(design.owners), 1), 1.0)


def fit_pooled(
    design: Design,
    shapes: Float[np.ndarray, "2 edges"],
    base_strength: float,
    start: Parameters | None,
    precision: float,
) -> Estimate:
    """A base rate for each user, and one factor for each shape: the population's excitation.

    The mean of the edges' own estimates would not do, as their noise can only raise it. The base
    rates of busy users are left nearly free, to absorb their differences. A weak prior keeps the
    factors above 0, and is left out of the value.
    """
    pooled = design.pooled(shapes)
    means = pooled.receivers / np.maximum(shapes.sum(axis=1), pooled.receivers)
    first: Parameters = np.r_[starting_base(pooled), means / 4] if start is None else start
    strengths = loose_strength(pooled, base_strength), np.full(2, _POOL_STRENGTH)
    found = maximize(pooled, *strengths, means, first, precision)
    ratios = found.parameters[-2:] / means
    return found._replace(value=found.value - _POOL_STRENGTH * (np.log(ratios) - ratios + 1).sum())


def occam_penalty(
    pairs: EdgePairs,
    design: Design,
    decay: float,
    shrinkage: Shrinkage,
    parameters: Parameters,
) -> float:
    """How much the edges raise the penalised maximum by fitting noise, in Laplace's approximation.

    Sources are taken to be uncorrelated once the receiver's base rate is allowed for.
    """
    receivers, rows, own = design.receivers, pairs.rows, pairs.own
    base, offspring = np.split(parameters, [receivers])
    weights = design.rates(parameters) ** -2.0
    squares = pairs.at(decay, power=2).transposed(weights) * parameters**2
    shared = design.transposed(weights)[receivers:] * offspring * base[rows]
    information = squares[receivers:] - shared**2 / (squares[rows] + shrinkage.base)
    terms = np.log1p(np.maximum(information, 0) / shrinkage.strengths(own))
    # One parameter of each kind is the population's mean, which is not integrated out.
    kinds = terms[own], terms[~own]
    return sum(float(kind.sum() - kind.mean()) for kind in kinds if len(kind)) / 2
