"""What can be shown of a GPU's behaviour without one."""

import json
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.cli.main import run
from jsdectrl.control.training import descent
from jsdectrl.experiments import hosts
from jsdectrl.numerics import sparse
from jsdectrl.simulation.batches import _mapped_size, widest_batch
from jsdectrl.simulation.grid import Resolution
from jsdectrl.workflows import device
from tests.cases import random_network, reference_problem

KEY = jax.random.key(0)


def for_cuda(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|cpu|python)", module)
    return module


def rough_products(module):
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products
    # One that sums over no axis is a plain multiplication.
    return [line for line in products if not re.search(r"HIGHEST|contracting_dims = \[\] x", line)]


@pytest.mark.long
@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("name", ["opinion_track_hawkes", "activity_track"])
def test_gradients_export_and_every_product_asks_for_full_precision(name, method):
    problem = reference_problem(name)

    def cost(rho):
        priced = eqx.tree_at(lambda old: old.objective.rho, problem, rho)
        solution = jc.solve(priced, method)
        return solution.value + jc.estimate_cost(priced, solution.policy, key=KEY, paths=16)

    assert rough_products(for_cuda(jax.value_and_grad(cost), 1.0)) == []


@pytest.mark.long
def test_a_step_of_training_exports():
    problem = reference_problem("opinion_track_hawkes")
    parameters, fixed = descent._split(jc.NeuralPolicy(problem, key=KEY))
    leaves, tree = jax.tree.flatten(parameters)

    def step(leaves):
        now, one = tree.unflatten(leaves), jnp.ones(())
        gradient = descent._gradient(now, fixed, problem, KEY, 8, Resolution(10), one, None)
        found = descent._update(descent._ADAM, now, descent._ADAM.init(now), gradient, one)
        return jax.tree.leaves(found[0])

    assert "stablehlo.while" in for_cuda(step, leaves)


@pytest.mark.parametrize("observe", ["state", "posts"])
def test_a_batch_of_environments_exports(observe):
    environment = jc.Environment(reference_problem("opinion_track_hawkes"), observe, substeps=2)

    def reward(seed):
        key = jax.random.key(seed)
        return environment.step(key, environment.reset(key)[1], 0.5)[2]

    assert rough_products(for_cuda(jax.vmap(reward), np.arange(4, dtype=np.int32))) == []


def test_no_array_on_cuda_is_edges_by_paths_even_under_vmap_of_jit():
    network = jc.Network(random_network(2000, 500, 0.3, 0))
    product = jax.vmap(jax.jit(lambda network, x: network @ x), (None, 0))
    leaves, tree = jax.tree.flatten(network)
    x = jax.ShapeDtypeStruct((256, 2000, 8), np.float32)
    module = for_cuda(lambda leaves, x: product(tree.unflatten(leaves), x), leaves, x)
    shapes = re.findall(r"tensor<((?:\d+x)+)f32>", module)
    largest = max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)
    assert largest <= sparse.MOST_GATHERED < network.edges * 256 * 8 / 20


@pytest.mark.parametrize("transposed", [False, True])
def test_the_product_in_blocks_is_the_product(transposed, monkeypatch):
    matrix, x = random_network(20, 3, 1.0, 0), np.random.default_rng(0).normal(size=(20, 37))
    network = jc.Network(matrix)
    monkeypatch.setattr(sparse, "MOST_GATHERED", 10 * network.edges)
    parts = network.weights, jnp.asarray(x), *network.pattern
    found = sparse._multiply_in_blocks(*parts, transposed=transposed)
    np.testing.assert_allclose(found, (matrix.T if transposed else matrix) @ x, atol=1e-5)


def test_a_batch_narrows_with_the_edges_and_with_a_vmap_of_grad():
    def widest(degree, mapped=1):
        model = jc.Hawkes(1.0, random_network(2000, degree, 0.3, 0))
        return widest_batch(jc.Problem(model, jc.Maximize(1), 1, 1), "gpu", mapped)

    assert widest(2) > 20 * widest(200) and widest(200, 16) <= widest(200) // 8
    seen = []

    def note(x):
        seen.append(_mapped_size(x))
        return x

    jax.vmap(jax.vmap(jax.grad(note)))(jnp.ones((3, 5)))
    assert seen == [15]


def test_processes_that_see_the_same_devices_take_one_each(monkeypatch, tmp_path):
    def claim(devices):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", devices)
        return hosts._claim_place("127.0.0.1:7700")

    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setattr(hosts, "_CLAIMS", [])
    places, ranks = zip(*map(claim, ["0,1", "2", "0,1", "3", "0,1"]), strict=True)
    assert ranks == (0, 0, 1, 0, 2)
    assert [hosts._is_claimed(place, 1) for place in places] == [True, False, True, False, True]


def test_a_full_device_gives_a_short_message_with_the_cure(monkeypatch, capsys):
    monkeypatch.setitem(device.CHECKS, "rollout", lambda *_: jnp.zeros((2**24, 2**24)))
    assert run(["device", "--users", "20"]) == 1
    message = capsys.readouterr().err
    assert "ran out of memory" in message and "--paths" in message
    assert len(message.splitlines()) < 8


def test_a_device_that_disagrees_fails_the_check(monkeypatch, capsys):
    checks = {"rounding": lambda problem, _: problem.horizon + 1e9 - 1e9}
    monkeypatch.setattr(device, "CHECKS", checks)
    assert run(["device", "--users", "20"]) == 1
    assert re.search("rounding .* NO", capsys.readouterr().out)


@pytest.mark.long
def test_the_cpu_in_float32_passes_the_check(capsys):
    assert run(["device", "--users", "40", "--paths", "32", "--json"]) == 0
    checks = json.loads(capsys.readouterr().out)["checks"]
    assert len(checks) == 5 and all(0 < check["difference"] < 1e-3 for check in checks)
