"""Problems whose rates, prices, horizons and gains span six orders of magnitude, and a verdict.

`python -m tests.accuracy.random_problems 500` prints how many come out right, flagged and wrong.
"""

import sys
import warnings
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import jsdectrl as jc
from tests.accuracy.moments import Case, exact_cost

KINDS, MODES = ("opinion", "count", "activity"), ("eager", "jit", "vmap")
KEY, PATHS, USERS = jax.random.key(0), 256, 3
NUMBERS = "rate burst_decay decay noise x0 target gain rho terminal running horizon"
RING = np.roll(np.eye(USERS), 1, 1)


def draw(seed, kind, pulse):
    """Each of the six is log-uniform from 0.001 to 1,000, independently of the others."""
    rng = np.random.default_rng(seed)
    rate, burst_decay, decay, gain, rho, horizon = 10 ** rng.uniform(-3, 3, 6)
    gain *= rng.random() < 0.75
    branching = (
        0.0
        if kind == "opinion"
        else rng.choice([rng.uniform(0, 0.9), 0.9, 0.99], p=[0.7, 0.15, 0.15])
    )
    shape = 0.7 * RING + 0.3 * np.eye(USERS)
    peak = rate * 10 ** rng.uniform(0, 3)
    width = horizon * 10 ** rng.uniform(-4, -1)
    # Opinions that feed on themselves stay stable, and an intensity never meets its floor.
    strength = rng.uniform(-0.6, 0.6)
    if kind == "opinion":
        strength *= min(1, (decay + gain) / rate, 1 / (peak * width) if pulse else 1)
    level = rate if kind == "activity" else 1.0
    x0, target = level * rng.uniform(*((1, 4) if kind == "activity" else (-2, 2)), 2)
    case = Case(
        kind,
        branching * burst_decay * shape,
        strength * shape,
        rate,
        burst_decay,
        decay,
        rng.uniform(0, 0.5),
        x0,
        target,
        gain,
        rho,
        *[(1.0, 1.0), (1.0, 0.0), (0.0, 1.0)][rng.choice(3, p=[0.7, 0.15, 0.15])],
        horizon,
    )
    if not pulse:
        return case
    # A falling base rate must not drag a guided intensity, which control has lowered, below 0.
    case = replace(case, gain=0.0) if kind == "activity" else case
    return replace(case, pulse=(horizon * rng.uniform(0.05, 0.75), width, peak))


def numbers(case):
    """Everything that `simulated` takes as arrays, and so can trace."""
    found = {name: getattr(case, name) for name in (*NUMBERS.split(), "excitation", "influence")}
    if case.pulse is not None:
        start, width, peak = case.pulse
        found |= {"times": start + width * np.arange(3), "rates": [case.rate, peak, case.rate]}
    return {name: jnp.asarray(value, float) for name, value in found.items()}


def problem_of(kind, given):
    def network(name):
        return jc.Network(np.ones((USERS, USERS))).with_weights(given[name].ravel())

    base = jc.Schedule(given["times"], given["rates"]) if "times" in given else given["rate"]
    model = jc.Hawkes(base, network("excitation"), given["burst_decay"])
    if kind != "activity":
        model = jc.Opinion(model, 0.0, network("influence"), given["decay"], given["noise"], kind)
    objective = jc.Track(given["target"], given["rho"], given["running"], given["terminal"])
    return jc.Problem(model, objective, given["x0"], given["horizon"])


def proportional(gain, target, t, x):
    return gain * (target - x)


def simulated(kind, given):
    policy = jax.tree_util.Partial(proportional, given["gain"], given["target"])
    return jc.simulate(problem_of(kind, given), policy, key=KEY, paths=PATHS)


jitted = jax.jit(simulated, static_argnums=0)


def results(mode, cases):
    """One for each of some cases of one structure."""
    kind, given = cases[0].kind, [numbers(case) for case in cases]
    if mode == "vmap":
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *given)
        batch = jax.vmap(lambda one: simulated(kind, one))(stacked)
        return [jax.tree.map(lambda part, k=k: part[k], batch) for k in range(len(cases))]
    return [(jitted if mode == "jit" else eager)(kind, one) for one in given]


def eager(kind, given):
    """The result, or None if the call raised an error."""
    with warnings.catch_warnings(action="ignore"), suppress(jc.SolveError):
        return simulated(kind, given)


def verdict(case, result):
    """Right within four standard errors, the stated step error and 1% for rounding; or flagged."""
    if result is None or result.status != jc.Status.SOLVED:
        return "flagged"
    exact = exact_cost(case)
    band = 4 * result.stderr + result.step_error + 0.01 * exact
    return "right" if abs(result.cost.mean() - exact) <= band + 1e-30 else "wrong"


def survey(count, first=0):
    """The problems take the three modes in turn."""
    tally = Counter()
    for seed in range(first, first + count, 2):
        kind, pulse, mode = KINDS[seed // 2 % 3], seed // 6 % 3 == 0, MODES[seed // 18 % 3]
        cases = [draw(number, kind, pulse) for number in (seed, seed + 1)]
        for number, (case, result) in enumerate(
            zip(cases, results(mode, cases), strict=True), seed
        ):
            tally[mode, found := verdict(case, result)] += 1
            errors = result and (result.cost.mean(), result.stderr, result.step_error)
            print(
                number, kind, mode, found, f"{exact_cost(case):.4g}", np.array(errors), flush=True
            )
    return tally


if __name__ == "__main__":
    print(sorted(survey(*map(int, sys.argv[1:])).items()))
