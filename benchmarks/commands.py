"""The whole jobs, beside the last release: each installed afresh, and run with an empty cache."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

RELEASE = "1b33a33"
CHECKOUT = Path(__file__).parent.parent
DATA = "JSDECTRL_LOGS"


def _jobs(logs: Path | None) -> dict[str, list[str]]:
    jobs = {
        "guide example": ["guide", "example", "-o", "plain"],
        "guide example --target 1": ["guide", "example", "--target=1", "--horizon=7d", "-o", "out"],
        "act": ["act", "out", "example-later"],
    }
    if logs is None:
        print(f"  Set {DATA} to a folder with the two real logs, as SNAP names them, to add those.")
        return jobs
    month = ["--horizon=30d", "-o", "real"]
    bitcoin = [str(logs / "soc-sign-bitcoinotc.csv.gz"), "--columns=user,to,opinion,time"]
    overflow = [str(logs / "sx-mathoverflow.txt.gz"), "--columns=user,to,time"]
    return jobs | {
        "guide Bitcoin OTC": ["guide", *bitcoin, "--target=5", *month],
        "guide MathOverflow": ["guide", *overflow, "--maximize", *month],
    }


def _installed(source: str, folder: Path) -> Path:
    """Beside this environment's packages, so that both sides have the same JAX."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, folder / "site", source], check=True, capture_output=True)
    return folder


def _run(folder: Path, arguments: list[str]) -> tuple[float, int, dict]:
    """The seconds, the number of compiled programs, and the results."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYTHONPATH": str(folder / "site"), "JAX_COMPILATION_CACHE_DIR": cache}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "jsdectrl", *arguments, "--json"],
            cwd=folder,
            env=os.environ | settings,
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            raise SystemExit(done.stderr)
        return seconds, len(list(Path(cache).glob("*-cache"))), json.loads(done.stdout)


def commands() -> None:
    """`guide` and `act` with default options, from the start of Python to its exit."""
    logs = Path(os.environ[DATA]).resolve() if DATA in os.environ else None
    with tempfile.TemporaryDirectory() as scratch:
        old = _installed(f"git+{CHECKOUT.resolve().as_uri()}@{RELEASE}", Path(scratch, "old"))
        new = _installed(str(CHECKOUT), Path(scratch, "new"))
        for name, arguments in _jobs(logs).items():
            # The shortest job is the one that a busy machine disturbs most.
            turns = [
                [_run(side, arguments) for side in (old, new)]
                for _ in range(5 if name == "act" else 1)
            ]
            before, now = (median(turn[side][0] for turn in turns) for side in (0, 1))
            (_, earlier, _), (_, programs, results) = turns[0]
            error = results.get("monte_carlo_error")
            print(
                f"  {name:<26}{before:6.1f} s at {RELEASE}, {now:5.1f} s now: "
                f"{before / now:4.1f} × as fast. Programs: {earlier} and {programs}."
                + ("" if error is None else f" Monte Carlo error: {error:.1%} of an interval."),
                flush=True,
            )
