"""The files that a scenario names, and the arguments that its tables stand for."""

import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import polars as pl
from jax.tree_util import Partial
from pydantic import field_validator

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed
from jsdectrl.io.reading.columns.ids import number_ids
from jsdectrl.io.reading.containers.files import read_bytes
from jsdectrl.io.scenarios.networks import FromFile, Generated, as_matrix, read_edge_list
from jsdectrl.io.scenarios.values import Population, Table, at_key, suggest
from jsdectrl.model.network import Network

_MODULE = "jsdectrl_scenario_"


class Python(Table):
    python: str

    @field_validator("python")
    @classmethod
    def _has_both_parts(cls, given: str) -> str:
        file, _, name = given.rpartition(":")
        if not file.endswith(".py") or not name.isidentifier():
            raise ValueError(f'{given!r} names no function. Write it as "model.py:drift".')
        return given


class Sources:
    """The files beside one scenario, each read once for all the cases of its sweep."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.notes = folder, Notes()
        self.edge_list = cache(partial(read_edge_list, notes=self.notes))
        self.module = cache(lambda file: _import_file(self.path(file)))
        self.networks = lru_cache(maxsize=1)(self._networks)

    def path(self, file: str) -> Path:
        """Where a file is."""
        return self.folder / Path(file).expanduser()

    def _networks(
        self, tables: tuple[tuple[str, Generated | FromFile], ...], users: int | None, seed: int
    ) -> tuple[Population, dict[str, Network]]:
        lists = {}
        for name, table in tables:
            if isinstance(table, FromFile):
                with at_key(f"networks.{name}.file"):
                    lists[name] = self.edge_list(self.path(table.file), table.weight is None)
        columns = [end for edges in lists.values() for end in (edges.causes, edges.affected)]
        population, ends = _numbered(columns, users, seed)
        networks = {}
        for name, table in tables:
            key, weights = f"networks.{name}", None
            if isinstance(table, FromFile):
                causes, affected = ends.pop(0), ends.pop(0)
                codes = affected.astype(np.int64) * population.size + causes
                weights = lists[name].weights
            else:
                with at_key(key):
                    codes = table.edges(population.size, population.generator(key))
            matrix = as_matrix(key, table, codes, weights, population)
            with at_key(key):
                networks[name] = Network(matrix)
        return population, networks


def _numbered(
    columns: list[pl.Series], users: int | None, seed: int
) -> tuple[Population, list[np.ndarray]]:
    """The scenario's users, and each column of ids as their numbers."""
    if not columns:
        if users is None:
            raise InputError("users is missing. Add users = N at the top, or a network's file.")
        return Population(users, None, seed), []
    ids, ends = number_ids(columns)
    if users is None:
        return Population(len(ids), tuple(ids), seed), ends
    if strangers := sorted(set(ids) - set(map(str, range(users)))):
        raise InputError(
            f"users is {users}, but an edge file has the ids {listed(strangers, 3)}. Number its "
            f"users from 0 to {users - 1}, or remove users, so that the file says who they are."
        )
    return Population(users, None, seed), [np.array(ids, int)[end] for end in ends]


def _import_file(path: Path) -> ModuleType:
    try:
        code = compile(read_bytes(path), path, "exec", dont_inherit=True)
    except SyntaxError as error:
        raise InputError(f"This is not valid Python: {error}. Mend that file.") from None
    module = ModuleType(_MODULE + path.stem)
    # Dataclasses, and so Equinox modules, look their module up.
    module.__file__, sys.modules[module.__name__] = str(path), module
    exec(code, vars(module))
    return module


@contextmanager
def own_faults() -> Iterator[None]:
    """Report what a user's Python file raises as bad input, with its line."""
    try:
        yield
    except Exception as error:
        places = [
            f"{Path(frame.f_code.co_filename).name}, line {line},"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").startswith(_MODULE)
        ]
        if not places:
            raise
        raise InputError(
            f"{places[-1]} raised {type(error).__name__}: {error}. Mend that file."
        ) from error


class Arguments:
    """Turns the keys of a case's tables into the arguments of the same names in Python."""

    def __init__(
        self,
        sources: Sources,
        population: Population,
        networks: Mapping[str, Network],
        parameters: Mapping[str, object],
    ) -> None:
        self.sources, self.population = sources, population
        self.networks, self.parameters = networks, parameters
        self.unused = set(parameters)

    def of(self, name: str, table: Table, *, but: str = "") -> dict[str, Any]:
        """The arguments that a table gives. The key `but` holds plain text."""
        given = {key: value for key, value in table if value is not None and key != but}
        return {key: self.argument(f"{name}.{key}", value) for key, value in given.items()}

    def argument(self, key: str, given: object) -> Any:
        """The network that a text names, the user's function, or the value."""
        if isinstance(given, str):
            with at_key(key):
                return self._network(given)
        if isinstance(given, Python):
            with at_key(key):
                return self._function(*given.python.rsplit(":", 1))
        return self.population.value(key, given)

    def _network(self, name: str) -> Network:
        if name not in self.networks:
            cure = suggest(name, self.networks) if self.networks else f"Add [networks.{name}]."
            raise InputError(f"There is no network {name!r}. {cure}")
        return self.networks[name]

    def _function(self, file: str, name: str) -> Callable[..., Any]:
        """With the parameters and networks that it asks for as leaves, so that it compiles once."""
        function = getattr(self.sources.module(file), name, None)
        if not callable(function):
            raise InputError(f"{file} has no function {name!r}. Define it there, or name another.")
        wanted = {}
        for asked, parameter in inspect.signature(function).parameters.items():
            if parameter.kind is not parameter.KEYWORD_ONLY:
                continue
            if asked in self.parameters:
                self.unused.discard(asked)
                value = self.population.value(f"parameters.{asked}", self.parameters[asked])
                wanted[asked] = value if callable(value) else jnp.asarray(value)
            elif asked in self.networks:
                wanted[asked] = self._network(asked)
            elif parameter.default is parameter.empty:
                raise InputError(
                    f"{name} takes {asked!r}, which the scenario does not give. Add it to "
                    f"[parameters], or add [networks.{asked}]."
                )
        return Partial(function, **wanted)
