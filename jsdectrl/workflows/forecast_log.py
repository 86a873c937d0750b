"""What the `forecast` command does: from a log to a forecast, its page and its table of users."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jsdectrl.experiments.provenance import versions
from jsdectrl.io.atomic import staged, write_atomically
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.spreadsheet import to_csv
from jsdectrl.learning.fitted import Fitted
from jsdectrl.numerics.host import on_host
from jsdectrl.progress import Progress
from jsdectrl.workflows.fit import describe_source, fit_log, open_log_or_fit
from jsdectrl.workflows.outlook import outlook

USERS = "users.csv"
_PERIODS_IN_A_LOG, _LISTED_USERS = 10, 10


@on_host()
def forecast_log(
    source: Path,
    folder: Path | None,
    horizon: str | None,
    *,
    reading: Mapping[str, Any],
    fitting: Mapping[str, Any],
    backtest: bool,
    command: str,
    progress: Progress,
) -> dict[str, Any]:
    """Fit and forecast, write any folder, and return what its `results.json` holds."""
    progress("Reading", 0, 0)
    log = open_log_or_fit(source, reading, fitting)
    window = log.events.horizon - log.events.start
    length = parse_duration(horizon or f"{window / _PERIODS_IN_A_LOG:.1g}", log.clock)
    with outlook(backtest=backtest) as ahead:
        ahead.start_backtest(log, fitting, length)
        fitted = (log if isinstance(log, Fitted) else fit_log(log, fitting, progress)).stabilized()
        ahead.start_forecast(fitted, length)
        found = ahead.forecast(progress)
    rows = [
        {"user": user, "mean": float(f"{mean:.4g}"), "low": int(low), "high": int(high)}
        for user, mean, low, high in zip(fitted.ids, *found.users, strict=True)
    ]
    busiest = np.argsort(-found.users.mean, kind="stable")[:_LISTED_USERS]
    results = {
        **found.summary(),
        "most_active": [rows[user] for user in busiest],
        **describe_source(source, fitted),
        "command": command,
        "versions": versions(on_device=False),
    }
    if folder is not None:
        # Plotting takes a second to import, and most calls draw nothing.
        from jsdectrl.report.forecast_page import write_forecast_report

        with staged(folder) as stage:
            table = to_csv(list(rows[0]), [list(row.values()) for row in rows])
            write_atomically(stage / USERS, table)
            write_forecast_report(stage, results, fitted)
    return results
