"""The files in data/saved, which every later release must open, and the values that they give.

`python -m tests.saved_examples` adds the file and the values of each example that has none. It
never replaces one.
"""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp

import jsdectrl as jc
from jsdectrl.control.policies.foresight import Foresight
from jsdectrl.control.training.affine_policy import AffinePolicy
from jsdectrl.control.training.neural_policy import NeuralPolicy
from jsdectrl.control.training.warm_start import warm_started
from jsdectrl.learning.activity.auto.intensity.terms import Term
from jsdectrl.learning.cascades.fit import PropagationFit, fit_propagation
from jsdectrl.learning.fitted import Fitted
from jsdectrl.learning.opinion.averages import Smoothing
from jsdectrl.model.growing.process import Growing
from tests.auto.world import Forum, read
from tests.nudges.community import with_hubs

FOLDER = Path(__file__).parent / "data" / "saved"
IDS = ("007", "1234567890123456789", "Zoë =1")
RING = np.roll(np.eye(3), 1, axis=0)


def make_problem():
    activity = jc.Hawkes([1.0, 2.0, 3.0], 0.5 * RING, 2.0, initial=1.5)
    model = jc.Opinion(activity, [0.0, 0.25, -0.5], -0.125 * RING, 1.5, 0.25, "count")
    target = jc.Schedule([0.0, 1.0], [1.0, 2.0], period=4.0)
    objective = jc.Track(target, 0.5, 2.0, 3.0, weights=[1.0, 2.0, 0.5], control_weights=1.25)
    return jc.Problem(model, objective, -1.0, 2.0, [True, False, True], bounds=(-8.0, None))


def make_log():
    rng = np.random.default_rng(0)
    return jc.read_log(
        {
            "user": rng.choice(IDS, 60),
            "time": 1.7e9 + np.sort(rng.uniform(0, 5 * 86400, 60)),
            "opinion": np.where(rng.random(60) < 0.1, np.nan, rng.normal(size=60)),
            "to": rng.choice(IDS, 60),
            "cascade": np.arange(60) // 4,
        }
    )


def make_controller():
    fitted = jc.fit(make_log(), decay=2.0)
    controller = jc.Controller(fitted, fitted.problem(jc.Track(1.0, 0.1), 2.0), interval=0.25)
    now = controller.start
    controller.observe(jc.Events([now + 0.1, now + 0.3], [0, 2], now + 1, [0.5, np.nan]))
    return controller


def make_allocation():
    """With the fit that it came from."""
    world = with_hubs(24, 0)
    world.response = 3 * world.response
    decisions = world.live(0, 10).run_trial(0.5, 10)
    fitted = jc.fit(world.log(10, network=world.edges()), decay=10.0, nudges=decisions)
    limits = {"cap": "2/3d", "quiet": "22:00-08:00", "opt_out": ["u0003"], "zone": "Europe/Paris"}
    return [fitted, jc.allocate(fitted, 5, key=jax.random.key(0), **limits)]


def make_auto_controller():
    posts = Forum(0, users=6, days=30.0, rate=4.0).draw()
    posts = posts.with_columns(opinion=np.random.default_rng(0).normal(size=len(posts)))
    fitted = jc.fit(read(posts[:-5]), model="auto")
    # With the parts that so small a log does not show.
    auto, ring = fitted.auto, sp.csr_array(np.eye(6, k=1) / 99)
    terms = *auto.terms, Term("network", auto.decays[0], True, ring)
    auto = dataclasses.replace(auto, terms=terms, brought=(*auto.brought, 1.0))
    fitted = dataclasses.replace(fitted, auto=auto, addressee_effect=Smoothing(2.0, 10.0))
    problem = fitted.problem(jc.Track(20.0, 0.1), 0.5, guide="activity")
    controller = jc.Controller(fitted, problem, interval=0.125)
    controller.observe(jc.read_log(posts[-5:], clock=fitted.clock))
    return [fitted, controller]


def make_trained():
    problem, key = make_problem(), jax.random.key(0)
    affine, neural = AffinePolicy(problem, knots=4), NeuralPolicy(problem, key=key, width=2)
    affine = eqx.tree_at(lambda p: (p.shared, p.own), affine, replace_fn=lambda part: part + 0.25)
    return warm_started(
        affine, eqx.tree_at(lambda p: p.last, neural, neural.last + 0.5), np.ones(3)
    )


