"""Run the benchmarks, each in a process of its own so that its peak memory is its own."""

import argparse
import importlib
import os
import platform
import subprocess
import sys

MODULES = {
    "commands": "commands",
    "bounded_activity": "commands",
    "first_calls": "first_calls",
    "rollout": "rollout",
    "equal_bias": "rollout",
    "rare_posts": "rare_posts",
    "population": "rollout",
    "gradient": "rollout",
    "events": "events",
    "dense": "solvers",
    "sparse": "solvers",
    "quality": "solvers",
    "scaling": "scaling",
    "million": "solvers",
    "reading": "reading",
    "dump": "reading",
    "fit": "fitting",
    "fit_scale": "fitting",
    "opinion_fit": "opinion_fit",
    "opinion_scale": "opinion_fit",
    "baselines": "baselines",
    "intensity": "intensity",
    "growth": "growth",
    "selection": "selection",
    "training": "training",
    "closed_loop": "closed_loop",
    "coverage": "intervals",
    "auto_coverage": "intervals",
    "environment_speed": "environment",
    "ppo": "environment",
    "limits": "limits",
    "rich_world": "rich_world",
    "nudge_coverage": "nudges",
    "nudge_power": "nudges",
    "nudge_loop": "nudges",
}


def run(name: str) -> None:
    """Run one benchmark, with nothing compiled beforehand."""
    import jax

    from benchmarks.measure import peak_gigabytes

    jax.config.update("jax_enable_compilation_cache", False)
    benchmark = getattr(importlib.import_module(f"benchmarks.{MODULES[name]}"), name)
    machine = f"{jax.devices()[0].device_kind}, {os.cpu_count()} {platform.machine()} cores"
    print(f"{name}: {benchmark.__doc__}\n  JAX {jax.__version__} on {machine}", flush=True)
    benchmark()
    print(f"  peak memory of the process, rivals included: {peak_gigabytes():.1f} GB\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(MODULES)}")
    names = parser.parse_args().names or list(MODULES)
    if unknown := set(names) - set(MODULES):
        parser.error(f"no benchmark {unknown.pop()!r}; choose from {', '.join(MODULES)}")
    if len(names) == 1:
        run(names[0])
        return
    command = [sys.executable, "-m", "benchmarks"]
    failed = [name for name in names if subprocess.call([*command, name])]
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
