"""The page of `forecast`, which is the usual one without any costs."""

from pathlib import Path

from jsdectrl.learning.fitted import Fitted
from jsdectrl.report import facts, page, track_record
from jsdectrl.report.findings import Results, time_unit


def write_forecast_report(folder: Path, results: Results, fitted: Fitted) -> None:
    """Write `results.json` and `report.html`."""
    parts = page.fit_parts(results, fitted, time_unit(results))
    parts |= page.forecast_parts(results, fitted) | {
        "headline": track_record.headline(results),
        "summary": [],
        "caveat": track_record.caveat(results),
        "warned": [
            ("read", results["reading"].get("warnings"), "the log"),
            ("fit", results["fit"]["warnings"], "the fit"),
        ],
        "provenance": [facts.of_versions(results)],
    }
    page.write_parts(folder, "page.html", results, parts)
