"""Saved files."""

import dataclasses
import io
import json
import pickle
import zipfile
from contextlib import suppress

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jsdectrl as jc
from jsdectrl.io.saved import is_saved, save_again
from jsdectrl.io.saving import kinds
from jsdectrl.io.saving.archive import INDEX
from jsdectrl.io.saving.kinds import KINDS
from jsdectrl.model.growing.process import Growing
from tests.saved_examples import FOLDER, IDS, RING, make_log, make_problem, values

VALUES = json.loads((FOLDER / "values.json").read_text())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "thing.jsd"


def again(path, thing):
    jc.save(path, thing)
    return jc.load(path)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewrite(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", VALUES)
def test_files_of_earlier_releases_give_the_values_that_they_gave_then(path, name):
    thing = jc.load(FOLDER / f"{name}.jsd")
    np.testing.assert_allclose(values(thing), VALUES[name], rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(values(again(path, thing)), values(thing))


def test_an_earlier_file_holds_the_problem_and_the_log_that_were_saved():
    assert eqx.tree_equal(jc.load(FOLDER / "problem.jsd"), make_problem())
    fitted, log = jc.load(FOLDER / "fit.jsd"), make_log()
    assert (fitted.ids, fitted.clock) == (IDS, log.clock)
    for part in ("times", "users", "marks"):
        np.testing.assert_array_equal(getattr(fitted.events, part), getattr(log.events, part))


def test_every_kind_is_in_an_earlier_file_and_stores_all_its_fields():
    documents = "".join(members(file)[INDEX].decode() for file in FOLDER.glob("*.jsd"))
    for name, kind in KINDS.items():
        assert f'"kind": "{name}"' in documents
        if kind.parts is None and dataclasses.is_dataclass(kind.type):
            # The remainders of events follow from their times.
            fields = {field.name for field in dataclasses.fields(kind.type)} - {"remainders"}
            assert fields == set(kind.attributes.values())


def test_an_earlier_file_opens_after_attributes_are_added_and_renamed(path, monkeypatch):
    class Later(eqx.Module):
        nodes: jax.Array
        gain: jax.Array
        offset: jax.Array
        bounds: tuple
        delay: float = 2.5
        notes: tuple = eqx.field(default_factory=tuple)

    before = jc.load(FOLDER / "solution.jsd").policy
    later = kinds._module(Later, "times=nodes gain offset bounds delay notes")
    monkeypatch.setitem(KINDS, "linear_policy", later)
    policy = jc.load(FOLDER / "solution.jsd").policy
    assert (policy.delay, policy.notes) == (2.5, ())
    np.testing.assert_array_equal(policy.nodes, before.times)
    assert eqx.tree_equal(again(path, policy), policy)
    assert "times" in json.loads(members(path)[INDEX])["content"]


def test_a_controller_goes_on_alike_after_a_save(path):
    controller = jc.load(FOLDER / "controller.jsd")
    copy, now = again(path, controller), controller.now
    for each in (controller, copy):
        assert each.observe(jc.Events([now, now + 0.01], [2, 1], now + 1, [np.nan, 0.7])).used == 1
    np.testing.assert_array_equal(copy.controls(), controller.controls())


def test_float64_survives_exactly_and_loads_in_the_present_precision(path):
    events = jc.Events([1.7e9 + 1e-6, 1.7e9 + 0.1], [0, 1], 1.8e9, [0.1, np.nan], population=5)
    with jax.enable_x64(True):
        model = jc.Hawkes([0.1, 0.2, 1 / 3], RING / 7, np.pi)
        assert eqx.tree_equal(again(path, [model, events])[0], model)
    model, loaded = jc.load(path)
    assert (model.decay.dtype, loaded.population) == (np.float32, 5)
    assert (loaded.times.tobytes(), loaded.marks.tobytes()) == (
        events.times.tobytes(),
        events.marks.tobytes(),
    )


def test_edges_of_weight_zero_empty_networks_and_growth_survive(path):
    zero = jc.Network(sp.csr_array(([0.0, 1.0], ([0, 2], [1, 0])), shape=(3, 3)))
    activity = jc.Hawkes(1.0, 0.5 * RING)
    for thing in (
        zero,
        jc.Network(np.zeros((3, 3))),
        Growing(activity, birth_rate=0.5),
        Growing(activity, link_rate=0.5, link_weight=0.1 * RING.T),
        Growing(activity, link_rate=0.5, link_weight=0.1, horizon=3.0),
    ):
        assert eqx.tree_equal(again(path, thing), thing)


def test_plain_values_survive_and_the_same_thing_gives_the_same_bytes(path):
    thing = {"kind": "array", "ids": (*IDS, "\ud800"), "far": [-np.inf, 2**70, 0.1, None, True]}
    assert again(path, thing) == thing
    assert np.isnan(again(path, np.nan))
    jc.save(path, make_problem())
    first = path.read_bytes()
    jc.save(path, jc.load(path))
    assert path.read_bytes() == first


class Mine(jc.Policy):
    def __call__(self, t, x):
        return -x


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Hawkes(lambda t: 1 + t, RING / 2), r"Hawkes.base.*function.*Schedule"),
        (lambda: lambda t, x: -x, "function"),
        (Mine, "Mine depends on your own code.*tree_serialise_leaves"),
        (lambda: {"ids": np.array([object()])}, "nothing that a saved file holds"),
        (lambda: jax.vmap(lambda rho: jc.Maximize(rho))(np.ones(3)), "one at a time"),
    ],
)
def test_what_cannot_be_saved_is_refused_and_the_earlier_file_stays(path, make, message):
    path.write_text("earlier")
    with pytest.raises(jc.InputError, match=message):
        jc.save(path, make())
    assert path.read_text() == "earlier"