def make_corrected():
    policy = make_trained()
    return eqx.tree_at(lambda p: p.share, policy, policy.share + 0.5)


EXAMPLES = {
    "problem": make_problem,
    "growing": lambda: jc.Problem(
        Growing(
            make_problem().model,
            birth_rate=0.5,
            present=np.array([True, True, False]),
            link_rate=0.25,
            link_weight=0.125,
            link_excitation=0.0625,
            horizon=2.0,
        ),
        jc.Maximize(0.5),
        0.0,
        2.0,
    ),
    "scales": lambda: jc.Hawkes(
        jc.Drift([1.0, 2.0, 3.0], [[0.5, -1.0, 0.0]], [4.0], jc.Rhythm(7.0, [0.25], [0.5])),
        [0.5 * RING, 8 * np.eye(3)],
        [2.0, 64.0],
        initial=[[1.0], [2.0]],
        community=([[0.125], [0.5]], 1.0),
    ),
    "fit": lambda: jc.fit(make_log(), holdout=0.2),
    "propagation_fit": lambda: fit_propagation(make_log()),
    "solution": lambda: jc.solve(make_problem(), "dense", nodes=8),
    "replanning_policy": lambda: jc.replan(make_problem(), 4, "sparse"),
    "foresight_policy": lambda: jc.foresee(make_problem(), "sparse"),
    "greedy_policy": lambda: jc.baselines.greedy(make_problem(), key=jax.random.key(0)),
    "trained_policy": make_corrected,
    "controller": make_controller,
    "consensus": lambda: jc.Problem(
        jc.Opinion(jc.Hawkes(1.0, 0 * RING), 0.0, 0.25 * RING, [1, 2, 0], averaging=RING),
        jc.Consensus(3, 0.5, polarization=2.0, disagreement=RING),
        [-1.0, 0.0, 1.0],
        3.0,
        measurement_noise=0.25,
    ),
    "filter_policy": lambda: jc.FilterPolicy(make_problem(), make_corrected()),
    "recurrent_policy": lambda: eqx.tree_at(
        lambda policy: policy.last,
        jc.RecurrentPolicy(make_problem(), key=jax.random.key(0), width=2),
        replace_fn=lambda last: last + 0.5,
    ),
    "low_rank": lambda: jc.solve(make_problem(), "dense", nodes=1900).policy,
    "allocation": make_allocation,
    "auto_controller": make_auto_controller,
    "scales_solution": lambda: jc.solve(
        jc.Problem(EXAMPLES["scales"](), jc.Track(9.0, 0.5), 4.0, 2.0), nodes=8
    ),
}


def values(thing):
    """What a user would read off it."""
    if isinstance(thing, list) and isinstance(thing[1], jc.Controller):
        return [*values(thing[0]), *values(thing[1])]
    if isinstance(thing, list):
        fitted, plan = thing
        total = fitted.summary()["response"]["total_posts_per_nudge"]
        return [*total.values(), *plan.decide(plan.sent, 10.5)[1]]
    if isinstance(thing, jc.Controller):
        return [thing.now, *thing.controls(), *thing.controls(thing.now + 0.01)]
    if isinstance(thing, Fitted):
        return [thing.log_likelihood, *thing.intensity_at(), *thing.opinion_at()]
    if isinstance(thing, PropagationFit):
        return [thing.log_likelihood, *thing.model.rates.weights, *np.ravel(thing.model.base)]
    if isinstance(thing, jc.Hawkes):
        return [thing.branching_ratio, *thing.base(1.0), *thing.initial_excess(0.0)]
    if isinstance(thing, jc.Problem):
        model = thing.model
        return list(model.summary(2.0).values()) if isinstance(model, Growing) else [thing.horizon]
    if hasattr(thing, "value"):
        return [thing.value, *values(thing.policy)]
    policy = thing.fallback if isinstance(thing, Foresight) else thing
    return list(
        eqx.filter_jit(lambda policy, x: policy(0.5, x))(policy, np.array([-3.0, 0.5, 9.0]))
    )


if __name__ == "__main__":
    index = FOLDER / "values.json"
    known = json.loads(index.read_text()) if index.exists() else {}
    for name in EXAMPLES.keys() - known.keys():
        example = EXAMPLES[name]()
        jc.save(FOLDER / f"{name}.jsd", example, tolerance=1e-5 * (name == "low_rank"))
        known[name] = [float(value) for value in values(example)]
    index.write_text(json.dumps(known, indent=1, sort_keys=True) + "\n")
