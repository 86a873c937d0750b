"""Time `read_log` on a large generated log, beside a few lines of pandas that do the least."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

FORMS = ("unix.csv", "iso.csv", "american.csv", "log.parquet", "log.jsonl")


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
    patterns = {"iso.csv": "%Y-%m-%dT%H:%M:%SZ", "american.csv": "%m/%d/%Y %I:%M:%S %p"}
    if path.name in patterns:
        frame = frame.with_columns(pl.from_epoch("time").dt.strftime(patterns[path.name]))
    writers = {
        ".csv": frame.write_csv,
        ".parquet": frame.write_parquet,
        ".jsonl": frame.write_ndjson,
    }
    writers[path.suffix](path)


def with_pandas(path: Path) -> int:
    """Parse with the format known, number the users and sort: no detection and no checks."""
    if path.suffix == ".csv":
        frame = pd.read_csv(path, dtype={"user": str}, keep_default_na=False)
    else:
        frame = (
            pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_json(path, lines=True)
        )
    patterns = {"iso.csv": "ISO8601", "american.csv": "%m/%d/%Y %I:%M:%S %p"}
    if path.name in patterns:
        frame["time"] = pd.to_datetime(frame["time"], format=patterns[path.name])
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=11_000_000)
    parser.add_argument("--users", type=int, default=280_000)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS[:2])
    arguments = parser.parse_args()
    print("| file | reader | seconds | CPU seconds | peak GB |\n|---|---|---|---|---|")
    # A fresh process for each job, so that a peak of memory is that job's own.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for form in arguments.forms:
            path = Path(folder) / form
            pool.submit(write_log, path, arguments.rows, arguments.users).result()
            for reader in ("jsdectrl", "pandas"):
                rows, wall, cpu, peak = pool.submit(measure, reader, path).result()
                assert rows == arguments.rows
                print(f"| {form} | {reader} | {wall:.1f} | {cpu:.1f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
