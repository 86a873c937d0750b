"""Run this checkout and the last release in turn, each installed afresh and with an empty cache."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

RELEASE = "b321301"
CHECKOUT = Path(__file__).parent.parent.resolve()


class Run(NamedTuple):
    """From the start of Python to its exit."""

    seconds: float
    output: str


@contextmanager
def installed() -> Iterator[tuple[Path, Path]]:
    """A folder for the release and one for the checkout, which share this environment's JAX."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    with tempfile.TemporaryDirectory() as scratch:
        folders = Path(scratch, "old"), Path(scratch, "new")
        sources = f"git+{CHECKOUT.as_uri()}@{RELEASE}", CHECKOUT
        for folder, source in zip(folders, sources, strict=True):
            subprocess.run([*pip, folder / "site", source], check=True, capture_output=True)
        yield folders


def run_python(folder: Path, *arguments: str) -> Run:
    """With the package that is installed in the folder."""
    with tempfile.TemporaryDirectory() as cache:
        path = os.pathsep.join(map(str, (folder / "site", CHECKOUT)))
        settings = os.environ | {"PYTHONPATH": path, "JAX_COMPILATION_CACHE_DIR": cache}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=settings, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        return Run(time.perf_counter() - start, done.stdout)


def show_both(name: str, before: float, now: float, note: str = "") -> None:
    """Print one line of a benchmark."""
    times = f"{before:6.2f} s at {RELEASE}, {now:5.2f} s now: {before / now:4.1f} × as fast."
    print(f"  {name:<30}{times} {note}", flush=True)
