"""One case of a scenario: its settings, and the problem and the policies that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, PRNGKeyArray

from jsdectrl.control.campaigns.budget import meet_budget
from jsdectrl.control.campaigns.selection import choose_users
from jsdectrl.control.policies.foresight import check_foreseeable, foresee
from jsdectrl.control.policies.replanning import replan
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.descent import train
from jsdectrl.control.training.neural_policy import NeuralPolicy
from jsdectrl.errors import InputError
from jsdectrl.io.scenarios.sources import Arguments, Sources, own_faults
from jsdectrl.io.scenarios.tables import Best, First, Settings
from jsdectrl.io.scenarios.values import Population, at_key
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.jump_diffusion import JumpDiffusion
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import Cost, Maximize, Track
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.policy import Policy, as_policy
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Model
from jsdectrl.model.propagation.process import Propagation
from jsdectrl.progress import Progress, silent

_OBJECTIVES = {"track": Track, "maximize": Maximize, "cost": Cost}


@dataclass(frozen=True)
class Case:
    """One problem of a scenario.

    Attributes:
        name: The file, and the values that set this case apart.
        swept: Those values, by key.
        settings: The file's tables, with those values in place.
    """

    name: str
    swept: Mapping[str, Any]
    settings: Settings
    sources: Sources

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The users' ids, if they come from an edge file."""
        ids = self._networks()[0].ids
        return None if ids is None else tuple(ids)

    @property
    def key(self) -> PRNGKeyArray:
        """The seed, for JAX."""
        return jax.random.key(self.settings.seed)

    @property
    def is_direct(self) -> bool:
        """Whether `draft` is the whole problem."""
        table = self.settings.problem
        return table.budget is None and not isinstance(table.controlled, Best)

    def draft(self) -> Problem:
        """The problem, checked, before its best users are chosen and its budget is met."""
        with at_key(self.name), own_faults():
            arguments = Arguments(self.sources, *self._networks(), self.settings.parameters)
            return _build_problem(self.settings, arguments)

    def problem(self, progress: Progress = silent) -> Problem:
        """The problem. This runs any Python file that the scenario names."""
        problem, table = self.draft(), self.settings.problem

        def within_budget(problem: Problem) -> Problem:
            if table.budget is None:
                return problem
            with at_key(f"{self.name}: problem.budget"):
                return meet_budget(problem, table.budget, key=self.key, progress=progress)

        if isinstance(table.controlled, Best):
            # Who is best depends on the price, and the price on who is controlled.
            priced = within_budget(problem)
            with at_key(f"{self.name}: problem.controlled"):
                chosen = choose_users(priced, table.controlled.best, progress=progress)
            parts = priced.model, priced.objective, priced.x0, priced.horizon
            problem = Problem(*parts, chosen, bounds=priced.bounds)
        return within_budget(problem)

    def check_policies(self, problem: Problem) -> None:
        """Refuse, before any work, a policy that the problem cannot have."""
        if "foresight" in self.settings.run.policies:
            with at_key(f"{self.name}: run.policies"):
                check_foreseeable(problem)

    def policies(self, problem: Problem, progress: Progress = silent) -> dict[str, Policy | str]:
        """What `compare` takes: the policies that it cannot build itself, and the others' names."""
        run, start = self.settings.run, None if self.settings.beyond_hjb else "hjb"

        def trained(policy: Policy) -> Policy:
            options = {"iterations": run.iterations, "steps": run.steps, "progress": progress}
            return as_policy(
                train(problem, policy, key=self.key, warm_start=start, **options).policy
            )

        makers = {
            "replan": lambda: replan(problem, run.plans),
            "foresight": lambda: foresee(problem),
            "linear": lambda: trained(AffinePolicy(problem)),
            "neural": lambda: trained(NeuralPolicy(problem, key=self.key)),
        }
        return {name: makers[name]() if name in makers else name for name in run.policies}

    def _networks(self) -> tuple[Population, dict[str, Network]]:
        settings = self.settings
        return self.sources.networks(
            tuple(settings.networks.items()), settings.users, settings.seed
        )


def _build_problem(settings: Settings, arguments: Arguments) -> Problem:
    """The problem as far as it takes no solving: a budget is not yet met, nor the best chosen."""
    model, table = _build_model(settings, arguments), settings.problem
    name = settings.only_one(*_OBJECTIVES)
    given = {"rho": 1.0} | arguments.of(name, getattr(settings, name))
    with at_key(f"[{name}]"):
        objective = _OBJECTIVES[name](**given)
    if arguments.unused:
        raise InputError(
            f"parameters.{min(arguments.unused)}: No function takes it. Remove it, or add it to a "
            "function's arguments, after a *."
        )
    x0 = arguments.argument("problem.x0", table.x0)
    controlled = _user_mask("problem.controlled", table.controlled, arguments.population)
    bounds: Any = table.bounds and [
        arguments.argument(f"problem.bounds[{side}]", bound)
        for side, bound in enumerate(table.bounds)
    ]
    with at_key("[problem]"):
        return Problem(model, objective, x0, table.horizon, controlled, bounds=bounds)


def _build_model(settings: Settings, arguments: Arguments) -> Model:
    users = arguments.population.size

    def built(kind: type, name: str, but: str = "", **others: Any) -> Any:
        given = others | arguments.of(name, getattr(settings, name), but=but)
        with at_key(f"[{name}]"):
            return kind(**given)

    if settings.propagation:
        return built(Propagation, "propagation")
    if settings.jump_diffusion:
        return built(JumpDiffusion, "jump_diffusion", users=users)
    model = built(Hawkes, "activity", excitation=sp.csr_array((users, users)))
    with at_key("[activity]"):
        model.check(settings.problem.horizon)
    if settings.opinion:
        model = built(
            Opinion, "opinion", "content", activity=model, content=settings.opinion.content
        )
    if settings.growing:
        present = _user_mask("growing.present", settings.growing.present, arguments.population)
        given = {
            "horizon": settings.problem.horizon,
            "present": False if present is None else present,
        }
        model = built(Growing, "growing", "present", model=model, **given)
    return model


def _user_mask(key: str, given: Any, population: Population) -> Bool[np.ndarray, " users"] | None:
    if given is None:
        return None
    mask, users = np.zeros(population.size, bool), population.size
    with at_key(key):
        if isinstance(given, list):
            mask[population.places(given)] = True
            return mask
        ((_, count),) = given
        if count > users:
            raise InputError(f"It asks for {count:,} of {users:,} users. Ask for fewer.")
    if isinstance(given, Best):
        return None
    order = (
        np.arange(users)
        if isinstance(given, First)
        else population.generator(key).permutation(users)
    )
    mask[order[:count]] = True
    return mask
