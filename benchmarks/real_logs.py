"""The automatic fit on public logs, beside the paper's model.

    python -m benchmarks.real_logs FOLDER [scores] [taxi] [--only NAME]

docs/explanation/automatic-fit.md names the files that the folder holds, and their publishers.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pandas as pd

import jsdectrl as jc


def _table(path: Path, names: list[str], **options: object) -> pd.DataFrame:
    return pd.read_csv(path, names=names, **options).sort_values("time", kind="stable")


def _in_days(table: pd.DataFrame, a_day: float) -> pd.DataFrame:
    return table.assign(time=(table.time - table.time.min()) / a_day)


def bitcoin(folder: Path) -> pd.DataFrame:
    table = _table(folder / "soc-sign-bitcoinotc.csv.gz", ["user", "to", "rating", "time"])
    return _in_days(table.drop(columns="rating"), 86400)


def mathoverflow(folder: Path) -> pd.DataFrame:
    table = _table(folder / "sx-mathoverflow.txt.gz", ["user", "to", "time"], sep=" ")
    return _in_days(table, 86400)


def memetracker(folder: Path) -> pd.DataFrame:
    table = _table(folder / "memetracker_cascades.csv.gz", ["phrase", "user", "time"], header=0)
    return _in_days(table.drop(columns="phrase"), 24)


def email(folder: Path) -> pd.DataFrame:
    """Its first 526 days: an outage follows."""
    table = _table(folder / "email-Eu-core-temporal.txt.gz", ["user", "to", "time"], sep=" ")
    return _in_days(table, 86400).query("time < 526")


LOGS: dict[str, Callable[[Path], pd.DataFrame]] = {
    read.__name__: read for read in (bitcoin, mathoverflow, memetracker, email)
}


def read(table: pd.DataFrame, **options: object) -> jc.Log:
    """The table as a log, in days."""
    with warnings.catch_warnings(action="ignore"):
        return jc.read_log(table, time_unit="day", **options)


def scores(name: str, table: pd.DataFrame, models: list[str]) -> None:
    """The log-likelihood of each event of the last fifth, and the fit to all events."""
    log = read(table)
    for model in models:
        start = time.process_time()
        fitted = jc.fit(log, model=model, holdout=0.2)
        seconds, summary = time.process_time() - start, fitted.summary()
        held = summary["holdout"]
        print(
            f"{name}, {model}: held out {held['log_likelihood'] / held['events']:.3f} (constant "
            f"rates {held['poisson_log_likelihood'] / held['events']:.3f}), KS distance "
            f"{summary['residual_distance']:.3f}, branching ratio {fitted.branching_ratio:.2f}, "
            f"decay {summary['decay']:.3g}, {seconds:.0f} CPU seconds for both fits",
            flush=True,
        )
        if found := summary["structure"]:
            kept = {part: s["gain"] for part, s in found["parts"].items() if s["kept"]}
            print("  kept:", ", ".join(f"{part} {gain or 0:+.3f}" for part, gain in kept.items()))
            print("  shares:", ", ".join(f"{k} {v:.2f}" for k, v in found["shares"].items()))


def taxi(folder: Path, models: list[str]) -> None:
    """The log-likelihood of each event of the test sequences, under a fit to the training ones."""
    table = pd.read_csv(folder / "taxi_sequences.csv.gz").query("split != 'dev'")
    runs = pd.factorize(table.split + table.sequence.astype(str))[0]
    events = jc.Events(table.time, table.type, table.time.max(), runs, population=10)
    log = jc.Log(jc.Events(events.times, events.users, events.horizon), tuple("0123456789"))
    log = replace(log, sequences=events.marks.astype(int))
    test = table[table.split == "test"]
    for model in models:
        held = jc.fit(log, model=model, holdout=len(test) / len(table)).holdout
        assert held["events"] == len(test) - test.sequence.nunique()
        print(f"taxi, {model}: {held['log_likelihood'] / held['events']:.4f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["scores", "taxi"])
    parser.add_argument("--only", nargs="+", choices=LOGS, default=list(LOGS))
    parser.add_argument("--models", nargs="+", default=["auto", "hawkes"])
    given = parser.parse_args()
    for part in given.parts:
        if part == "taxi":
            taxi(given.folder, given.models)
            continue
        for name in given.only:
            scores(name, LOGS[name](given.folder), given.models)


if __name__ == "__main__":
    main()
