"""From a scenario's tables to a `Problem`."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from jsdectrl.errors import InputError
from jsdectrl.io.scenarios.sources import Arguments
from jsdectrl.io.scenarios.tables import Best, First, Settings
from jsdectrl.io.scenarios.values import Population, at_key
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.jump_diffusion import JumpDiffusion
from jsdectrl.model.objectives import Cost, Maximize, Track
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Model
from jsdectrl.model.propagation.process import Propagation

_OBJECTIVES = {"track": Track, "maximize": Maximize, "cost": Cost}


def build_problem(settings: Settings, arguments: Arguments) -> Problem:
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
