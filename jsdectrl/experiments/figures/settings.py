"""What the figures share: the paper's synthetic setting, a strongly coupled one, and CSV rows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import ArrayLike, PRNGKeyArray

from jsdectrl.baselines import cross_entropy, finite_difference
from jsdectrl.baselines.registry import NAMES
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.model.hawkes.process import Hawkes
from jsdectrl.model.network import Network
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.opinion.process import Opinion
from jsdectrl.model.policy import Policy
from jsdectrl.model.problem import Problem
from jsdectrl.progress import Progress

STATED_RHO = 10.0
CHEAP_RHO = 0.1
COUPLED_RHO = 1.0
SEARCHES = {"cross_entropy": cross_entropy, "finite_difference": finite_difference}
_DEGREE = 10

Row = dict[str, Any]


class Experiment(NamedTuple):
    """The seed, the sizes and the methods that every figure uses."""

    seed: int
    progress: Progress
    users: int = 1000
    paths: int = 256
    tasks: tuple[str, ...] = ("LSOG", "OIM")
    methods: tuple[str, ...] = NAMES
    search_paths: int | None = None
    """For each candidate of a search, in place of its default."""

    @property
    def key(self) -> PRNGKeyArray:
        """The seed, for JAX."""
        return jax.random.key(self.seed)

    def search(self, name: str, problem: Problem, feedback: bool = True) -> Policy:
        """What one of the `SEARCHES` finds."""
        options = {"feedback": feedback, "paths": self.search_paths, "progress": self.progress}
        return SEARCHES[name](problem, key=self.key, **options)

    def policies(self, problem: Problem) -> dict[str, Policy | str]:
        """The methods for `compare`, by name where it may build and time them itself."""
        own = SEARCHES if self.search_paths else ()
        return {name: self.search(name, problem) if name in own else name for name in self.methods}


def paper_model(users: int, seed: int) -> Opinion:
    """One edge a user on average, of a weight up to 0.01, that carries activity and opinion."""
    random = np.random.default_rng(seed)
    network = sp.random_array((users, users), density=1 / users, format="csr", rng=random) * 0.01
    return Opinion(Hawkes(1.0, network), random.uniform(-1, 1, users), network, noise=0.2)


def coupled_model(users: int, seed: int) -> Opinion:
    """Ten edges a user, whose sources follow a power law, so that a few users move the rest.

    A post has 0.3 children, and the network gives back 80% of what an opinion loses by decay.
    """
    random, edges, branching = np.random.default_rng(seed), _DEGREE * users, 0.3
    popularity = np.arange(1, users + 1) ** -0.5
    sources = random.choice(users, edges, p=random.permutation(popularity) / popularity.sum())
    ends = np.repeat(np.arange(users), _DEGREE), sources
    network = sp.csr_array((random.uniform(0, 2 / _DEGREE, edges), ends), shape=(users, users))
    influence = 0.8 * (1 - branching) * network
    activity = Hawkes(1.0, branching * network)
    return Opinion(activity, random.uniform(-1, 1, users), influence, noise=0.2)


def paper_problem(
    model: Opinion,
    task: str,
    rho: float,
    *,
    x0: ArrayLike = -10.0,
    target: ArrayLike = 1.0,
    horizon: float = 10,
) -> Problem:
    """The task "LSOG" tracks the target, and "OIM" maximises.

    Every such problem of one size has arrays of the same shapes, so they share compiled code.
    """
    ones, posting = np.ones(model.users), model.activity
    activity = Hawkes(posting.base * ones, _padded(posting.excitation), posting.decay)  # pyright: ignore
    base, noise = model.base * ones, model.noise * ones  # pyright: ignore[reportOperatorIssue]
    model = Opinion(activity, base, _padded(model.influence), model.decay, noise, model.content)
    objective = Track(target * ones, rho) if task == "LSOG" else Maximize(rho)
    return Problem(model, objective, x0 * ones, horizon)


def _padded(network: Network) -> sp.csr_array:
    """The same matrix, with stored zeros up to the most edges that a fitted one can have."""
    matrix, users = network.to_scipy().tocoo(), network.users
    places, edges = np.ravel_multi_index(matrix.coords, (users, users)), (_DEGREE + 1) * users
    free = np.setdiff1d(np.arange(edges), places)[: edges - len(places)]
    entries = np.r_[matrix.data, np.zeros(len(free))], np.divmod(np.r_[places, free], users)
    return sp.csr_array(entries, shape=(users, users))


class FigureOutput(NamedTuple):
    """The contents of each file by name, the main table, and any warnings."""

    files: Mapping[str, bytes | str]
    rows: list[Row]
    warnings: Sequence[str] = ()


def as_csv(rows: Sequence[Row]) -> str:
    """Rows with the same keys as CSV, to the digits that float32 holds."""
    cells = ([f"{v:.7g}" if isinstance(v, float) else v for v in row.values()] for row in rows)
    return to_csv(rows[0], cells)


def long_rows(fixed: Row, **columns: ArrayLike) -> Iterator[Row]:
    """One row for each entry of the columns, which broadcast together, after the fixed cells."""
    flat = (column.ravel().tolist() for column in np.broadcast_arrays(*columns.values()))
    return (fixed | dict(zip(columns, values, strict=True)) for values in zip(*flat, strict=True))
