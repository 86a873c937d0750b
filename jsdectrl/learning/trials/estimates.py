"""Estimates with errors that are clustered by user."""

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import scipy
import scipy.sparse as sp
from jaxtyping import Float, Int

from jsdectrl.learning.trials.decisions import ASSUMED_RANDOM

MODEL_LEVEL, TRIAL_LEVEL = 0.9, 0.95


class Interval(TypedDict):
    """An estimate and the ends of its interval. `assumes` is there only if something was."""

    mean: float
    low: float
    high: float
    assumes: NotRequired[str]


class Estimate(NamedTuple):
    """A mean, its standard error, and the number of users that the error rests on."""

    mean: float
    stderr: float
    users: int

    def margin(self, level: float) -> float:
        """Half the width of Student's interval."""
        return float(scipy.special.stdtrit(max(self.users - 1, 1), (1 + level) / 2)) * self.stderr

    def interval(self, level: float = MODEL_LEVEL, *, assumed: bool = False) -> Interval:
        """Student's interval, marked if randomness was assumed."""
        margin = self.margin(level)
        return marked(self.mean, self.mean - margin, self.mean + margin, assumed=assumed)

    def scaled(self, factor: float) -> "Estimate":
        """The estimate of a multiple."""
        return Estimate(float(self.mean * factor), float(self.stderr * abs(factor)), self.users)

    @property
    def differs_from_zero(self) -> bool:
        """At the 95% level, as trials judge it."""
        return abs(self.mean) > self.margin(TRIAL_LEVEL)


def marked(mean: float, low: float, high: float, *, assumed: bool = False) -> Interval:
    """An interval that says so if it rests on the nudges having been random."""
    interval = Interval(mean=float(mean), low=float(low), high=float(high))
    if assumed:
        interval["assumes"] = ASSUMED_RANDOM
    return interval


def by_user(users: Int[np.ndarray, " rows"]) -> sp.csr_array:
    """The matrix that sums rows over each of the users who have any."""
    _, clusters = np.unique(users, return_inverse=True)
    return sp.csr_array((np.ones(len(users)), (clusters, np.arange(len(users)))))


def with_each_left_out(sums: Float[np.ndarray, "users ..."]) -> Float[np.ndarray, "1+users ..."]:
    """The total of the users' sums, and then the totals without each user in turn."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def jackknife(values: Float[np.ndarray, " 1+users"]) -> Estimate:
    """From a statistic of all users, followed by its values with each user left out.

    The delete-one-cluster jackknife stays honest where a few users make most of the posts.
    """
    users = len(values) - 1
    variance = (users - 1) * np.var(values[1:]) if np.isfinite(values).all() else np.inf
    return Estimate(float(values[0]), float(np.sqrt(variance)), users)


def ratio_of_sums(
    above: Float[np.ndarray, " users"], below: Float[np.ndarray, " users"]
) -> Estimate:
    """The ratio of two sums over users."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return jackknife(with_each_left_out(above) / with_each_left_out(below))
