"""A small sweep, and the program that each process of the distributed test runs."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

import jsdectrl as jc
from jsdectrl.experiments.hosts import join
from jsdectrl.experiments.sweeps import run_sweep
from jsdectrl.io.scenarios.scenario import read_scenario

SWEEP = """
users = 4
networks.replies = { degree = 2, weight = { uniform = [0, 0.3] } }
activity = { base = 2, excitation = "replies" }
problem = { x0 = 2, horizon = 2 }
run = { paths = 64, steps = 20 }

[sweep]
track.rho = [0.1, 1]
track.target = [4, 1e30]
seeds = 3
"""


def idle_costs(scenario, mesh):
    """Seven paths, which no number of devices divides."""
    problem = scenario.cases[0].problem()
    result = jc.simulate(problem, key=jax.random.key(1), paths=7, steps=20, mesh=mesh)
    return np.asarray(result.cost).tolist()


if __name__ == "__main__":
    port, process, path, folder = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2)
    join(f"127.0.0.1:{port}", 2, int(process))
    scenario = read_scenario(path)
    found = {
        "devices": jax.device_count(),
        "sweep": run_sweep(scenario, Path(folder)),
        "paths": idle_costs(scenario, Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))),
    }
    print(json.dumps(found))
