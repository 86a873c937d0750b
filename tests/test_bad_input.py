"""Each bad argument is refused at once, with its name and a cure."""

import jax
import numpy as np
import pytest

import jsdectrl as jc

EYE, KEY = np.eye(2) / 2, jax.random.key(0)


def hawkes(base=1.0, excitation=EYE, decay=1.0):
    return jc.Hawkes(base, excitation, decay)


def problem(model=None, objective=None, x0=0.0, horizon=1.0, **options):
    return jc.Problem(model or hawkes(), objective or jc.Track(1.0, 1.0), x0, horizon, **options)


CASES = {
    "square matrix": lambda: jc.Network(np.ones((2, 3))),
    "weights must be finite": lambda: jc.Network([[np.nan]]),
    "dense array or a SciPy": lambda: jc.Network("edges.csv"),
    "base must be zero or more": lambda: hawkes(base=[1.0, -1.0]),
    "base has shape": lambda: hawkes(base=[1.0, 1.0, 1.0]),
    "base, read at": lambda: problem(hawkes(base=lambda t: 0.5 - t)),
    "JAX cannot trace": lambda: hawkes(base=lambda t: 1.0 if t > 0 else 2.0),
    "excitation must be zero or more": lambda: hawkes(excitation=-EYE),
    "decay must be positive": lambda: hawkes(decay=-1.0),
    "explosive.* is 2": lambda: problem(hawkes(excitation=4 * EYE)),
    "activity is explosive": lambda: jc.sample_events(hawkes(decay=0.5), 1.0, key=KEY),
    "same users": lambda: jc.Opinion(hawkes(), 0.0, np.eye(3)),
    "noise must be zero or more": lambda: jc.Opinion(hawkes(), 0.0, EYE, noise=-1),
    "content must be one of": lambda: jc.Opinion(hawkes(), 0.0, EYE, content="text"),
    "rho must be positive": lambda: jc.Track(1.0, 0.0),
    "target must be finite": lambda: jc.Track(np.nan, 1.0),
    "target has shape": lambda: problem(objective=jc.Track([1.0] * 3, 1.0)),
    "x0 must be finite": lambda: problem(x0=[0.0, np.inf]),
    "intensity is zero or more": lambda: problem(x0=-1.0),
    "horizon must be positive": lambda: problem(horizon=0),
    "boolean mask": lambda: problem(controlled=[0, 1]),
    "lowest ≤ highest": lambda: problem(bounds=(1, 0)),
    "times must increase": lambda: jc.Schedule([1, 0], [0, 0]),
    "outside the window": lambda: jc.Events([2.0], [0], horizon=1.0),
    "Number the users from 0": lambda: jc.Events([0.5], [-1], horizon=1.0),
    "method must be one of": lambda: jc.solve(problem(), "fast"),
    "Expected a Problem": lambda: jc.solve(hawkes()),
    "jax.random.key": lambda: jc.simulate(problem(), key=0),
    "paths must be a whole number": lambda: jc.simulate(problem(), key=KEY, paths=0),
    "pass solution.policy": lambda: jc.simulate(problem(), 3.0, key=KEY),
    "policy is a function that JAX cannot trace": lambda: jc.simulate(
        problem(), lambda t, x: np.tanh(x), key=KEY
    ),
    "users from 0 to 1": lambda: jc.simulate(problem(), key=KEY, record=[2]),
    "one Euler step": lambda: jc.simulate(
        problem(jc.Opinion(hawkes(decay=9), 0.0, EYE)), key=KEY, steps=2, scheme="euler"
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_refused(message):
    with pytest.raises(jc.InputError, match=message):
        CASES[message]()
