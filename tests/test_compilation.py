"""What is compiled: once for a sweep, for GPUs too, in bounded memory, and with no side effect."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jsdectrl as jc
from tests.cases import random_network, reference_problem

KEY = jax.random.key(0)


@pytest.mark.long
def test_a_sweep_over_rho_targets_and_keys_compiles_once(caplog):
    def run(rho, target, seed):
        problem = reference_problem("opinion_track_poisson", rho=rho, target=np.full(5, target))
        policy = jc.solve(problem).policy
        return jc.simulate(problem, policy, key=jax.random.key(seed), paths=8192).cost

    first = run(1.0, 1.0, 0)
    with jax.log_compiles():
        later = [run(0.01, -3.0, 1), run(10, 2, 2)]
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(first)
        assert "Compiling" in caplog.text
    assert not np.allclose(later[0], later[1])


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.long
def test_solver_and_rollout_export_for_cuda_with_no_callback(method):
    problem = reference_problem("opinion_track_hawkes")

    def cost(rho):
        priced = jc.Problem(problem.model, jc.Track(1.0, rho), problem.x0, 4.0)
        return jc.estimate_cost(priced, jc.solve(priced, method).policy, key=KEY, paths=16)

    exported = jax.export.export(jax.jit(cost), platforms=["cuda"])(1.0)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*(callback|cpu|python)", exported.mlir_module())


def scratch_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.long
def test_scratch_memory_follows_neither_paths_nor_steps():
    users, steps = 4096, 400
    activity = jc.Hawkes(1.0, random_network(users, 2, 0.3, 0))
    problem = jc.Problem(activity, jc.Track(2.0, 1.0), 1.0, 1.0)

    def cost(gain, paths):
        return jc.estimate_cost(problem, lambda t, x: gain * x, key=KEY, paths=paths, steps=steps)

    assert scratch_bytes(lambda gain: cost(gain, 2048), 1.0) < 4 * users * 2048
    assert scratch_bytes(jax.grad(lambda gain: cost(gain, 64)), 1.0) < 4 * users * 64 * steps / 2


def test_no_array_of_the_sparse_solver_or_the_rollout_is_users_by_users():
    users = 30_011
    network = random_network(users, 2, 0.3, 0)
    problem = jc.Problem(jc.Opinion(jc.Hawkes(1.0, network), 0.0, network), jc.Track(1, 1), 0, 1)

    def cost(problem):
        return jc.estimate_cost(problem, jc.solve(problem).policy, key=KEY)

    program = str(jax.make_jaxpr(cost)(problem))
    assert f"[{users}]" in program and f"{users},{users}" not in program


def test_importing_every_export_changes_no_setting():
    program = """
import jax, numpy, sys
before = dict(jax.config.values), numpy.geterr()
import jsdectrl
[getattr(jsdectrl, name) for name in jsdectrl.__all__]
assert before[0].items() <= jax.config.values.items() and before[1] == numpy.geterr()
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
