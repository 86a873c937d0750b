"""Several policies in many problems of one form, through one compiled rollout."""

from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jsdectrl.errors import Status, naming
from jsdectrl.model.policy import Policy, is_idle
from jsdectrl.model.problem import Problem
from jsdectrl.numerics.host import placed, to_host
from jsdectrl.simulation.batches import run_paths
from jsdectrl.simulation.outcome import Outcome, Recording
from jsdectrl.simulation.resolution import Resolution, refined
from jsdectrl.simulation.result import Simulation, with_rare_events, with_step_error

_BY_PATH = "running_state_cost", "running_control_cost", "terminal_cost", "floored"


class OnGrid:
    """Simulates some policies on common random numbers, with the steps that the hardest needs.

    Args:
        problem: The form of all problems, and the one on which the steps are judged.
        policies: By name.
        resolution: The first guess at the steps.
        width: The paths in one call. Any number of paths then shares the compiled code.
        watched: The users to record.
        judged: How many of the policies, from the first, the steps have to suit.
    """

    shares_noise, exact = True, False
    recorded_paths = 8

    def __init__(
        self,
        problem: Problem,
        policies: Mapping[str, Policy],
        resolution: Resolution,
        width: int,
        watched: Int[np.ndarray, " watched"] | None = None,
        judged: int | None = None,
    ) -> None:
        self._problem, self.width, self.watched, self.steps = (
            problem,
            width,
            watched,
            resolution.steps,
        )
        # No control is a linear policy with no user in reach, which spares compiling it.
        stand_in = next((p for p in policies.values() if p.linear and not is_idle(p)), None)
        self._policies = {
            name: (stand_in or policy, False) if is_idle(policy) else (policy, True)
            for name, policy in policies.items()
        }
        self._resolutions: dict[str, Resolution] = {}
        for _ in range(2):  # The second time, for the errors on steps that a later policy refined.
            for name, (policy, reach) in list(self._policies.items())[:judged]:
                known = self._resolutions.get(name)
                if known is None or int(known.refinement) != int(resolution.refinement):
                    with naming(name):
                        resolution = refined(_in_reach(problem, reach), policy, resolution)
                    self._resolutions[name] = resolution
        self.resolution = resolution._replace(error=0.0, expected=(np.nan, np.nan))

    def beside(self, policies: Mapping[str, Policy]) -> Self:
        """The same for like policies, of which the first is the hardest."""
        return type(self)(self._problem, policies, self.resolution, self.width, self.watched, 1)

    def unrecorded(self, width: int) -> Self:
        """The same with no recording and another width, for which it compiles anew."""
        found = copy(self)
        found.width, found.watched = width, None
        return found

    def run(
        self, problem: Problem, key: PRNGKeyArray, paths: int, *, detailed: bool = False
    ) -> dict[str, Outcome]:
        """Each policy's outcome. A detailed one has a recording."""
        found = {}
        for name, (policy, reach) in self._policies.items():
            with naming(name):
                found[name] = self._outcome(
                    name, _in_reach(problem, reach), policy, key, paths, detailed
                )
        return found

    def _outcome(
        self,
        name: str,
        problem: Problem,
        policy: Policy,
        key: PRNGKeyArray,
        paths: int,
        detailed: bool,
    ) -> Outcome:
        recorded, parts, recording = (
            None if self.watched is None else placed(self.watched),
            [],
            None,
        )
        for first in range(0, paths, self.width):
            part: Any = run_paths(
                problem, policy, key, self.width, self.resolution, recorded, first=first
            )
            if detailed and not first:
                few = min(self.recorded_paths, paths)
                tables = (np.asarray(table)[:few] for table in (part.states, part.controls))
                recording = Recording(*to_host((part.times, part.durations)), *tables)
            parts.append([np.asarray(getattr(part, field), np.float64) for field in _BY_PATH])
        joined: Any = [np.concatenate(pieces)[:paths] for pieces in zip(*parts, strict=True)]
        resolution: Any = to_host(self._resolutions.get(name, self.resolution))
        whole = Simulation(*[np.zeros(0)] * 2, *joined, None, None, None)  # pyright: ignore
        with np.errstate(all="ignore"):
            whole = with_step_error(whole, resolution.error, resolution.given)
            whole: Any = with_rare_events(whole, *resolution.expected)
        if whole.status == Status.DIVERGED:
            whole.check()
        facts = float(whole.step_error), int(whole.status), float(whole.floored.mean())
        return Outcome(whole.state_cost, whole.control_cost, *facts, recording=recording)


def _in_reach(problem: Problem, reach: bool) -> Problem:
    mask = np.ones(problem.users, bool) if problem.controlled is None else problem.controlled
    return eqx.tree_at(
        lambda old: old.controlled,
        problem,
        jax.device_put(np.asarray(mask) & reach),
        is_leaf=lambda leaf: leaf is None,
    )
