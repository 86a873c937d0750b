"""The table of a controller's saved state.

Its keys are the file format. Rename an attribute freely and mend its place here, but never rename
or remove a key. A new key needs to be `optional`, as earlier files lack it.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from jsdectrl.control.live.receding_horizon import RecedingHorizon
from jsdectrl.control.policies.linear import LinearPolicy, ScaleFeedback
from jsdectrl.model.checks import as_floats


class Entry(NamedTuple):
    """One array of the state.

    Attributes:
        place: Its path of attributes in a `RecedingHorizon`. If that meets None, it is not saved.
        optional: Whether a state may lack it. It then keeps the value that it has at the start.
    """

    place: str
    optional: bool = False


STATE = {
    "time": Entry("tracker.time"),
    "present": Entry("tracker.present"),
    "activity_level": Entry("tracker.activity.level"),
    "activity_fresh": Entry("tracker.activity.pending"),
    "activity_push": Entry("tracker.activity.control"),
    "activity_clock": Entry("tracker.activity.clock"),
    "activity_floor": Entry("tracker.activity.floor", optional=True),
    "activity_shared": Entry("tracker.activity.shared", optional=True),
    "opinion_base": Entry("tracker.opinions.belief.base"),
    "opinion_own": Entry("tracker.opinions.belief.deviation"),
    "opinion_variance": Entry("tracker.opinions.belief.variance"),
    "opinion_leverage": Entry("tracker.opinions.belief.leverage"),
    "opinion_base_variance": Entry("tracker.opinions.belief.base_variance"),
    "sitting": Entry("tracker.opinions.belief.sitting", optional=True),
    "sitting_variance": Entry("tracker.opinions.belief.sitting_variance", optional=True),
    "sitting_leverage": Entry("tracker.opinions.belief.sitting_leverage", optional=True),
    "sitting_covariance": Entry("tracker.opinions.belief.covariance", optional=True),
    "opinion_received": Entry("tracker.opinions.received", optional=True),
    "opinion_clock": Entry("tracker.opinions.clock"),
    "influence_level": Entry("tracker.opinions.influence.level"),
    "influence_fresh": Entry("tracker.opinions.influence.pending"),
    "influence_push": Entry("tracker.opinions.influence.control"),
    "influence_clock": Entry("tracker.opinions.influence.clock"),
    "planned_state": Entry("planned.state"),
    "planned_intensity": Entry("planned.intensity"),
    "planned_base": Entry("planned.base"),
    "planned_present": Entry("planned.present"),
    "planned_excitation": Entry("planned.excitation", optional=True),
    "policy_times": Entry("policy.times"),
    "policy_gain": Entry("policy.gain"),
    "policy_offset": Entry("policy.offset"),
    "decisions": Entry("decisions"),
    "planned_at": Entry("planned_at"),
    "posts": Entry("posts", optional=True),
    "replans": Entry("replans", optional=True),
    "failed_replans": Entry("failed_replans", optional=True),
}
EACH_SCALE = {
    "scale{}_level": "level",
    "scale{}_fresh": "pending",
    "scale{}_clock": "clock",
    "scale{}_shared": "shared",
}
"""The keys of each further time scale, from 1, with their attributes in its `ShotNoise`."""
EACH_FEEDBACK = {"policy_scale{}_gain": "gain", "policy_scale{}_mean": "mean"}
"""The same of each `ScaleFeedback` of the policy."""


def saved_state(loop: RecedingHorizon) -> dict[str, np.ndarray]:
    """A copy of every array that the table names."""
    return {key: np.array(getattr(owner, name)) for key, owner, name in _places(loop)}


def saved_policy(state: Mapping[str, np.ndarray]) -> LinearPolicy:
    """The policy that a state holds."""
    scales: list[ScaleFeedback] = []
    while (keys := [key.format(len(scales) + 1) for key in EACH_FEEDBACK])[0] in state:
        scales.append(ScaleFeedback(*(as_floats(state[key]) for key in keys)))
    times, gain, offset = (as_floats(state[f"policy_{key}"]) for key in ("times", "gain", "offset"))
    return LinearPolicy(times, gain, offset, scales=tuple(scales) or None)


def restore(loop: RecedingHorizon, state: Mapping[str, np.ndarray]) -> None:
    """Fill in a loop that stands at the start, and that already has the saved policy."""
    for key, owner, name in _places(loop):
        if key.startswith("policy_") or (key not in state and key in STATE and STATE[key].optional):
            continue
        old = getattr(owner, name)
        if isinstance(old, np.ndarray):
            old[...] = np.reshape(state[key], old.shape)
        else:
            setattr(owner, name, type(old)(state[key]))


def _places(loop: RecedingHorizon) -> Iterator[tuple[str, object, str]]:
    """Each key that this loop has, with the object that holds it and the attribute's name."""
    for key, entry in STATE.items():
        *path, name = entry.place.split(".")
        owner = loop
        for step in path:
            owner = None if owner is None else getattr(owner, step)
        if owner is not None and getattr(owner, name) is not None:
            yield key, owner, name
    for table, owners in (EACH_SCALE, loop.tracker.further), (EACH_FEEDBACK, loop.policy.scales):
        for (number, owner), (key, name) in product(enumerate(owners or (), 1), table.items()):
            if getattr(owner, name) is not None:
                yield key.format(number), owner, name
