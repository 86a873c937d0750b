"""Base rates and offspring at a fixed decay, shrunk toward the population's.

A parameter θ with prior mean m adds `a (log(θ/m) − θ/m + 1)` to the log-likelihood: a gamma prior
that weighs as much as `a` events. The sum is concave in θ, and its maximum is positive and finite.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.learning.activity.exposure import Encounters, Exposure, Parameters, PerEdge
from jsdectrl.learning.ascent import Point, Slope, ascend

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

    def shapes(self, encounters: Encounters) -> Float[np.ndarray, "2 edges"]:
        """The prior means of the own edges and of the others, each up to one factor."""
        own, rows = encounters.own, encounters.rows
        degrees = np.maximum(np.bincount(rows)[rows] - 1.0, 1)
        return np.array([own, ~own * degrees**-self.crowding])

    def means(self, encounters: Encounters, factors: Float[np.ndarray, " 2"]) -> PerEdge:
        """Each edge's prior mean, given the factors on the two shapes."""
        return factors * [1, self.trust] @ self.shapes(encounters)


class Estimate(NamedTuple):
    """The parameters, the penalised log-likelihood there, and whether that is its maximum."""

    parameters: Parameters
    value: float
    converged: bool


def maximize(
    exposure: Exposure,
    base_strength: float,
    strengths: PerEdge,
    means: PerEdge,
    start: Parameters,
    precision: float,
) -> Estimate:
    """Stop when the gain in sight is below `precision` for each parameter."""
    receivers = exposure.receivers
    strengths = np.r_[np.full(receivers, base_strength), strengths]
    prices = exposure.costs + np.r_[np.zeros(receivers), strengths[receivers:] / means]
    constant = strengths.sum() - strengths[receivers:] @ np.log(means)

    def slope(logs: Point) -> Slope:
        parameters = np.exp(logs)
        rates, typical = exposure.rates(parameters), parameters[:receivers].mean()
        earned = parameters * exposure.transposed(1 / rates) + strengths
        spent = parameters * prices
        spent[:receivers] += base_strength / typical * parameters[:receivers]
        value = np.log(rates).sum() - spent.sum() + strengths @ logs + constant
        value -= base_strength * receivers * np.log(typical)
        # The step of EM, and one that moves all base rates at once, which their prior lets pass.
        scales = 2 / (earned + spent)
        total = 1 / scales[:receivers]
        together = max(1 / (total.sum() - base_strength * receivers + 1) - 1 / total.sum(), 0)

        def precondition(gradient: Point) -> Point:
            step = scales * gradient
            step[:receivers] += together * gradient[:receivers].sum()
            return step

        return Slope(value, earned - spent, precondition)

    tolerance = max(precision * len(start), 1e-13 * len(exposure.owners))
    logs, value, converged = ascend(slope, np.log(start), tolerance)
    return Estimate(np.exp(logs), value, converged)


def first_base(exposure: Exposure) -> Float[np.ndarray, " receivers"]:
    """Base rates to start from: about half of each user's rate."""
    counts = np.bincount(exposure.owners, minlength=exposure.receivers)
    return (counts + 0.5) / 2 / exposure.costs[0]


def loose_strength(exposure: Exposure, strength: float) -> float:
    """A prior on base rates that keeps its strength if users have few posts, and else fades."""
    return strength * min(2 * exposure.receivers / max(len(exposure.owners), 1), 1.0)


def fit_pooled(
    exposure: Exposure,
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
    pooled = exposure.pooled(shapes)
    means = pooled.receivers / np.maximum(shapes.sum(axis=1), pooled.receivers)
    first: Parameters = np.r_[first_base(pooled), means / 4] if start is None else start
    strengths = loose_strength(pooled, base_strength), np.full(2, _POOL_STRENGTH)
    found = maximize(pooled, *strengths, means, first, precision)
    ratios = found.parameters[-2:] / means
    return found._replace(value=found.value - _POOL_STRENGTH * (np.log(ratios) - ratios + 1).sum())


def overfit(
    encounters: Encounters,
    exposure: Exposure,
    decay: float,
    shrinkage: Shrinkage,
    parameters: Parameters,
) -> float:
    """How much the edges raise the penalised maximum by fitting noise, in Laplace's approximation.

    Sources are taken to be uncorrelated once the receiver's base rate is allowed for.
    """
    receivers, rows, own = exposure.receivers, encounters.rows, encounters.own
    base, offspring = np.split(parameters, [receivers])
    weights = exposure.rates(parameters) ** -2.0
    squares = encounters.at(decay, power=2).transposed(weights) * parameters**2
    shared = exposure.transposed(weights)[receivers:] * offspring * base[rows]
    information = squares[receivers:] - shared**2 / (squares[rows] + shrinkage.base)
    terms = np.log1p(np.maximum(information, 0) / shrinkage.strengths(own))
    # One parameter of each kind is the population's mean, which is not integrated out.
    kinds = terms[own], terms[~own]
    return sum(float(kind.sum() - kind.mean()) for kind in kinds if len(kind)) / 2
