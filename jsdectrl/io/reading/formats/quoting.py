"""Split delimited text into cells, whichever way it quotes them."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import polars as pl
from jaxtyping import Int

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, name_lines
from jsdectrl.io.reading.containers.files import check_size
from jsdectrl.io.reading.formats.dialect import VALUE, Dialect

_BATCH = 100_000
_Rows = tuple[pl.DataFrame, Int[np.ndarray, " rows"]]


class Splitter:
    """Splits one block after another. A spare last column shows which rows are too long."""

    def __init__(self, name: str, dialect: Dialect, notes: Notes) -> None:
        self._name, self._dialect, self._notes = name, dialect, notes
        self._schema = pl.Schema({str(place): pl.String() for place in range(dialect.width + 1)})
        self._line, self._unfinished = dialect.preamble + 1, b""

    def split(self, block: bytes, last: bool) -> _Rows:
        """The cells, and each row's line. A row that the block cuts short comes with the next."""
        body, self._unfinished = self._unfinished + block, b""
        check_size(self._name, len(body))
        if self._escapes_with_backslash(body, last):
            self._notes.guess(self._name, "a backslash escapes the quotes inside cells.")
            body = _with_doubled_quotes(body)
        lines = self._line + np.arange(body.count(b"\n") + (body[-1:] not in b"\n"))
        rows = self._split(body, lines, last)
        self._line += len(lines) - self._unfinished.count(b"\n")
        return rows

    def _split(self, body: bytes, lines: Int[np.ndarray, " lines"], last: bool) -> _Rows:
        # Polars is many times faster, but its quoting is strict and it does not count lines.
        padded = b'"' in body and f'{self._dialect.separator} "'.encode() in body
        if not padded and (last or body.count(b'"') % 2 == 0):
            with suppress(pl.exceptions.PolarsError):
                frame = self._split_in_polars(body, '"')
                if len(frame) == len(lines):
                    return frame, lines
        try:
            return self._split_in_python(body, last)
        except InputError:
            if self._dialect.separator != "\t":
                raise
        self._notes.guess(
            self._name, "quotes do not pair up, so they were read as part of the text."
        )
        return self._split_in_polars(body, None), lines

    def _split_in_polars(self, body: bytes, quote: str | None) -> pl.DataFrame:
        return pl.read_csv(
            body,
            has_header=False,
            separator=self._dialect.separator,
            quote_char=quote,
            schema=self._schema,
            truncate_ragged_lines=True,
            raise_if_empty=False,
            missing_columns="insert",
            extra_columns="ignore",
        )

    def _reader(self, lines: list[str]):  # noqa: ANN202
        plain = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
        separator = self._dialect.separator
        return csv.reader(plain, delimiter=separator, skipinitialspace=True, strict=True)

    def _split_in_python(self, body: bytes, last: bool) -> _Rows:
        lines, starts, suspects = _lines(body), [], []
        reader, padding = self._reader(lines), [None] * len(self._schema)
        tabs, done = self._dialect.separator == "\t", 0

        def rows() -> Iterator[list]:
            nonlocal done
            for cells in reader:
                parts = [cells]
                if reader.line_num > done + 1 and self._are_rows(lines[done : reader.line_num]):
                    suspects.append(self._line + done)
                    if tabs:
                        parts = [
                            line.rstrip("\n").split("\t") for line in lines[done : reader.line_num]
                        ]
                starts.extend(range(done, done + len(parts)))
                done = reader.line_num
                yield from ((part + padding)[: len(padding)] for part in parts)

        def finished_rows() -> Iterator[list]:
            try:
                yield from rows()
            except csv.Error as error:
                if last or "end of data" not in str(error):
                    raise InputError(
                        f"{self._name}, line {self._line + done}: a cell opens a quote and does "
                        "not end with one. Close it, and write a quote inside a cell twice: "
                        '"say ""yes""".'
                    ) from None
                self._unfinished = "".join(lines[done:]).encode()

        frames, remaining = [pl.DataFrame(schema=self._schema)], finished_rows()
        while batch := list(islice(remaining, _BATCH)):
            frames.append(pl.DataFrame(batch, schema=self._schema, orient="row"))
        if suspects:
            self._note_swallowed_rows(suspects, tabs)
        return pl.concat(frames), self._line + np.array(starts, dtype=int)

    def _are_rows(self, lines: list[str]) -> bool:
        """Whether most lines that a quote joins to the first are as wide, with values as it has."""
        first, *others = (line.split(self._dialect.separator) for line in lines if line.strip())

        def is_value(cell: str) -> bool:
            return len(cell) < 100 and bool(VALUE.fullmatch(cell.strip()))

        values = [k for k, cell in enumerate(first[: self._dialect.width]) if is_value(cell)]
        alike = [
            len(cells) >= self._dialect.width and any(is_value(cells[k]) for k in values)
            for cells in others
        ]
        return self._dialect.width > 1 and sum(alike) >= max(1, 0.8 * len(alike))

    def _note_swallowed_rows(self, lines: list[int], tabs: bool) -> None:
        # Tab-separated text is often written with no quoting at all. CSV is taken at its word.
        outcome = (
            "They were read as rows. If they are one text, save the table as CSV."
            if tabs
            else "They were read as one text. If they are rows, remove the stray quote."
        )
        sentence = f"the quote on {name_lines(lines)} spans lines that look like rows. {outcome}"
        self._notes.guess(self._name, sentence, risky=True)

    def _escapes_with_backslash(self, body: bytes, last: bool) -> bool:
        """Whether the rows come out more regular if `\\"` is a quote inside a cell."""
        if b'\\"' not in body or not re.search(rb'\\"[^",;|\t\n]|\\""(?:[,;|\t\n]|$)', body):
            return False
        plain = self._faults(body, last)
        return plain > 0 and self._faults(_with_doubled_quotes(body), last) < plain

    def _faults(self, body: bytes, last: bool) -> float:
        lines, faults, done = _lines(body), 0, 0
        reader = self._reader(lines)
        try:
            for cells in reader:
                joined = lines[done : reader.line_num]
                faults += len(cells) > self._dialect.width
                faults += len(joined) > 1 and self._are_rows(joined)
                done = reader.line_num
        except csv.Error as error:
            return np.inf if last or "end of data" not in str(error) else faults
        return faults


def _lines(body: bytes) -> list[str]:
    return re.findall(r".*\n|.+", body.decode())


def _with_doubled_quotes(body: bytes) -> bytes:
    return re.sub(rb'\\(["\\])', lambda escape: b'""' if escape[1] == b'"' else escape[0], body)
