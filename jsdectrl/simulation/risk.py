"""Measures of a cost's risk, each as the mean of a function of the paths' costs."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jsdectrl.errors import InputError
from jsdectrl.model.checks import Numbers, as_scalar, concrete

Costs = Float[Array, " paths"]


class Risk(eqx.Module):
    """What to make least, in place of the mean cost."""

    @abc.abstractmethod
    def __call__(self, costs: Costs) -> Costs:
        """One term for each path, whose mean is the measure."""


class MeanVariance(Risk):
    """The mean cost plus a weight times its variance.

    Args:
        weight: Its unit is one over the cost's.
    """

    weight: Float[Array, ""]

    def __init__(self, weight: Numbers) -> None:
        self.weight = as_scalar("weight", weight, "not negative")

    def __call__(self, costs: Costs) -> Costs:
        squares = (costs - jax.lax.stop_gradient(costs.mean())) ** 2
        return costs + self.weight * squares * (len(costs) / (len(costs) - 1))


class CVaR(Risk):
    """The mean cost of the worst paths, in the form of Rockafellar and Uryasev (2000).

    Args:
        level: The share of the paths that is left out. With 0.9 it is the mean of the worst tenth.
    """

    level: Float[Array, ""]

    def __init__(self, level: Numbers = 0.9) -> None:
        self.level = as_scalar("level", level, "not negative")
        if (seen := concrete(self.level)) is not None and seen >= 1:
            raise InputError(f"level is {seen:g}. Give a share below 1, such as 0.9.")

    def __call__(self, costs: Costs) -> Costs:
        fixed, level = jax.lax.stop_gradient((costs, self.level))
        threshold = jnp.quantile(fixed, level)
        # Paths that tie at the threshold share what is left of the tail.
        above, tied = fixed > threshold, fixed == threshold
        share = above + tied * (1 - level - above.mean()) / jnp.maximum(tied.mean(), 1e-30)
        return threshold + share * (costs - threshold) / (1 - self.level)


def check_risk(risk: object, paths: int) -> None:
    """Refuse what is no `Risk`, and too few paths to estimate one."""
    if risk is None:
        return
    if not isinstance(risk, Risk):
        raise InputError(f"risk must be MeanVariance(weight) or CVaR(level), not {risk!r:.60}.")
    level = concrete(risk.level) if isinstance(risk, CVaR) else 0.0
    if level is not None and paths * (1 - level) < 1.999:
        raise InputError(f"This risk needs {2 / (1 - level):.0f} paths or more, not {paths}.")
