"""The rates at which a log's network gains users and links, by maximum likelihood."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from jsdectrl.errors import InputError
from jsdectrl.learning.fitted import Fitted
from jsdectrl.model.checks import check_choice
from jsdectrl.model.events import Events
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.log import Log
from jsdectrl.model.problem import Problem, check_problem
from jsdectrl.model.process import Description

PerUser = Float[np.ndarray, " users"]
Pairs = tuple[Int[np.ndarray, " links"], Int[np.ndarray, " links"]]


def grow(
    problem: Problem,
    source: Fitted | Log,
    kind: Literal["births", "links"],
    *,
    start: float | None = None,
) -> Problem:
    """The same problem on a network that grows as the log's did.

    A user is born at its first post, so those who have not posted are the unborn. A link is made
    when one user first addresses another, and lets the one addressed affect the other by the mean
    weight that the model gives such pairs. Each rate is `arrivals / time at risk` over the log.

    Args:
        problem: One of an `Opinion`, a `Hawkes` or a `Growing`, over the log's users.
        source: A fit, or the log itself.
        kind: Node birth, or link creation between any two users. Call twice for both.
        start: For births, an earlier time of the log to replay from, with the fit's state then in
            place of x0. By default the problem starts at the window's end.
    """
    check_problem(problem)
    check_choice("kind", kind, ("births", "links"))
    if not isinstance(source, Fitted | Log) or source.events.population != problem.users:
        raise InputError(f"source must be the fit or the log of the {problem.users:,} users.")
    parts, x0 = problem.model.describe(), problem.x0
    if (model := parts.guided) is None:
        name = type(problem.model).__name__
        raise InputError(f"Only an Opinion or a Hawkes can grow, not a {name}.")
    given = {} if parts.growth is None else parts.growth.arguments()
    if start is not None:
        if kind != "births" or not isinstance(source, Fitted):
            raise InputError("start replays the births of a fit. Pass a fit, or leave start out.")
        intensity: Any = source.intensity_at(start)
        x0 = intensity if parts.opinion is None else source.opinion_at(start)
        model = model.observed(np.asarray(intensity, problem.x0.dtype))  # pyright: ignore
    if kind == "births":
        given |= _birth_arguments(source.events, start)
    else:
        given |= _link_arguments(source, parts) | {"horizon": problem.horizon}
    given["model"] = model
    grown = Growing(**given)
    return Problem(
        grown, problem.objective, x0, problem.horizon, problem.controlled, bounds=problem.bounds
    )


def birth_times(events: Events) -> PerUser:
    """Each user's first post, or infinity."""
    times = np.full(events.population, np.inf)
    np.minimum.at(times, events.users, events.times)
    return times


def birth_rate(events: Events) -> float:
    """Births over the total time that users spent unborn. Who posts at the start was there."""
    times = birth_times(events)
    at_risk = np.sum(np.minimum(times, events.horizon) - events.start)
    return float(np.sum(np.isfinite(times) & (times > events.start)) / at_risk) if at_risk else 0.0


def link_rates(events: Events, addressees: Int[np.ndarray, " events"]) -> tuple[PerUser, Pairs]:
    """For each user, the links it made over the time that its missing links were at risk."""
    users = events.population
    addressed = np.flatnonzero((addressees >= 0) & (addressees != events.users))
    codes = events.users[addressed].astype(np.int64) * users + addressees[addressed]
    codes, first = np.unique(codes, return_index=True)
    makers, spared = codes // users, events.horizon - events.times[addressed[first]]
    at_risk = (users - 1) * (events.horizon - events.start) - np.bincount(makers, spared, users)
    made = np.bincount(makers, minlength=users)
    return made / np.where(at_risk > 0, at_risk, np.inf), (makers, codes % users)


def _birth_arguments(events: Events, start: float | None) -> dict[str, Any]:
    present = birth_times(events) <= (events.horizon if start is None else start)
    if present.all():
        raise InputError(
            "Every user has posted by the time that the problem starts, so nobody is left to be "
            "born. Replay from an earlier start, or list the future users in the network."
        )
    return {"birth_rate": birth_rate(events), "present": present}


def _link_arguments(source: Fitted | Log, parts: Description) -> dict[str, Any]:
    addressees = np.full(len(source.events), -1) if source.addressees is None else source.addressees
    rates, pairs = link_rates(source.events, addressees)
    if not len(pairs[0]):
        raise InputError(
            "No post in the log addresses another user, so it shows no link being made. Name the "
            "column of addressees when reading it."
        )

    def mean_weight(network: Any) -> float:
        return float(network.to_scipy()[pairs].mean())

    found = {"link_rate": rates, "link_weight": mean_weight(parts.network)}
    if parts.opinion is None:
        return found
    return found | {"link_excitation": mean_weight(parts.opinion.activity.excitation)}
