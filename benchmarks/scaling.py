"""How time and memory grow with ten times the users, paths or steps."""

from collections.abc import Callable
from functools import partial

import jax

import jsdectrl as jc
from benchmarks.measure import show, timed
from benchmarks.rollout import costs
from benchmarks.workloads import standard_problem


def _tenfold(name: str, work: Callable[[int], tuple[Callable, jc.Problem]]) -> None:
    found = []
    for factor in 1, 10:
        function, problem = work(factor)
        compiled = jax.jit(function).lower(problem).compile()
        held = compiled.memory_analysis()
        size = held.temp_size_in_bytes + held.argument_size_in_bytes + held.output_size_in_bytes
        found.append((timed(partial(compiled, problem), 3), size))
    (small, few), (large, many) = found
    note = f"{large.warm / small.warm:.1f} × the time, {many / few:.1f} × the memory"
    show(name, large, f"{note} ({many / 1e6:,.0f} MB)")


def scaling() -> None:
    """From the standard workload. Memory is what XLA allots: arguments, outputs and scratch."""
    problem = standard_problem()
    _tenfold("simulate, 10,000 users", lambda k: (costs, standard_problem(1000 * k)))
    _tenfold("simulate, 2,560 paths", lambda k: (partial(costs, paths=256 * k), problem))
    _tenfold("simulate, 1,000 steps", lambda k: (partial(costs, steps=100 * k), problem))
    _tenfold("sparse solve, 200,000 users", lambda k: (jc.solve, standard_problem(20_000 * k)))