def test_a_file_cut_off_anywhere_is_refused_and_not_taken_for_a_log(path):
    whole = (FOLDER / "problem.jsd").read_bytes()
    for length in [*range(0, len(whole), 37), len(whole) - 1]:
        path.write_bytes(whole[:length])
        assert is_saved(path) == (length > 42)
        with pytest.raises(jc.InputError, match="cut off" if length > 42 else "not a file that"):
            jc.load(path)


def test_a_flipped_bit_is_refused_or_changes_nothing(path):
    whole, rng = (FOLDER / "problem.jsd").read_bytes(), np.random.default_rng(0)
    problem = make_problem()
    for place in rng.choice(len(whole), 60):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        with suppress(jc.InputError):
            assert eqx.tree_equal(jc.load(path), problem)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2.*Upgrade"),
        (
            '"kind": "hawkes"',
            '"kind": "collections.Counter"',
            "kind 'collections.Counter'.*Upgrade",
        ),
        ('"initial"', '"delay"', "field 'delay' of a hawkes.*Upgrade"),
        ('"count"', '"noise"', "damaged.*content must be"),
        ("arrays/", "elsewhere/", "damaged.*missing"),
        ('"jsdectrl"', '"other"', "another format"),
    ],
)
def test_newer_and_edited_files_are_explained(path, old, new, message):
    contents = members(FOLDER / "problem.jsd")
    rewrite(path, contents | {INDEX: contents[INDEX].decode().replace(old, new)})
    with pytest.raises(jc.InputError, match=message):
        jc.load(path)


def test_a_pickled_array_is_never_opened(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    contents = members(FOLDER / "problem.jsd")
    rewrite(path, dict.fromkeys(contents, pickled.getvalue()) | {INDEX: contents[INDEX]})
    with pytest.raises(jc.InputError, match="allow_pickle"):
        jc.load(path)


def test_foreign_files_are_told_from_saved_ones(path):
    rewrite(path, {"log.csv": "time\n1\n"})
    for content in (path.read_bytes(), b"time\n1\n", b"PK,time\n", pickle.dumps([1]), b""):
        path.write_bytes(content)
        assert not is_saved(path)
        with pytest.raises(jc.InputError, match="not a file that jsdectrl saved"):
            jc.load(path)
    assert not any(map(is_saved, [path.parent, path.with_name("absent"), {"time": [1]}]))
    with pytest.raises(jc.InputError, match="no file"):
        jc.load(path.with_name("absent"))
    rewrite(path, dict(reversed(members(FOLDER / "problem.jsd").items())))
    assert is_saved(path)
    assert jc.load(path).users == 3


def changing_policy(nodes=400, users=30):
    """Gains that follow a daily cycle, and soar at the end."""
    rng, times = np.random.default_rng(0), np.linspace(0, 7, nodes)
    rates = rng.uniform(1, 3, (users, users))
    gain = np.exp(rates * (times - 7)[:, None, None]) * 20 + np.cos(6.28 * times)[:, None, None]
    gain = gain * rng.normal(size=rates.shape) / users + np.eye(users)
    return jc.LinearPolicy(*map(jax.numpy.asarray, (times, gain, -1000 * gain.sum(axis=2))))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_tolerance_bounds_the_error_and_shrinks_the_file(path, tolerance):
    policy = changing_policy()
    assert eqx.tree_equal(again(path, policy), policy)
    exact = path.stat().st_size
    jc.save(path, [policy], tolerance=tolerance)
    (found,) = jc.load(path)
    assert path.stat().st_size < exact / 10
    error, size = (
        np.abs(m).sum(axis=2).max(axis=1) for m in (found.gain - policy.gain, policy.gain)
    )
    assert (error <= 1.01 * tolerance * size).all()
    small = path.stat().st_size
    save_again(path, {"same": found})
    assert eqx.tree_equal(jc.load(path)["same"], found) and path.stat().st_size < small + 100
    # Far from 0, the error does not grow with the level.
    np.testing.assert_allclose(found.gain.sum(axis=2), policy.gain.sum(axis=2), atol=2e-5)


def test_what_no_low_rank_holds_is_saved_exactly(path):
    noise = np.random.default_rng(0).normal(size=(30, 30, 30))
    jc.save(path, noise, tolerance=1e-4)
    np.testing.assert_array_equal(jc.load(path), noise)
    with pytest.raises(jc.InputError, match="tolerance"):
        jc.save(path, noise, tolerance=-1)
