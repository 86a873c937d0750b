"""The format of a scenario. A table is a Python class, and its keys are that class's arguments."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from jsdectrl.baselines.registry import NAMES
from jsdectrl.io.scenarios.networks import NetworkTable
from jsdectrl.io.scenarios.sources import Python
from jsdectrl.io.scenarios.values import (
    FIXED_FORMS,
    Count,
    NotNegative,
    PerUser,
    Positive,
    Table,
    Varying,
    one_of,
    suggest,
)

POLICIES = *NAMES, "replan", "foresight", "linear", "neural"
_FOR_ANY_PROBLEM = "linear", "neural", "cross_entropy", "finite_difference", "idle"


class First(Table):
    first: Annotated[int, Field(ge=0)]


class Random(Table):
    random: Annotated[int, Field(ge=0)]


class Best(Table):
    best: Count


_ID = one_of("Give a user's id, as text or a whole number.", number=int, text=str)
_SOME = "Give one of: a list of users, { first = k }, { random = k }"
_OWN = 'Give a number, a value for each user, a network\'s name or { python = "model.py:name" }.'
Users: TypeAlias = one_of(f"{_SOME}.", First, Random, list=list[_ID])  # pyright: ignore
Chosen: TypeAlias = one_of(f"{_SOME}, {{ best = k }}.", First, Random, Best, list=list[_ID])  # pyright: ignore
Part: TypeAlias = one_of(_OWN, Python, *FIXED_FORMS, number=float, list=list[float], text=str)  # pyright: ignore
Links: TypeAlias = one_of("Give a number or a network's name.", number=float, text=str)  # pyright: ignore
Bound: TypeAlias = one_of(  # pyright: ignore
    "Give a number, inf, -inf or a value for each user.",
    *FIXED_FORMS,
    number=Annotated[float, Field(allow_inf_nan=True)],
    list=list[float],
)


class ActivityTable(Table):
    base: Varying
    excitation: str | None = None
    decay: Positive | None = None
    initial: PerUser | None = None


class OpinionTable(Table):
    base: Varying
    influence: str
    decay: Positive | None = None
    noise: PerUser | None = None
    content: Literal["opinion", "count"] = "opinion"


class GrowingTable(Table):
    birth_rate: PerUser | None = None
    present: Users | None = None
    link_rate: PerUser | None = None
    link_weight: Links | None = None
    link_excitation: NotNegative | None = None


class PropagationTable(Table):
    rates: str
    base: PerUser | None = None


class JumpDiffusionTable(Table):
    drift: Part | None = None
    diffusion: Part | None = None
    jump: Part | None = None
    intensity: Part | None = None
    rate: NotNegative | None = None


class _ObjectiveTable(Table):
    rho: Positive | None = None
    running: NotNegative | None = None
    terminal: NotNegative | None = None


class MaximizeTable(_ObjectiveTable):
    weights: PerUser | None = None
    control_weights: PerUser | None = None


class TrackTable(MaximizeTable):
    target: Varying


class CostTable(_ObjectiveTable):
    state: Python
    control: Python | None = None
    final: Python | None = None


class ProblemTable(Table):
    x0: PerUser
    horizon: Positive
    controlled: Chosen | None = None
    bounds: Annotated[list[Bound], Field(min_length=2, max_length=2)] | None = None
    budget: Positive | None = None


class RunTable(Table):
    policies: list[str] = Field(default=["hjb"], min_length=1, validate_default=True)
    paths: Annotated[int, Field(ge=2)] = 256
    steps: Count | None = None
    plans: Count = 10
    iterations: Count = 1000

    @field_validator("policies")
    @classmethod
    def _are_known(cls, names: list[str]) -> list[str]:
        for name in names:
            if name not in POLICIES:
                raise ValueError(f"There is no policy {name!r}. {suggest(name, POLICIES)}")
        return list(dict.fromkeys([*sorted(names, key=lambda name: name == "idle"), "idle"]))


class Settings(Table):
    """One case: a whole file, with one value at each key that it sweeps."""

    title: str | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    users: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    networks: dict[str, NetworkTable] = Field(default={})
    activity: ActivityTable | None = None
    opinion: OpinionTable | None = None
    growing: GrowingTable | None = None
    propagation: PropagationTable | None = None
    jump_diffusion: JumpDiffusionTable | None = None
    parameters: dict[str, Varying] = Field(default={})
    track: TrackTable | None = None
    maximize: MaximizeTable | None = None
    cost: CostTable | None = None
    problem: ProblemTable
    run: RunTable = Field(default={}, validate_default=True)  # pyright: ignore
    sweep: None = None
    """Taken out before a case is checked. It is here to be suggested for a misspelling."""

    @model_validator(mode="after")
    def _is_one_problem(self) -> Self:
        if self.activity is None and (self.opinion or self.growing):
            raise ValueError("[opinion] and [growing] need posts. Add an [activity] table.")
        if self.activity and self.activity.initial is not None and not self.opinion:
            raise ValueError("activity.initial: A guided intensity starts at problem.x0. Use that.")
        self.only_one("activity", "propagation", "jump_diffusion")
        objective = self.only_one("track", "maximize", "cost")
        if (getattr(self, objective).rho is None) == (self.problem.budget is None):
            raise ValueError(
                f"Give either {objective}.rho, the price of control, or problem.budget, from "
                "which the price is found."
            )
        return self

    @model_validator(mode="after")
    def _can_be_solved(self) -> Self:
        if not self.beyond_hjb:
            return self
        cause = f"needs the HJB equation, which has no quadratic solution with [{self.beyond_hjb}]"
        for name in self.run.policies:
            if name not in _FOR_ANY_PROBLEM:
                raise ValueError(
                    f"run.policies: {name!r} {cause}. Choose from: {', '.join(_FOR_ANY_PROBLEM)}."
                )
        if self.problem.budget is not None:
            raise ValueError(f"problem.budget {cause}. Give the objective a rho instead.")
        if isinstance(self.problem.controlled, Best):
            raise ValueError(f"problem.controlled.best {cause}. List the users instead.")
        return self

    @property
    def beyond_hjb(self) -> str | None:
        """The table, if any, that makes the problem other than linear-quadratic."""
        tables = "propagation", "jump_diffusion", "cost"
        return next((name for name in tables if getattr(self, name) is not None), None)

    def only_one(self, *names: str) -> str:
        """The one of these tables that the file has."""
        given = [name for name in names if getattr(self, name) is not None]
        if len(given) != 1:
            found = " and ".join(f"[{name}]" for name in given) or "none"
            choices = ", ".join(f"[{name}]" for name in names)
            raise ValueError(f"Give exactly one of the tables {choices}. The file has {found}.")
        return given[0]
