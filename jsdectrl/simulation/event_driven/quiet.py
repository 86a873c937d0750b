"""Each user's opinion and cost to go while nobody posts, in closed form.

Under feedback on itself alone, an opinion is an Ornstein-Uhlenbeck process, and its cost to go is
quadratic. The policy is held at its value in the middle of each interval, and all else is exact.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.model.hawkes.branching import Times
from jsdectrl.model.problem import Problem

Table = Float[np.ndarray, "intervals #users"]
AtTimes = Float[np.ndarray, "intervals+1 #users"]

# In decays an interval. The closed forms below cancel near 0.
_SLOWEST = 1e-5


class Feedback(NamedTuple):
    """`u = −(gain x + offset)`, with a row for each time."""

    gain: Table
    offset: Table


class Quadratic(NamedTuple):
    """`½ curvature x² + slope x + level`, for each user."""

    curvature: Any
    slope: Any
    level: Any

    @classmethod
    def of_state(cls, problem: Problem) -> "Quadratic":
        """φ, of a problem in NumPy."""
        objective: Any = problem.objective
        level, one = (objective.state_cost(0.0, np.full(1, x)) for x in (0.0, 1.0))
        return cls(objective.curvature, one - level - objective.curvature / 2, level)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self.curvature / 2 * x + self.slope) * x + self.level

    def times(self, factor: Any) -> "Quadratic":
        return Quadratic(*(factor * part for part in self))


class CostToGo(NamedTuple):
    """A deviation ξ from the quiet mean adds `slope ξ + ½ curvature ξ²`, on average in an interval.

    Attributes:
        total: The expected cost of all users, were there no post.
    """

    total: float
    slope: Table
    curvature: Table


class Quiet:
    """The opinions of a problem in NumPy, without any post.

    Attributes:
        rates: At which a deviation fades. `faded` is their integral from time 0.
        states: The mean at each time. `means` is its average over each interval.
        variances: That of the diffusion at each time, which tends to `stationary`.
    """

    def __init__(self, problem: Problem, feedback: Feedback, times: Times) -> None:
        model: Any = problem.model
        self._lengths = lengths = np.diff(times)[:, None]
        self._z = z = np.maximum((model.decay + feedback.gain) * lengths, _SLOWEST)
        self.rates, self.faded = z / lengths, np.cumsum(z, axis=0) - z
        spent = -np.expm1(-z)
        self._kept, self._share = 1 - spent, spent / z
        rest = (model.decay * model.base - feedback.offset) / self.rates
        self.states = _recur(problem.initial_state, self._kept, spent * rest)
        self._excess = self.states[:-1] - rest
        self.means, self._diffusion = rest + self._excess * self._share, model.noise**2
        self.stationary = self._diffusion / (2 * self.rates)
        self.variances = _recur(0.0, self._kept**2, spent * (2 - spent) * self.stationary)
        self._share_twice = self._share * (1 - spent / 2)

        objective, (gain, offset) = problem.objective, feedback
        state, effort = (
            Quadratic.of_state(problem),
            Quadratic(gain**2, gain * offset, offset**2 / 2),
        )
        self.state = self._cost(state.times(objective.running), state.times(objective.terminal))
        self.control = self._cost(effort.times(objective.price), Quadratic(0.0, 0.0, 0.0))

    def variance_of_cost(self) -> float:
        """What the diffusion alone gives the total cost, by Itô's isometry."""
        slope = self.state.slope + self.control.slope
        curvature = self.state.curvature + self.control.curvature
        variances = (self.variances[1:] + self.variances[:-1]) / 2
        return float(
            np.sum(self._lengths * self._diffusion * (slope**2 + curvature**2 * variances))
        )

    def _cost(self, rate: Quadratic, final: Quadratic) -> CostToGo:
        lengths, z, share, end = self._lengths, self._z, self._share, self.states[-1]
        if not any(np.any(part) for part in (*rate, *final)):
            return CostToGo(0.0, np.zeros((len(z), 1)), np.zeros((len(z), 1)))
        load, scatter = lengths * rate.curvature, self._share_twice - share**2
        nodes = _recur(final.curvature, self._kept**2, load * self._share_twice, backward=True)
        curvature = (load + np.diff(nodes, axis=0)) / (2 * z)
        pull, bent = load * self.means + lengths * rate.slope, load * self._excess * scatter
        last = final.curvature * end + final.slope
        nodes = _recur(last, self._kept, pull * share + bent, backward=True)
        each = lengths * (rate(self.means) + self._diffusion / 2 * curvature)
        total = each.sum() + np.vdot(bent, self._excess) / 2 + final(end).sum()
        return CostToGo(float(total), (pull + np.diff(nodes, axis=0)) / z, curvature)


def _recur(first: Any, kept: Table, added: Table, *, backward: bool = False) -> AtTimes:
    """`y' = kept y + added` across each interval, from the first time or from the last."""
    width = np.broadcast_shapes(np.shape(first), kept.shape[1:], added.shape[1:])
    found, order = np.empty((len(kept) + 1, *width)), slice(None, None, -1 if backward else 1)
    rows = found[order]
    rows[0] = first
    for old, new, keep, add in zip(rows[:-1], rows[1:], kept[order], added[order], strict=True):
        np.multiply(old, keep, out=new)
        new += add
    return found
