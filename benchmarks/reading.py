"""Time `read_log` on large generated logs, beside a few lines of pandas or polars."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from jsdectrl.io.reading.containers.streams import zstd

ROWS, USERS = 11_000_000, 280_000
FORMS = "unix.csv", "iso.csv", "log.parquet"
COMMUNITY = "community107"
WORDS = (
    "the a of to and in is it you that was for on are with as they be at one have this from or had "
    "by not but what some we can out other were all there when up use your how said an each she "
    "good bad love hate great terrible wrong thanks agree never really think people vote plan"
)
CONSTANT_FIELDS = {"archived": False, "author_flair_text": None, "collapsed": False, "gilded": 0}
CONSTANT_FIELDS |= {"controversiality": 0, "distinguished": None, "edited": False, "locked": False}
CONSTANT_FIELDS |= {"retrieved_on": 1_710_000_000, "stickied": False, "subreddit_type": "public"}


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


def measure(reader: str, path: Path, **options: object) -> tuple[int, float, float, float]:
    """Rows, seconds, CPU seconds and the process's peak gigabytes. Imports are not timed."""
    if reader != "jsdectrl":
        read = with_pandas if reader == "pandas" else with_polars
    else:
        from jsdectrl import read_log

        def read(path: Path) -> int:
            return len(read_log(path, **options))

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


def write_dump(path: Path, comments: int, window_log: int) -> None:
    """Comments shaped like a Reddit dump's, one in a hundred of them in each community."""
    rng, words = np.random.default_rng(0), pl.Series(WORDS.split())
    options = {zstd.CompressionParameter.window_log: window_log}
    with zstd.open(path, "wb", options=options) as file:
        for start in range(0, comments, 100_000):
            number = pl.Series(np.arange(start, min(start + 100_000, comments)))
            size = len(number)
            user = pl.Series(rng.integers(500_000, size=size)).cast(pl.String)
            text = [words.gather(rng.integers(len(words), size=size)) for _ in range(25)]
            frame = pl.DataFrame(
                {
                    "author": "user" + user,
                    "author_fullname": "t2_" + user,
                    "body": pl.select(pl.concat_str(text, separator=" ")).to_series(),
                    "created_utc": 1_700_000_000 + number // 4,
                    "id": number.cast(pl.String),
                    "link_id": "t3_" + (number // 5000).cast(pl.String),
                    "parent_id": "t1_" + (number - 100 * rng.integers(1, 50, size)).cast(pl.String),
                    "score": rng.geometric(0.1, size),
                    "subreddit": "community" + (100 + number % 100).cast(pl.String),
                }
            ).with_columns(**{name: pl.lit(value) for name, value in CONSTANT_FIELDS.items()})
            file.write(frame.write_ndjson().encode())


def with_polars(path: Path) -> int:
    """Unpack in blocks, parse just the fields that a log needs, and filter: nothing else."""
    schema = dict.fromkeys(["author", "body", "id", "parent_id", "subreddit"], pl.String)
    schema |= {"created_utc": pl.Int64}
    frames = []
    with zstd.open(path, options={zstd.DecompressionParameter.window_log_max: 31}) as file:
        while block := file.read(2**25) + file.readline():
            frames.append(pl.read_ndjson(block, schema=schema).filter(subreddit=COMMUNITY))
    return len(pl.concat(frames))


def dump(comments: int = 10_000_000, window_log: int = 27) -> None:
    """One community of a Reddit dump of 10 million comments, in Zstandard."""
    print("| reader | seconds | CPU seconds | peak GB |\n|---|---|---|---|")
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "comments.zst"
        pool.submit(write_dump, path, comments, window_log).result()
        where = {"subreddit": COMMUNITY}
        for label, reader, options in (
            ("polars alone", "polars", {}),
            ("read_log, activity only", "jsdectrl", {"where": where, "text": "-"}),
            ("read_log, with text scored", "jsdectrl", {"where": where}),
        ):
            rows, wall, cpu, peak = pool.submit(measure, reader, path, **options).result()
            assert rows == comments // 100
            print(f"| {label} | {wall:.1f} | {cpu:.1f} | {peak:.2f} |", flush=True)
