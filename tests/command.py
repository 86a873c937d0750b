"""Run the command in this process, and a guided folder that the tests share."""

import contextlib
import csv
import functools
import io
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

from jsdectrl.cli.main import run
from jsdectrl.experiments.example import example_log

ODD_IDS = [
    "=1+1",
    "<b>",
    "$x^$",
    "[red]",
    "007",
    "-5",
    "محمد",
    "山田",
    "a,b",
    "\x1b[31m",
    "<script>",
]
_SCRATCH = tempfile.TemporaryDirectory()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: {}[word])

    @property
    def rows(self):
        assert self.status == 0, self.err
        return list(csv.reader(io.StringIO(self.out)))


def jsdectrl(*arguments):
    out, err = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = run([str(argument) for argument in arguments])
    return Outcome(status, out.buffer.getvalue().decode(), err.getvalue())


def odd_name(user):
    """A distinct name for each of the example's users, most of which some program would act on."""
    number = int(user.removeprefix("user"))
    round_, place = divmod(number, len(ODD_IDS))
    return ODD_IDS[place] + str(round_ or "")


def write_odd_copy(source, path):
    """An example log under odd ids, with no header and its columns in another order."""
    rows = csv.DictReader(source.read_text().splitlines()[1:])
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            (odd_name(row["user"]), row["to"] and odd_name(row["to"]), row["opinion"], row["time"])
            for row in rows
        )
    return path


@functools.cache
def guided():
    """The folder and the outcome of guiding the odd copy. Tests must leave the folder as it is."""
    scratch = Path(_SCRATCH.name)
    log = write_odd_copy(example_log(), scratch / "<i>posts.csv")
    options = "--columns", "user,to,opinion,time", "--target", 1, "--horizon", "7d", "--json"
    return scratch / "out", jsdectrl("guide", log, *options, "-o", scratch / "out")
