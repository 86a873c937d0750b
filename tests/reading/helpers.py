"""What the tests of reading share."""

import json
import warnings

import jsdectrl as jc
from jsdectrl.errors import ReadingWarning


def read(source, **options):
    """The log, whose warnings stay in `reading` for the test to look at."""
    with warnings.catch_warnings(action="ignore", category=ReadingWarning):
        return jc.read_log(source, **options)


def warned(log):
    return " ".join(log.reading["warnings"])


def skipped(log):
    return {entry["reason"]: entry["count"] for entry in log.reading["skipped"]}


def authors(log):
    return [log.ids[user] for user in log.events.users]


def addressees(log):
    return [log.ids[user] if user >= 0 else None for user in log.addressees]


def times(log):
    return (log.clock.origin + log.clock.scale * log.events.times).round(3).tolist()


def edges(log):
    affected, causes = log.network.to_scipy().nonzero()
    return {(log.ids[cause], log.ids[user]) for cause, user in zip(causes, affected, strict=True)}


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def write(folder, files):
    """Write text, bytes or JSON under each relative path, and return the folder."""
    for name, content in files.items():
        text = content if isinstance(content, str | bytes) else json.dumps(content, indent=1)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return folder
