"""Time `read_log` on a large generated log, beside a few lines of pandas that do the least."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

ROWS, USERS = 11_000_000, 280_000
FORMS = "unix.csv", "iso.csv", "log.parquet"


def write_log(path: Path, rows: int, users: int) -> None:
    """A year of posts in random order, each with an author, a time and an opinion."""
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(
        {
            "user": rng.integers(users, size=rows),
            "time": 1_700_000_000 + rng.integers(365 * 86400, size=rows),
            "opinion": rng.normal(size=rows).round(3),
        }
    ).with_columns(user=pl.format("user{}", "user"))
    if path.name == "iso.csv":
        frame = frame.with_columns(pl.from_epoch("time").dt.strftime("%Y-%m-%dT%H:%M:%SZ"))
    (frame.write_csv if path.suffix == ".csv" else frame.write_parquet)(path)


def with_pandas(path: Path) -> int:
    """Parse with the format known, number the users and sort: no detection and no checks."""
    if path.suffix == ".csv":
        frame = pd.read_csv(path, dtype={"user": str}, keep_default_na=False)
    else:
        frame = pd.read_parquet(path)
    if path.name == "iso.csv":
        frame["time"] = pd.to_datetime(frame["time"], format="ISO8601")
    frame["user"] = pd.factorize(frame["user"], sort=True)[0]
    return len(frame.sort_values(["time", "user"]))


def measure(reader: str, path: Path) -> tuple[int, float, float, float]:
    """Rows, seconds, CPU seconds and the process's peak gigabytes. Imports are not timed."""
    if reader == "pandas":
        read = with_pandas
    else:
        from jsdectrl import read_log

        def read(path: Path) -> int:
            return len(read_log(path))

    wall, cpu = time.perf_counter(), time.process_time()
    rows = read(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return rows, time.perf_counter() - wall, time.process_time() - cpu, peak


def reading() -> None:
    """11 million posts of 280,000 users."""
    print("| file | reader | seconds | CPU seconds | peak GB |\n|---|---|---|---|---|")
    # A fresh process for each job, so that a peak of memory is that job's own.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for form in FORMS:
            path = Path(folder) / form
            pool.submit(write_log, path, ROWS, USERS).result()
            for reader in ("jsdectrl", "pandas"):
                rows, wall, cpu, peak = pool.submit(measure, reader, path).result()
                assert rows == ROWS
                print(f"| {form} | {reader} | {wall:.1f} | {cpu:.1f} | {peak:.2f} |", flush=True)
