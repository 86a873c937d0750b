"""How the speed benchmarks time their work and report it."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """A piece of work's result, its first time (with compiling), and its best later time."""

    result: Any
    first: float
    warm: float


def timed(work: Callable[[], Any], repeats: int = 5) -> Timing:
    """Run once, then `repeats` times more. With none, the warm time is the first."""
    times = []
    for _ in range(1 + repeats):
        result, start = None, time.perf_counter()
        result = jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return Timing(result, times[0], min(times[1:] or times))


def timed_in_turn(works: list[Callable[[], Any]], repeats: int) -> list[Timing]:
    """`timed` for each, taking turns so that a busy spell of the machine slows them alike."""
    rounds = [[timed(work, 0) for work in works] for _ in range(1 + repeats)]
    return [
        first._replace(warm=min(timing.warm for timing in later))
        for first, *later in zip(*rounds, strict=True)
    ]


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def show(name: str, timing: Timing, note: str = "") -> None:
    """Print one line of a benchmark."""
    extra = max(timing.first - timing.warm, 0)
    print(f"  {name:<44}{timing.warm:9.3f} s warm {extra:+7.1f} s first  {note}", flush=True)


def check_agreement(ours: Any, theirs: Any, relative: float) -> None:
    """Stop unless two answers, or the means of two samples, agree: else a ratio means nothing."""
    samples = [np.atleast_1d(np.asarray(answer, np.float64)) for answer in (ours, theirs)]
    first, second = (sample.mean() for sample in samples)
    stderr = np.sqrt(sum(sample.var() / len(sample) for sample in samples))
    if not abs(first - second) <= 4 * stderr + relative * abs(second):
        raise SystemExit(f"The answers differ: {first:.6g} and {second:.6g} (± {stderr:.2g}).")
