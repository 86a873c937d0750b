"""Problems that many tests share."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import jsdectrl as jc

# Five-user problems, solved in float64 with SciPy by code that shares nothing with the package.
REFERENCE = json.loads((Path(__file__).parent / "data" / "reference_values.json").read_text())

value_may_be_off = pytest.mark.filterwarnings("ignore:The solver's value leaves out")
"""For a test of the policy alone, or of a value against an oracle that leaves out the same."""


def all_edges(matrix):
    """A network that stores its zeros too, so that problems of one size share compiled code."""
    return jc.Network(np.ones(np.shape(matrix))).with_weights(np.ravel(matrix))


def reference_problem(name, **changes):
    given = REFERENCE[name]["problem"] | changes
    model = jc.Hawkes(given["eta"], all_edges(given["B"]), given["omega1"])
    if given["state"] == "opinion":
        model = jc.Opinion(
            model,
            given["b"],
            all_edges(given["A"]),
            given["omega2"],
            given["theta"],
            given["content"],
        )
    weights = given["rho"], given["running"], given["terminal"]
    tracks = given["objective"] == "track"
    objective = jc.Track(given["target"], *weights) if tracks else jc.Maximize(*weights)
    return jc.Problem(model, objective, given["x0"], given["horizon"], given["controlled"])


def random_network(users, degree, row_sum, seed, signed=False):
    rng, edges = np.random.default_rng(seed), int(users * degree)
    weights = rng.uniform(-1 if signed else 0, 1, edges) * 2 * row_sum / degree
    return sp.csr_array((weights, rng.integers(users, size=(2, edges))), shape=(users, users))


def assert_mean(samples, expected, relative=0.0, errors=4):
    """The mean of the samples is within some standard errors, and a share, of what is expected."""
    samples = np.asarray(samples, np.float64)
    mean, stderr = samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    band = errors * stderr + relative * np.abs(expected)
    assert np.all(np.abs(mean - expected) <= band), f"{mean} ± {stderr} is not {expected}"
