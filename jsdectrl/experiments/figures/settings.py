"""The paper's synthetic experiment, and a strongly coupled one of the same size."""

import numpy as np
import scipy.sparse as sp

from jsdectrl.model.hawkes import Hawkes
from jsdectrl.model.objectives import Maximize, Track
from jsdectrl.model.opinion import Opinion
from jsdectrl.model.problem import Problem

STATED_RHO = 10.0
CHEAP_RHO = 0.1


def paper_model(users: int, seed: int) -> Opinion:
    """One edge a user on average, of a weight up to 0.01, that carries activity and opinion."""
    random = np.random.default_rng(seed)
    network = sp.random_array((users, users), density=1 / users, format="csr", rng=random) * 0.01
    return Opinion(Hawkes(1.0, network), random.uniform(-1, 1, users), network, noise=0.2)


def coupled_model(users: int, seed: int) -> Opinion:
    """Ten edges a user, whose sources follow a power law, so that a few users move the rest.

    A post has 0.3 children, and the network gives back 80% of what an opinion loses by decay.
    """
    random, edges, branching = np.random.default_rng(seed), 10 * users, 0.3
    appeal = np.arange(1, users + 1) ** -0.5
    sources = random.choice(users, edges, p=random.permutation(appeal) / appeal.sum())
    ends = np.repeat(np.arange(users), 10), sources
    network = sp.csr_array((random.uniform(0, 0.2, edges), ends), shape=(users, users))
    influence = 0.8 * (1 - branching) * network
    activity = Hawkes(1.0, branching * network)
    return Opinion(activity, random.uniform(-1, 1, users), influence, noise=0.2)


def paper_problem(model: Opinion, task: str, rho: float) -> Problem:
    """From −10, over 10 units of time: "LSOG" tracks 1 and "OIM" maximises."""
    return Problem(model, Track(1.0, rho) if task == "LSOG" else Maximize(rho), -10.0, 10.0)
