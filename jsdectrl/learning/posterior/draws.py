"""Whole worlds drawn from a fit's posterior, and what follows from them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.forecasting.counts import TAIL, level_factors
from jsdectrl.learning.forecasting.prediction import Prediction
from jsdectrl.learning.posterior.activity import ActivityPosterior
from jsdectrl.learning.posterior.opinion import OpinionPosterior
from jsdectrl.model.checks import as_count, as_floats, as_key
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.policy import PolicyLike, as_policy
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.numerics.host import to_host
from jsdectrl.progress import Progress
from jsdectrl.simulation.ensemble import faster_method, path_costs
from jsdectrl.simulation.resolution import Steps
from jsdectrl.simulation.simulate import first_plan

LEAST_DRAWS = 19
"""The fewest whose range is a 90% interval."""


class Draw(NamedTuple):
    """One world that could have made the log, with the log's end as its time 0.

    Attributes:
        activity: The process of the posts. It holds the present excitation and the drift to come.
        opinion: The opinion model, or None.
        opinions: Each user's present opinion, or None.
    """

    activity: Hawkes
    opinion: Opinion | None
    opinions: Float[Array, " users"] | None


class Intervals(NamedTuple):
    """Means, and the ends of their 90% intervals."""

    mean: Float[np.ndarray, " *shape"]
    low: Float[np.ndarray, " *shape"]
    high: Float[np.ndarray, " *shape"]

    @classmethod
    def of(cls, draws: Float[ArrayLike, "draws *shape"]) -> "Intervals":
        """From draws along the first axis. A further draw falls inside 9 times in 10."""
        values = np.asarray(draws, np.float64)
        ends = np.quantile(values, [TAIL, 1 - TAIL], axis=0, method="weibull")
        return cls(values.mean(axis=0), *ends)


@dataclass(frozen=True, eq=False)
class Posterior:
    """What `Forecast.draw` returns. Iterating over it gives each `Draw`.

    Attributes:
        draws: The worlds.
        centre: The fit itself, in the same form.
    """

    draws: tuple[Draw, ...] = field(repr=False)
    centre: Draw = field(repr=False)

    def __len__(self) -> int:
        return len(self.draws)

    def __iter__(self) -> Iterator[Draw]:
        return iter(self.draws)

    def interval(self, quantity: Callable[[Draw], ArrayLike]) -> Intervals:
        """The mean and the 90% interval of a number or an array, such as `draw.opinion.base`."""
        return Intervals.of(np.array([quantity(draw) for draw in self.draws]))

    def costs(
        self,
        problem: Problem,
        policies: Mapping[str, PolicyLike],
        *,
        key: PRNGKeyArray,
        paths: int = 32,
        steps: Steps = None,
        fitted_costs: Mapping[str, float] | None = None,
    ) -> dict[str, Float[np.ndarray, " draws"]]:
        """Each policy's expected cost per user in each world, on common random numbers.

        Where posts are rare and the policies allow it, paths are drawn post by post, with no grid.

        Args:
            problem: One from `Fitted.problem`. Each draw replaces its model and its x0.
            policies: By name. None is no control.
            key: The noise.
            paths: The paths in each world.
            steps: As in `simulate`. Giving them asks for the grid.
            fitted_costs: Each policy's cost per user in the fitted model, from many more paths. As
                a control variate, it removes the Monte Carlo error that the worlds share.
        """
        check_problem(problem)
        key, paths = as_key(key), as_count("paths", paths)
        given = {name: as_policy(policy, problem.users) for name, policy in policies.items()}
        method = faster_method(problem, given)[0] if steps is None else "grid"
        worlds, plan, found = self.problems(problem), first_plan(problem, method, steps), {}
        for name, costs in path_costs(worlds, given, key, paths, plan).items():
            costs = costs.mean(axis=1) / problem.users
            shift = fitted_costs[name] - costs[0] if fitted_costs and method == "grid" else 0
            found[name] = costs[1:] + shift
        return found

    def problems(self, problem: Problem) -> list[Problem]:
        """One from `Fitted.problem`, with the model and the x0 of the centre and of each draw."""
        return [_in_world(problem, draw) for draw in (self.centre, *self.draws)]


def draw_posterior(
    fitted: Fitted,
    predicted: Callable[[], Prediction],
    count: int,
    key: PRNGKeyArray,
    opinions: bool,
    progress: Progress,
) -> Posterior:
    """Draw the parameters and the present state, and last the drift that the prediction allows."""
    count = as_count("count", count, LEAST_DRAWS)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    progress("Drawing models", 0, count)
    activities, model = ActivityPosterior(fitted), fitted.opinion if opinions else None
    posterior = model and OpinionPosterior(fitted, model)
    hypers = posterior.hyperparameters(rng, count) if posterior else [None] * count
    drawn = []
    for hyper, parts in zip(hypers, activities.parameters(rng, count), strict=True):
        progress("Drawing models", len(drawn), count)
        drawn.append((parts, posterior and hyper and posterior.draw(rng, hyper)))

    prediction, found = predicted(), []
    # Stratified, so that a few draws reach the drift's tails.
    chances = rng.permutation(np.arange(1, count + 1)) / (count + 1)
    levels = prediction.level * level_factors(prediction.total.spread, chances)
    spread = prediction.opinion.spread if prediction.opinion else 0.0
    for level, (parts, finish) in zip(levels, drawn, strict=True):
        activity = activities.at_level(rng, parts, level, prediction.user_variance)
        opinion, present = None, None
        if finish:
            opinion, present = finish(activity, spread * rng.standard_normal())
        found.append(Draw(activity, opinion, None if present is None else as_floats(present)))
    if model is None or posterior is None:
        return Posterior(tuple(found), Draw(activities.centre(), None, None))
    parts = model.base, model.influence, model.decay, model.noise
    model = Opinion(activities.centre(), *parts, sitting=model.sitting)
    centre = Draw(model.activity, model, as_floats(posterior.fitted_opinions()))
    return Posterior(tuple(found), centre)


def _in_world(problem: Problem, draw: Draw) -> Problem:
    parts, activity = problem.model.describe(), draw.activity
    of_opinions = parts.opinion is not None
    if parts.guided is None or problem.users != activity.users or (of_opinions and not draw[1]):
        raise InputError(
            "The problem is not one of this fit, or its opinions were not drawn. Build it with "
            "fitted.problem(objective, horizon)."
        )
    hosted = to_host(activity)
    intensity = as_floats(hosted.rest(0.0) + hosted.initial_excess(0.0))
    # In the problem's own shapes, so that its compiled code serves.
    if parts.activity is not None and getattr(parts.activity.initial, "ndim", 0) == 1:
        activity = activity.starting_at(intensity)
    world = activity, intensity
    if of_opinions:
        world = eqx.tree_at(lambda model: model.activity, draw.opinion, activity), draw.opinions
    return eqx.tree_at(lambda old: (old.model.describe().guided, old.x0), problem, world)
