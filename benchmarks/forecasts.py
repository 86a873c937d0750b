"""Forecasts of public logs at eight dates each, beside repeating the last period.

    python -m benchmarks.forecasts FOLDER [--only NAME]

Each forecast is made from a log that ends at its date, with a backtest of its own.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy

import jsdectrl as jc
from benchmarks.real_logs import LOGS, read

_DAYS_AHEAD, _CUTS = 30.0, 8
# The naive forecast of a silent user must be above 0. It gets the best of these numbers added.
_FLOORS = 2.0 ** np.arange(-10, 3)


def dates(table: pd.DataFrame) -> tuple[np.ndarray, float]:
    """The cuts, and the horizon."""
    ahead = min(_DAYS_AHEAD, table.time.max() / 12)
    return np.linspace(0.3 * table.time.max(), table.time.max() - ahead, _CUTS), ahead


def deviance(counts: np.ndarray, means: np.ndarray) -> float:
    """Poisson's."""
    return float(2 * np.sum(xlogy(counts, counts / means) - counts + means))


def outcome(table: pd.DataFrame, cut: float, found: jc.Forecast) -> dict[str, object]:
    """A forecast's figures beside what happened."""
    ids, posts, ahead = list(found.fitted.ids), found.posts, found.horizon
    before, after = (
        table.user[table.time.between(start, start + ahead, "right")].astype(str).value_counts()
        for start in (cut - ahead, cut)
    )
    last, actual = (counts.reindex(ids, fill_value=0).to_numpy() for counts in (before, after))
    missed = max(posts["low"] - after.sum(), after.sum() - posts["high"], 0)
    busy = found.users.mean >= 1
    return posts | {
        "actual": after.sum(),
        "naive": before.sum(),
        "held": not missed,
        # Gneiting and Raftery's (2007), as a share of what happened.
        "score": (posts["high"] - posts["low"] + 20 * missed) / after.sum(),
        "deviance": deviance(actual, np.maximum(found.users.mean, 1e-9)),
        "naive_deviance": min(deviance(actual, last + floor) for floor in _FLOORS),
        "users_held": np.mean(((found.users.low <= actual) & (actual <= found.users.high))[busy]),
        "verdict": found.backtest["verdict"],
    }


def report(name: str, rows: pd.DataFrame) -> None:
    """One line for a log."""
    ours, naive = (np.exp(np.abs(np.log(rows[k] / rows.actual)).mean()) for k in ("mean", "naive"))
    print(
        f"{name}: off by {ours:.3f} (last period {naive:.3f}); {rows.held.sum()} of {len(rows)} "
        f"held, high over low {np.median(rows.high / rows.low):.2f}, interval score "
        f"{rows.score.mean():.2f}; "
        f"users' deviance {(rows.deviance / rows.naive_deviance).mean():.2f}"
        f" of the last period's, {rows.users_held.mean():.0%} of active users' intervals held; "
        f"{rows.verdict.value_counts().to_dict()}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=LOGS, default=list(LOGS))
    given, everything = parser.parse_args(), []
    for name in given.only:
        table = LOGS[name](given.folder)
        (cuts, ahead), rows = dates(table), []
        for cut in cuts:
            fitted = jc.fit(read(table[table.time <= cut], end=cut), model="auto")
            rows.append(outcome(table, cut, jc.forecast(fitted, ahead)))
        report(name, pd.DataFrame(rows))
        everything += rows
    report("all", pd.DataFrame(everything))


if __name__ == "__main__":
    main()
