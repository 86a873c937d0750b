"""Real nudges, in planted communities: bias and coverage, power, and the whole loop from files."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import polars as pl
import scipy.sparse as sp

import jsdectrl as jc
from tests.command import jsdectrl
from tests.nudges.community import Community, days_of, names, numbers, stamps, uneven, with_hubs

TRIALS = 100
_USERS, _RESPONSE, _WINDOW = 120, 0.2, 0.25
_SELF_EXCITING = {"offspring": sp.csc_array(0.3 * sp.eye_array(_USERS)), "reply_delay": 0.05}
_WORLDS = {
    "steady": (_RESPONSE, {}),
    "steady, no effect": (0.0, {}),
    "rhythm and drift": (_RESPONSE, {"restless": True}),
    "rhythm and drift, no effect": (0.0, {"restless": True}),
    "self-excitation of 0.3": (_RESPONSE, _SELF_EXCITING),
}


def nudge_coverage() -> None:
    """Both estimates over 100 trials of 120 users for 28 days, which nudge the quiet more."""
    for name, (response, traits) in _WORLDS.items():
        plain, effects, fits = [], [], []
        for seed in range(TRIALS):
            world, chance = uneven(_USERS, seed, response, **traits)
            decisions = world.live(0, 35).run_trial(chance, 28, first=7)
            ring = np.arange(_USERS)
            log = world.log(35, network={"source": names(ring), "target": names(np.roll(ring, 1))})
            blind = jc.read_nudges(decisions.drop("probability"), log, assume_random=True)
            plain.append(_plain_difference(log, blind))
            effects.append(jc.effect(log, decisions, 2 * _WINDOW).difference)
            fits.append(jc.fit(log, model="auto", nudges=decisions).response.posts_per_nudge)
        truth = response * world.cascades().mean()
        print(f"  {name}: truth {truth:.3f}, plain comparison {np.mean(plain):+.3f}")
        for label, estimates in ("effect, 95%", effects), ("fit, 90%", fits):
            mean, low, high = pl.DataFrame(estimates).to_numpy().T
            covered = np.count_nonzero((low <= truth) & (truth <= high))
            print(
                f"    {label:<12} {mean.mean():.4f} ± {mean.std() / TRIALS**0.5:.4f}, covers in "
                f"{covered} of {TRIALS}, half-width {np.mean(high - low) / 2:.3f}",
                flush=True,
            )


def _plain_difference(log, decisions) -> float:  # noqa: ANN001
    counts = np.zeros(len(decisions))
    for user in np.unique(decisions.users):
        posts, rows = log.events.times[log.events.users == user], decisions.users == user
        ends = np.searchsorted(posts, decisions.times[rows, None] + [0, 2 * _WINDOW])
        counts[rows] = np.diff(ends)[:, 0]
    return counts[decisions.nudged].mean() - counts[~decisions.nudged].mean()


def nudge_power() -> None:
    """The power that `trial` states, beside the share of 200 trials that detect the effect."""
    cases = {
        "steady": (lambda seed: _same_users(seed), 0.04, 0.5),
        "steady, 1 in 5 nudged": (lambda seed: _same_users(seed), 0.06, 0.2),
        "self-excitation of 0.3": (lambda seed: _same_users(seed, **_SELF_EXCITING), 0.05, 0.5),
    }
    for name, (make, response, chance) in cases.items():
        everyone = dict.fromkeys(("source", "target"), names(np.arange(_USERS)))
        fitted = jc.fit(make(1000).live(0, 28).log(28, network=everyone), model="auto")
        for days in 7, 21:
            found = []
            for seed in range(2 * TRIALS):
                world = make(seed)
                world.response = np.full(_USERS, response)
                decisions = world.live(0, 29 + days).run_trial(chance, days, first=28)
                found.append(jc.effect(world.log(29 + days), decisions, _WINDOW).difference)
            extra = float(np.mean([estimate["mean"] for estimate in found]))
            options = {"effect": extra, "window": _WINDOW, "days": days, "probability": chance}
            stated = jc.trial(fitted, key=jax.random.key(0), **options).power
            met = np.mean([estimate["low"] > 0 for estimate in found])
            print(f"  {name}, {days} days: stated {stated:.0%}, met {met:.0%}", flush=True)


def _same_users(seed: int, **traits: object) -> Community:
    return Community(uneven(_USERS, 0)[0].rates, 0.0, seed, **traits)


def nudge_loop() -> None:
    """trial, effect, guide and 28 days of act, from files: 1,000 users, 100 nudges a day."""
    for name, traits in {
        "steady": {},
        "wear, rhythm and drift": {"wear": 0.1, "restless": True},
    }.items():
        for seed in range(3):
            with tempfile.TemporaryDirectory() as scratch:
                found = _loop(with_hubs(1000, seed, **traits), Path(scratch))
            print(f"  {name}, seed {seed}: {found}", flush=True)


def _loop(world: Community, folder: Path, days: int = 28, budget: int = 100) -> str:
    posts, schedule, out = folder / "posts.csv", folder / "schedule.csv", folder / "out"
    world.edges().write_csv(folder / "follows.csv")
    reading = posts, "--network", folder / "follows.csv", "--json"
    world.live(0, days).posts(days).write_csv(posts)
    jsdectrl("trial", *reading, "--days", days, "-o", schedule).json  # noqa: B018
    sent = pl.read_csv(schedule).filter(nudged=1)
    for (time,), rows in sent.group_by("time", maintain_order=True):
        world.nudge(numbers(rows["user"]), days_of([time])[0])
    world.live(days, 2 * days).posts(2 * days).write_csv(posts)
    measured = jsdectrl("effect", *reading, "--nudges", schedule, "--window", "6h").json
    plan = jsdectrl("guide", *reading, "--nudges", schedule, "--per-day", budget, "-o", out).json

    worth, noons = world.response * world.cascades(), 2 * days + 0.5 + np.arange(days)
    active = np.bincount(numbers(world.posts(2 * days)["user"]), minlength=world.size)
    rng = np.random.default_rng(0)
    rules = {
        "random": lambda worn: rng.random(world.size),
        "most active": lambda worn: active,
        "least active": lambda worn: -active,
    }
    gains = {name: _gain(world, worth, noons, budget, rule) for name, rule in rules.items()}
    # The one who knows the truth weighs wear as best it can, and pays nothing for exploring.
    best = max(
        _gain(world, worth, noons, budget, lambda worn, k=k: worth * worn**k)
        for k in (1, 1.5, 2, 3)
    )
    ours, cascades = 0.0, world.cascades()
    (folder / "new.csv").write_text("user,time\n")
    for noon in noons:
        chosen = jsdectrl("act", out, folder / "new.csv", "--at", stamps([noon])[0], "--json").json
        assert len(chosen["users"]) <= budget
        ours += world.nudge(numbers(chosen["users"]), noon) @ cascades[numbers(chosen["users"])]
    stated = plan["nudges"]["gain"]
    rivals = ", ".join(f"{ours / gain:.2f}× {name}" for name, gain in gains.items())
    return (
        f"ratio {measured['ratio']['mean']:.2f}; {ours:,.0f} posts (stated {stated['low']:,.0f} to "
        f"{stated['high']:,.0f}), {ours / best:.0%} of the best; {rivals}"
    )


def _gain(world: Community, worth: np.ndarray, noons: np.ndarray, budget: int, rank) -> float:  # noqa: ANN001
    """The expected extra posts if each noon the users who rank highest are nudged."""
    doses, now, total = world.doses.copy(), world.now, 0.0
    for noon in noons:
        doses, now = doses * np.exp(-(noon - now) / world.recovery), noon
        worn = np.exp(-world.wear * doses)
        chosen = np.argsort(-rank(worn), kind="stable")[:budget]
        total += worth[chosen] @ worn[chosen]
        doses[chosen] += 1
    return total
