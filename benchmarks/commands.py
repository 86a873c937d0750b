"""The whole jobs, from the file to the report."""

import json
import os
from pathlib import Path

from benchmarks.release import Run, installed, run_python, show_both

DATA = "JSDECTRL_LOGS"
_TURNS = 2
_LOGS = {
    "Bitcoin OTC": ("soc-sign-bitcoinotc.csv.gz", "user,to,opinion,time"),
    "MathOverflow": ("sx-mathoverflow.txt.gz", "user,to,time"),
    "e-mail": ("email-Eu-core-temporal.txt.gz", "user,to,time", "--time-unit=s"),
}


def _guide(side: Path, *arguments: str) -> Run:
    return run_python(side, "-m", "jsdectrl", "guide", *arguments, "-o", "out", "--json")


def _real(name: str) -> list[str]:
    """The arguments that read a real log, and guide it for a month."""
    if DATA not in os.environ:
        raise SystemExit(f"Set {DATA} to a folder with the real logs, as SNAP names them.")
    file, columns, *more = _LOGS[name]
    return [
        str(Path(os.environ[DATA], file).resolve()),
        f"--columns={columns}",
        "--horizon=30d",
        *more,
    ]


def commands() -> None:
    """`guide` with default options, beside the last release."""
    jobs = {"the forum example": ["example-forum", "--target=1", "--horizon=7d"]}
    if DATA in os.environ:
        jobs["Bitcoin OTC"] = [*_real("Bitcoin OTC"), "--target=5"]
        jobs["MathOverflow"] = [*_real("MathOverflow"), "--maximize"]
    with installed() as sides:
        for name, arguments in jobs.items():
            # The best of a few turns, since a busy spell of the machine can outlast a whole run.
            turns = [[_guide(side, *arguments) for side in sides] for _ in range(_TURNS)]
            before, now = map(min, zip(*turns, strict=True))
            error = json.loads(now.output)["monte_carlo_error"]
            note = f"Monte Carlo error: {error:.1%} of an interval."
            show_both(name, before.seconds, now.seconds, note)


def bounded_activity() -> None:
    """`guide` toward a rate of posts with no negative control, beside `--maximize`."""
    with installed() as (_, side):
        for name, target in ("e-mail", 1), ("Bitcoin OTC", 0.05):
            goals = ["--maximize"], [f"--target={target}", "--min-control=0"]
            free, bounded = (_guide(side, *_real(name), "--state=activity", *g)[0] for g in goals)
            print(
                f"  {name:<14}{bounded:6.1f} s, {bounded / free:.1f} × the {free:.1f} s", flush=True
            )
