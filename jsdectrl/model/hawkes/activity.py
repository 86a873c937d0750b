"""What a model that is driven by posts needs from their source."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jsdectrl.model.process import Columns, Pace, Step, Vector
from jsdectrl.model.schedule import Time

Listener = TypeVar("Listener")


class MeanIntensity(NamedTuple):
    """The expected rate of posts as a function of time."""

    at: Callable[[Time], Vector]
    transient: Float[ArrayLike, ""]
    converged: Bool[ArrayLike, ""]


class Activity(eqx.Module):
    """A source of posts that does not depend on the guided state."""

    @property
    @abc.abstractmethod
    def users(self) -> int:
        """The number of users."""

    @abc.abstractmethod
    def begin_posting(self, paths: int) -> PyTree:
        """What `post` remembers between steps, at time 0."""

    @abc.abstractmethod
    def post(
        self,
        memory: PyTree,
        step: Step,
        hear: Callable[[Listener, Columns], Listener],
        listener: Listener,
    ) -> tuple[PyTree, Listener, Float[Array, " paths"]]:
        """Draw a step's posts and pass their counts to `hear`, earlier ones first.

        Returns the new memory, the listener after hearing them, and the score of the counts.
        """

    @abc.abstractmethod
    def posting_rate(self, memory: PyTree, t: Time) -> Columns:
        """The intensity of each path."""

    @abc.abstractmethod
    def mean_intensity(self, start: Time, end: Time, nodes: int) -> MeanIntensity:
        """The intensity to plan with, computed on a grid of `nodes` times."""

    @abc.abstractmethod
    def posting_pace(self, horizon: float) -> tuple[Pace, ArrayLike]:
        """How the posts cluster, and roughly how high their rate is for each user."""

    @abc.abstractmethod
    def change_rate(self, horizon: float) -> float:
        """How fast the planned intensity changes with time, as an angular frequency."""

    @abc.abstractmethod
    def check(self, horizon: float) -> None:
        """Raise `InputError` if the source cannot run over this horizon."""

    @abc.abstractmethod
    def starting_at(self, intensity: Vector) -> Self:
        """The same source, from another intensity at the start."""
