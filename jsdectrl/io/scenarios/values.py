"""The tables of a scenario file, and the forms that a value in them can take."""

import abc
import difflib
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias, Union, get_args

import numpy as np
from jaxtyping import Float
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed
from jsdectrl.model.schedule import Schedule

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Numbers = Float[np.ndarray, " #size"]

TAG = "\0"
"""Marks the name of a form in the place of an error, where it is no key of the file."""
_KNOTS_IN_A_CYCLE = 96


class Table(BaseModel):
    """A table that takes no key but its own, and no value of another type."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"There is no key {key!r}. {cls._advice_for_unknown_key(key)}")
        return given

    @classmethod
    def _advice_for_unknown_key(cls, key: str) -> str:
        homes = [
            f"[{name}]"
            for name, field in cls.model_fields.items()
            for kind in (field.annotation, *get_args(field.annotation))
            if key in getattr(kind, "model_fields", ())
        ]
        return f"It belongs in {' or '.join(homes)}." if homes else suggest(key, cls.model_fields)

    def __hash__(self) -> int:
        return hash(repr(self))


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """The cure for a name that is not one of the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(wrong.lower(), choices, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(choices)}."


@contextmanager
def at_key(key: str) -> Iterator[None]:
    """Say which part of the file an `InputError` comes from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from error.__cause__


@dataclass(frozen=True)
class Population:
    """What turns the values of a file into arrays."""

    size: int
    ids: Sequence[str] | None
    """The users' names, or None if they are numbered from 0."""
    seed: int

    def generator(self, key: str) -> np.random.Generator:
        """Each key draws from its own stream, so that editing one leaves the others as they are."""
        return np.random.default_rng([self.seed, zlib.crc32(key.encode())])

    def places(self, ids: Iterable[str | int]) -> list[int]:
        """The numbers of these users."""
        known = {_spelling(name): place for place, name in enumerate(self.ids or range(self.size))}
        try:
            return [known[_spelling(name)] for name in ids]
        except KeyError as missing:
            cure = f"a number from 0 to {self.size - 1}"
            if self.ids:
                cure = f"an id of the edge file: {listed(self.ids)}"
            raise InputError(f"There is no user {missing}. Give {cure}.") from None

    def value(self, key: str, given: object) -> Any:
        """The array or `Schedule` that the value at this key stands for."""
        with at_key(key):
            return _realise(given, self, self.generator(key))


def _spelling(name: str | int) -> str:
    """The same however a name's accents are stored."""
    return unicodedata.normalize("NFC", str(name))


def _realise(given: Any, population: Population, rng: np.random.Generator) -> Any:
    """The array or `Schedule` that a number, a list or a form stands for."""
    if isinstance(given, Form):
        return given.realise(population, rng)
    if isinstance(given, list) and len(given) != population.size:
        raise InputError(
            f"The list has {len(given)} numbers, where {population.size} are needed. Give them "
            "all, one number, or { groups = [...] }."
        )
    return np.asarray(given, np.float64)


class Form(Table):
    """A value that is written as a table, known by its first key."""

    @abc.abstractmethod
    def realise(self, population: Population, rng: np.random.Generator) -> Any:
        """The array or `Schedule`."""


def one_of(advice: str, *forms: type[Table], **plain: object) -> Any:
    """The type of a value that is one of some tables, or a plain `number`, `list` or `text`."""
    tables: Mapping[str, Any] = {next(iter(form.model_fields)): form for form in forms}

    def form_of(given: Any) -> str | None:
        if not isinstance(given, dict):
            return TAG + {list: "list", str: "text"}.get(type(given), "number")
        shared = {name: len(given.keys() & form.model_fields) for name, form in tables.items()}
        return TAG + max(shared, key=shared.__getitem__) if any(shared.values()) else None

    members = tuple(Annotated[kind, Tag(TAG + name)] for name, kind in {**plain, **tables}.items())
    choice = Discriminator(form_of, custom_error_type="form", custom_error_message=advice)
    return Annotated[Union[members], choice]  # noqa: UP007  # pyright: ignore


class Uniform(Form):
    uniform: Pair

    def realise(self, population: Population, rng: np.random.Generator) -> Numbers:
        if self.uniform[0] > self.uniform[1]:
            raise InputError("uniform's first number is the larger. Give [lowest, highest].")
        return rng.uniform(self.uniform[0], self.uniform[1], population.size)


class Normal(Form):
    normal: Pair

    def realise(self, population: Population, rng: np.random.Generator) -> Numbers:
        if self.normal[1] < 0:
            raise InputError("normal's second number is negative. Give [mean, deviation].")
        return rng.normal(self.normal[0], self.normal[1], population.size)


class Groups(Form):
    groups: Annotated[list[float], Field(min_length=1)]

    def realise(self, population: Population, rng: np.random.Generator) -> Numbers:
        groups = np.arange(population.size) * len(self.groups) // population.size
        return np.asarray(self.groups)[groups]


class ByUser(Form):
    by_user: dict[str, float]
    others: float

    def realise(self, population: Population, rng: np.random.Generator) -> Numbers:
        values = np.full(population.size, self.others)
        values[population.places(self.by_user)] = list(self.by_user.values())
        return values


_DRAWN = "{ uniform = [lowest, highest] }, { normal = [mean, deviation] }"
_FIXED = f"a number, a list of one a user, {_DRAWN}, {{ groups = [...] }}, {{ by_user = {{...}} }}"
FIXED_FORMS = Uniform, Normal, Groups, ByUser
PerEdge: TypeAlias = one_of(f"Give one of: a number, {_DRAWN}.", Uniform, Normal, number=float)  # pyright: ignore
PerUser: TypeAlias = one_of(f"Give one of: {_FIXED}.", *FIXED_FORMS, number=float, list=list[float])  # pyright: ignore


class Ramp(Form):
    times: Annotated[list[float], Field(min_length=2)]
    values: Annotated[list[PerUser], Field(min_length=2)]
    period: Positive | None = None

    def realise(self, population: Population, rng: np.random.Generator) -> Schedule:
        rows = np.broadcast_arrays(*(_realise(row, population, rng) for row in self.values))
        return Schedule(self.times, np.array(rows), period=self.period)


class Cycle(Form):
    mean: PerUser
    amplitude: PerUser
    period: Positive
    peak: PerUser = 0.0

    def realise(self, population: Population, rng: np.random.Generator) -> Schedule:
        parts = self.mean, self.amplitude, self.peak
        mean, amplitude, peak = (_realise(part, population, rng) for part in parts)
        times = np.linspace(0, self.period, _KNOTS_IN_A_CYCLE + 1)
        rows = [mean + amplitude * np.cos(2 * np.pi * (t - peak) / self.period) for t in times]
        return Schedule(times, np.array(rows), period=self.period)


_VARYING = f"{_FIXED}, {{ times = [...], values = [...] }}, {{ mean, amplitude, period }}"
_ALL = *FIXED_FORMS, Ramp, Cycle
Varying: TypeAlias = one_of(f"Give one of: {_VARYING}.", *_ALL, number=float, list=list[float])  # pyright: ignore
