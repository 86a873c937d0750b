"""One case of a scenario: its settings, and the problem that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from jsdectrl.control.campaigns.budget import meet_budget
from jsdectrl.control.campaigns.selection import choose_users
from jsdectrl.io.scenarios.problems import build_problem
from jsdectrl.io.scenarios.sources import Arguments, Sources, own_faults
from jsdectrl.io.scenarios.tables import Best, Settings
from jsdectrl.io.scenarios.values import Population, at_key
from jsdectrl.model.network import Network
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress, silent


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
    def is_direct(self) -> bool:
        """Whether `draft` is the whole problem."""
        table = self.settings.problem
        return table.budget is None and not isinstance(table.controlled, Best)

    def draft(self) -> Problem:
        """The problem, checked, before its best users are chosen and its budget is met."""
        with at_key(self.name), own_faults():
            arguments = Arguments(self.sources, *self._networks(), self.settings.parameters)
            return build_problem(self.settings, arguments)

    def problem(self, progress: Progress = silent) -> Problem:
        """The problem. This runs any Python file that the scenario names."""
        problem, table = self.draft(), self.settings.problem

        def within_budget(problem: Problem) -> Problem:
            if table.budget is None:
                return problem
            with at_key(f"{self.name}: problem.budget"):
                key = jax.random.key(self.settings.seed)
                return meet_budget(problem, table.budget, key=key, progress=progress)

        if isinstance(table.controlled, Best):
            # Who is best depends on the price, and the price on who is controlled.
            priced = within_budget(problem)
            with at_key(f"{self.name}: problem.controlled"):
                chosen = choose_users(priced, table.controlled.best, progress=progress)
            parts = priced.model, priced.objective, priced.x0, priced.horizon
            problem = Problem(*parts, chosen, bounds=priced.bounds)
        return within_budget(problem)

    def _networks(self) -> tuple[Population, dict[str, Network]]:
        settings = self.settings
        return self.sources.networks(
            tuple(settings.networks.items()), settings.users, settings.seed
        )
