"""What jsdectrl raises and warns of. Every message names the cause and the cure."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum


class Status(IntEnum):
    """How a computation ended. Compiled code cannot raise an error, so its result holds this.

    A result's `status` is an integer array, as `jit` and `vmap` need, and compares with these:
    `solution.status == Status.SOLVED`. `Status(int(solution.status))` names it, and the result's
    `check()` explains it.

    Attributes:
        SOLVED: Success.
        DIVERGED: The cost is not finite.
        OUT_OF_STEPS: The dense solver did not reach time 0.
        NO_FIXED_POINT: The sparse solver's iteration did not converge.
        NO_MEAN_INTENSITY: The iteration for the mean intensity did not converge.
        WRONG_DECAY: The drift of a model does not fade at the decay of its `linear_dynamics`.
        STEPS_TOO_LONG: A simulation's time steps leave a bias that matters.
        OMITS_BURSTS: The policy is sound, but the value leaves out how posts cluster.
        OMITS_COVARIANCE: The same, of the covariance between users.
        OMITS_FLOOR: The same, of an intensity's floor at 0.
        OMITS_BOUNDS: The same, of part of the effect of the bounds.
        OMITS_GROWTH: The same, of the randomness of births and links.
        OMITS_VARIATION: The same, of changes in time that the grid does not hold.
        RARE_EVENTS: A simulation's paths hold too few of the events that carry its mean cost.
        NEEDS_GRID: The policy is not one that `method="events"` can simulate.
        TOO_MANY_POSTS: A path of `method="events"` had more posts than `max_posts`.
        INVALID_INPUT: The problem holds a value that a direct call would have refused.
    """

    SOLVED = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2
    NO_FIXED_POINT = 3
    NO_MEAN_INTENSITY = 4
    WRONG_DECAY = 5
    STEPS_TOO_LONG = 6
    OMITS_BURSTS = 7
    OMITS_COVARIANCE = 8
    OMITS_FLOOR = 9
    OMITS_BOUNDS = 10
    OMITS_GROWTH = 11
    OMITS_VARIATION = 12
    RARE_EVENTS = 13
    NEEDS_GRID = 14
    TOO_MANY_POSTS = 15
    INVALID_INPUT = 16


INVALID_INPUT = (
    "The problem holds a NaN or a value of the wrong sign, such as a negative rho or excitation, "
    "which jit or vmap hid from the checks. Build that case directly to see which."
)


class InputError(ValueError):
    """An argument or a file cannot be used as given."""


class SolveError(RuntimeError):
    """A computation on valid input failed: it diverged, or ran out of steps or room."""


class AccuracyWarning(UserWarning):
    """A result was computed, but is less accurate than usual."""


class ReadingWarning(UserWarning):
    """A file was read, but rows were lost or a guess may be wrong."""


@contextmanager
def naming(policy: str) -> Iterator[None]:
    """Say under which policy an error arose."""
    try:
        yield
    except (InputError, SolveError) as error:
        raise type(error)(f"Policy {policy!r}: {error}") from error
