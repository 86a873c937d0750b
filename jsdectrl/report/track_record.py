"""A forecast and its backtest in words, for the page and the terminal alike."""

import math
from collections.abc import Iterator

from jsdectrl.report.findings import Results, time_unit
from jsdectrl.report.text import counted, interval, lasting, number

_TITLES = {
    "passed": "The model predicted this log's own past.",
    "overconfident": "The model was too sure of itself on this log's own past.",
    "lost": "The model lost to a naive forecast on this log's own past.",
    "too_short": "This log is too short to test the model on its own past.",
    "untested": "The model was not tested on this log's own past.",
}
_ADVICE = {
    "passed": "",
    "overconfident": "The intervals here are widened to match.",
    "lost": "Take what follows as a rough guide only.",
    "too_short": "A test needs a log about five times as long as the horizon, with 50 posts in "
    "its first part. The intervals hold only if the model is right. Try a shorter horizon.",
    "untested": "The intervals hold only if the model is right.",
}


def verdict(results: Results) -> tuple[str, str]:
    """Whether the model predicted the log's own past: one sentence, and then the evidence."""
    record, sentences = results["backtest"], []
    period = f"repeating the last {lasting(record['horizon'], time_unit(results))}"
    if posts := record["posts"]:
        errors = [
            f"{math.exp(posts[name]):.{_places(posts)}f}" for name in ("error", "naive_error")
        ]
        sentences.append(
            f"At {posts['cuts']} earlier dates, its count of posts was typically off by a factor "
            f"of {errors[0]}, against {errors[1]} for {period}, and {_held(posts)}."
        )
    if opinion := record["opinion"]:
        sentences.append(
            f"Its mean opinion was off by {number(opinion['error'], 2)}, against "
            f"{number(opinion['naive_error'], 2)}, and {_held(opinion)}."
        )
    advice = _ADVICE[record["verdict"]]
    return _TITLES[record["verdict"]], " ".join([*sentences, *[advice] * bool(advice)])


def headline(forecast: Results) -> str:
    """The forecast in one line."""
    mean, low, high = interval(forecast["posts"], whole=True)
    ahead = lasting(forecast["horizon"], time_unit(forecast))
    return f"Expect {mean} posts in the next {ahead} (90%: {low} to {high})"


def of_forecast(forecast: Results) -> Iterator[tuple[str, str]]:
    """The forecast's figures."""
    yield "From", f"{forecast['start']}, for {lasting(forecast['horizon'], time_unit(forecast))}"
    yield "Posts", "{} (90%: {} to {})".format(*interval(forecast["posts"], whole=True))
    if forecast["newcomers"] >= 0.5:
        rounded = float(f"{forecast['newcomers']:.2g}")
        yield "By newcomers", f"about {rounded:,.0f}"
    if forecast["last_period"] is not None:
        yield "In the period before", counted(forecast["last_period"], "post")
    if forecast["opinion"]:
        yield "Mean opinion to come", "{} (90%: {} to {})".format(*interval(forecast["opinion"]))


def cut_rows(results: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the earlier forecasts of posts."""
    rows = []
    for cut in results["backtest"]["cuts"]:
        posts, (mean, low, high) = cut["posts"], interval(cut["posts"], whole=True)
        held = "yes" if posts["low"] <= posts["actual"] <= posts["high"] else "no"
        date = cut["date"][:16].replace("T", " ") if "T" in cut["date"] else number(cut["time"], 4)
        counts = [number(posts[name]) for name in ("actual", "naive")]
        rows.append([date, mean, f"{low} to {high}", counts[0], held, counts[1]])
    return ["from", "forecast", "90% interval", "happened", "held", "period before"], rows


def user_rows(forecast: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of the users who are expected to post most."""
    return ["most active users", "posts", "90% interval"], [
        [row["user"], number(row["mean"], 2), f"{row['low']:,} to {row['high']:,}"]
        for row in forecast["most_active"]
    ]


def caveat(forecast: Results) -> str:
    """What a forecast cannot know."""
    generated = "The example log is generated: its users are not people. " * forecast["generated"]
    return generated + "A forecast knows only the log, and nothing of outside events to come."


def _held(score: Results) -> str:
    return f"{score['held']} of its {score['cuts']} intervals held"


def _places(score: Results) -> int:
    """Enough to tell the two errors apart."""
    return 3 if abs(score["error"] - score["naive_error"]) < 0.01 else 2
