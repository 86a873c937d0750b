"""The tasks' problems. A released one never changes: add a new version in its place.

Their random parts come from NumPy's legacy generator, whose stream is frozen.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from jsdectrl.model.consensus import Consensus
from jsdectrl.model.growing.process import Growing
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.jump_diffusion import JumpDiffusion
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.problem import Problem
from jsdectrl.model.process import Vector
from jsdectrl.model.schedule import Time


class Definition(NamedTuple):
    """One task.

    Attributes:
        relaxed: Where the optimum is not known, from the problem to an easier one that `solve`
            answers exactly, or to None if 0 is the best bound.
    """

    description: str
    build: Callable[[], Problem]
    relaxed: Callable[[Problem], Problem | None] | None = None
    observe: Literal["state", "posts"] = "state"


def _hubs(users: int, degree: int, seed: int, exponent: float = 1.0) -> sp.csr_array:
    """Each user follows a few others, drawn from a power law. Every row sums to 1."""
    random, appeal = np.random.RandomState(seed), np.arange(1, users + 1) ** -exponent
    rows = np.repeat(np.arange(users), degree)
    sources = random.choice(users, len(rows), p=appeal / appeal.sum())
    sources = np.where(sources == rows, (rows + 1) % users, sources)
    return sp.csr_array((np.full(len(rows), 1 / degree), (rows, sources)), shape=(users, users))


def _steady(users: int, rate: float = 1.0) -> Hawkes:
    return Hawkes(rate, sp.csr_array((users, users)))


def _opinions(users: int, influence: float, noise: float = 0.2, rate: float = 1.0) -> Opinion:
    base = np.random.RandomState(users).uniform(-1, 1, users)
    return Opinion(_steady(users, rate), base, influence * _hubs(users, 3, users), noise=noise)


def _paper(task: str) -> Problem:
    """The paper's sizes and weights, with control cheap enough to matter."""
    random, users = np.random.RandomState(0), 1000
    edges = random.uniform(0, 0.01, users), random.randint(users, size=(2, users))
    network = sp.csr_array(edges, shape=(users, users))
    model = Opinion(Hawkes(1.0, network), random.uniform(-1, 1, users), network, noise=0.2)
    return Problem(model, Track(1.0, 0.1) if task == "track" else Maximize(0.1), -10.0, 10.0)


def _small() -> Problem:
    return Problem(_opinions(10, 0.7), Track(1.0, 1.0), -1.0, 5.0)


def _activity(users: int, exponent: float) -> Problem:
    model = Hawkes(0.2, 1.4 * _hubs(users, 3, users, exponent), 2.0)
    return Problem(model, Maximize(50.0 if users < 1000 else 10.0, terminal=0), 0.2, 5.0)


def _leaders() -> Problem:
    return Problem(_opinions(100, 0.8), Track(1.0, 1.0), -1.0, 5.0, np.arange(100) < 5)


def _polarization() -> Problem:
    """Two camps that mostly hear themselves. Every fifth user can be reached."""
    users, random = 100, np.random.RandomState(0)
    camps = np.repeat([-1.0, 1.0], users // 2)
    within = sp.block_diag([_hubs(users // 2, 3, seed) for seed in (1, 2)])
    edges = sp.csr_array(0.9 * within + 0.1 * _hubs(users, 2, 3, 0.0))
    base, stubbornness = camps + random.uniform(-0.3, 0.3, users), random.uniform(0.1, 0.6, users)
    model = Opinion(_steady(users), base, 0 * edges, stubbornness, 0.1, averaging=edges)
    objective = Consensus(users, 2.0, disagreement=0.5 * edges)
    return Problem(model, objective, base, 5.0, np.arange(users) % 5 == 0)


def _bounded() -> Problem:
    return Problem(_opinions(20, 0.7), Track(1.0, 0.2), -1.0, 5.0, bounds=(0.0, 1.0))


def _bursts() -> Problem:
    model = Hawkes(5.0, 0.95 * _hubs(30, 5, 30, 0.5), 1.0)
    return Problem(model, Track(30.0, 4.0), 20.0, 10.0)


def _posts_only() -> Problem:
    model = _opinions(10, 0.25, noise=1.0, rate=2.0)
    return Problem(model, Track(0.5, 0.1), 0.0, 5.0, measurement_noise=0.3)


def _growth() -> Problem:
    model = Growing(_opinions(50, 0.7), birth_rate=0.4, present=np.arange(50) < 10)
    return Problem(model, Track(1.0, 1.0), -1.0, 5.0)


class _BoundedConfidence(eqx.Module):
    """Users move toward those within a distance of them, after Hegselmann and Krause (2002)."""

    reach: Float[Array, ""]

    def __call__(self, t: Time, x: Vector) -> Vector:
        gaps = x - x[:, None]
        return 4 * jnp.mean(gaps * jnp.exp(-((gaps / self.reach) ** 2) / 2), axis=1)


def _confidence() -> Problem:
    model = JumpDiffusion(20, _BoundedConfidence(jnp.array(0.5)), 0.05)
    return Problem(model, Track(1.0, 0.1), np.linspace(-1, 1, 20), 10.0, np.arange(20) % 5 == 2)


def _unbounded(problem: Problem) -> Problem:
    return Problem(problem.model, problem.objective, problem.x0, problem.horizon)


TASKS = {
    "small-v1": Definition("10 opinions with hubs: a first test", _small),
    "paper-track-v1": Definition("the paper's opinion tracking", partial(_paper, "track")),
    "paper-maximize-v1": Definition("the paper's opinion raising", partial(_paper, "maximize")),
    "activity-v1": Definition("raise the rate of posts, with hubs", partial(_activity, 200, 1.0)),
    "leaders-v1": Definition("move 100 opinions through 5 leaders", _leaders),
    "polarization-v1": Definition("bring two camps together", _polarization),
    "bursts-v1": Definition("hold activity at a branching ratio of 0.95", _bursts),
    "large-v1": Definition("raise the rate of posts, at scale", partial(_activity, 100_000, 0.5)),
    "bounded-v1": Definition("controls between 0 and 1", _bounded, _unbounded),
    "posts-only-v1": Definition(
        "opinions seen only in noisy posts", _posts_only, _unbounded, "posts"
    ),
    "growth-v1": Definition("most users have yet to join", _growth, lambda _: None),
    "confidence-v1": Definition("nonlinear bounded confidence", _confidence, lambda _: None),
}
