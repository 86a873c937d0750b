"""What a plan is expected to gain, beside three simple rules with the same budget and limits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsdectrl.control.nudging.allocation import Allocation
from jsdectrl.control.nudging.limits import DAY
from jsdectrl.control.nudging.rule import draw, probabilities
from jsdectrl.control.nudging.values import Channel
from jsdectrl.learning.history import PerUser
from jsdectrl.learning.trials.estimates import Estimate
from jsdectrl.model.hawkes.kernel import fade

PerChannel = Float[np.ndarray, "channels users"]

# Enough paths to average over the draws of this many users.
_USERS_SIMULATED = 4000


class Delivery(NamedTuple):
    """What a rule sends each user over the plan, in expectation.

    Attributes:
        nudges: Their number.
        worn: Their number, each counted for what wear leaves of it.
        dosed: The same, each times the dose that it met.
    """

    nudges: PerUser
    worn: PerChannel
    dosed: PerChannel


def deliveries(plan: Allocation, channels: list[Channel], rates: PerUser) -> dict[str, Delivery]:
    """Follow the plan and each simple rule. The rules pay nothing for exploring."""

    def fixed(priority: PerUser) -> Delivery:
        return deliver(plan, channels, lambda doses, time: priority, 0.0)

    return {
        "allocation": deliver(plan, channels, plan.priority, plan.explore, plan.values >= 0),
        "random": fixed(np.ones(len(rates))),
        "most_active": fixed(1 + rates),
        "least_active": fixed(1 / (1 + rates)),
    }


def deliver(
    plan: Allocation,
    channels: list[Channel],
    priority: Callable[[PerUser, float], PerUser],
    explore: float,
    allowed: np.ndarray | bool = True,
) -> Delivery:
    """Simulate the rounds of a rule, whose priorities depend on the first channel's doses."""
    limits, calendar, users = plan.limits, plan.calendar, len(plan.ids)
    wears, recoveries = np.array([[c.gain.wear, c.gain.recovery] for c in channels]).T[..., None]
    willing, generator = plan.willing & allowed, np.random.default_rng(plan.seed)
    first = int(calendar.days(np.array([plan.start]))[0]) + 1
    ages = first - calendar.days(plan.sent.times)
    earlier = np.zeros((limits.cap_days, users))
    counted = (ages < limits.cap_days) & (ages > 0) & (plan.sent.users >= 0)
    np.add.at(earlier, ((first - ages[counted]) % limits.cap_days, plan.sent.users[counted]), 1)
    fresh = np.array([plan.doses(plan.sent, plan.start, c.gain.recovery) for c in channels])

    paths = min(-(-_USERS_SIMULATED // users), 20)
    nudges, worn, dosed = np.zeros(users), 0 * fresh, 0 * fresh
    for _ in range(paths):
        counts, doses, now = earlier.copy(), fresh, plan.start
        for day in range(first, first + plan_days(plan)):
            today = counts[day % limits.cap_days]
            today[:] = 0
            for local in limits.rounds_on(day):
                time = calendar.model_time(local)
                doses, now = doses * fade(1 / recoveries, time - now), time
                eligible = willing & (counts.sum(axis=0) < limits.cap)
                budget = limits.round_budget(local, today.sum())
                chance = probabilities(priority(doses[0], time), eligible, budget, explore)
                left = chance * np.exp(-wears * doses)
                nudges, worn, dosed = nudges + chance, worn + left, dosed + left * doses
                nudged = draw(chance, generator)
                today += nudged
                doses = doses + nudged
    return Delivery(nudges / paths, worn / paths, dosed / paths)


def plan_days(plan: Allocation) -> int:
    """The whole days that the plan covers, which start with the first after the log's end."""
    [start, end] = plan.calendar.local(np.array([plan.start, plan.end]))
    return round(end / DAY) - int(start // DAY) - 1


def worth(channels: list[Channel], delivery: Delivery, rival: Delivery | None = None) -> Estimate:
    """The worth of a delivery, or its lead over a rival's, with the doubt about the response.

    The errors of the mean size, of the wear, of the population's parameters and of each user's own
    size are taken as independent, and carried through to first order.
    """
    worn, dosed = delivery.worn, delivery.dosed
    if rival is not None:
        worn, dosed = worn - rival.worn, dosed - rival.dosed
    mean = variance = 0.0
    for (gain, reach, relative_error), counts, doses in zip(channels, worn, dosed, strict=True):
        weights = reach * counts
        total = weights @ gain.users
        # The trial fixes the size at its own mean dose, so wear matters by the distance from that.
        beyond = (reach * doses) @ gain.users - gain.trial_dose * total
        wear_error = gain.measured_wear.stderr if gain.measured_wear else 0.0
        # The trial's mean is counted in the first error, so this one is of the departure from it.
        apart = weights - gain.trial_weights * total / (gain.trial_weights @ gain.users)
        mean += total
        variance += (total * relative_error) ** 2 + (beyond * wear_error) ** 2
        variance += np.sum((gain.shared_errors @ weights) ** 2) + np.sum((apart * gain.stderr) ** 2)
    return Estimate(float(mean), float(np.sqrt(variance)), channels[0].gain.mean.users)
