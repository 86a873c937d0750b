"""The rows and columns that are asked for, and that alone are kept of a large input."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed
from jsdectrl.io.reading.columns.headers import MEANINGFUL, usual
from jsdectrl.io.reading.columns.ids import as_texts, matching
from jsdectrl.io.reading.combining import concatenate
from jsdectrl.io.reading.containers.files import check_size
from jsdectrl.io.reading.sources.recognition import SOURCE_HEADERS, recognise
from jsdectrl.io.reading.table import Table, check_shape, simplified

# Up to this many rows, a table is held whole.
SMALL = 100_000


class Condition(NamedTuple):
    """A column holds one of some values; or none of them, if `excluded`."""

    header: str
    values: Any
    excluded: bool

    @property
    def reason(self) -> str:
        """Why a row that fails the condition is skipped."""
        return f"{self.header} is {'' if self.excluded else 'not '}{self.values!r:.60}"


def conditions(where: Mapping[str, Any] | None) -> list[Condition]:
    """The conditions of `where`, in which a header that ends in `!=` excludes its values."""
    if not isinstance(where or {}, Mapping):
        raise InputError(
            f"where must map headers to values, as in {{'topic': 'a'}}, not {where!r}."
        )
    return [
        Condition(str(key).removesuffix("!=").strip(), values, str(key).endswith("!="))
        for key, values in (where or {}).items()
    ]


@dataclass
class Selection:
    """What a reader wants of its input.

    Attributes:
        known: Headers to look out for, `simplified`.
        where: The conditions that rows must meet.
        named: The headers that the user gave for roles.
        may_drop_columns: Whether this is a log whose roles follow from its headers.
    """

    known: Collection[str]
    where: list[Condition] = field(default_factory=list)
    named: Mapping[str, str] = field(default_factory=dict)
    may_drop_columns: bool = False
    _rows: int = 0
    _kept: int = 0
    _bytes: float = 0
    _examples: dict[str, list[str]] = field(default_factory=dict)

    def wants(self, header: str) -> bool:
        """Whether a column could get a role, or be needed to choose rows."""
        asked = [*self.named.values(), *(condition.header for condition in self.where)]
        plain = simplified(header)
        return (
            plain in MEANINGFUL
            or plain in SOURCE_HEADERS
            or any(plain == simplified(name) or header.endswith(f".{name}") for name in asked)
        )

    def collect(self, batches: Iterable[Table]) -> Table:
        """One file's batches as one table. Past the first rows, each is cut down as it arrives."""
        kept = []
        for table in batches:
            self._rows += len(table) + table.filtered
            if self._rows > SMALL:
                self._reduce(table)
            self._kept += len(table)
            self._bytes += sum(column.estimated_size() for column in table.columns)
            check_shape(table.name, self._kept, len(table.header))
            check_size(table.name, self._bytes)
            kept.append(table)
        return concatenate(kept)

    def required_words(self, sample: Table) -> tuple[str, list[str]] | None:
        """Words of which a line of JSON must hold one to be wanted, so others need no parsing."""
        for condition in self.where:
            texts = as_texts(condition.values)
            # JSON has only one way to write these.
            verbatim = all(re.fullmatch(r"(?!True$|False$)[\w .-]+", t, re.ASCII) for t in texts)
            if verbatim and not condition.excluded and self._can_judge(sample, condition):
                self._keep_examples(sample, condition)
                return condition.reason, texts
        return None

    def choose_files(
        self, name: str, tables: list[Table], failures: dict[str, InputError]
    ) -> tuple[list[Table], dict[str, InputError]]:
        """Use up the conditions on `file`, which choose among several files or sheets."""
        on_file = [condition for condition in self.where if condition.header == "file"]
        if not on_file or not tables or any(table.places("file") for table in tables):
            return tables, failures
        self.where = [condition for condition in self.where if condition.header != "file"]

        def is_chosen(file: str) -> bool:
            return all(
                any(PurePosixPath(file).match(text or "/") for text in as_texts(values)) != excluded
                for _, values, excluded in on_file
            )

        chosen = [table for table in tables if is_chosen(table.name)]
        failures = {file: error for file, error in failures.items() if is_chosen(file)}
        if not chosen and not failures:
            files = listed([table.name.removeprefix(f"{name}/") for table in tables])
            raise InputError(f"No file or sheet of {name} is wanted. Choose among {files}.")
        return chosen, failures

    def apply(self, table: Table, *, may_empty: bool) -> None:
        """Keep the rows that meet every condition."""
        for condition in self.where:
            if not len(table) and may_empty:
                return
            failed = matching(table, condition.header, condition.values) == condition.excluded
            if failed.all() and not may_empty:
                self._keep_examples(table, condition)
                raise InputError(
                    f"{'Every' if condition.excluded else 'No'} row of {table.name} has "
                    f"{condition.values!r} in {condition.header!r}. Choose among "
                    f"{listed(self._examples[condition.header])}."
                )
            table.skip(failed, condition.reason)

    def _reduce(self, table: Table) -> None:
        if self.may_drop_columns and self._has_roles(table):
            kept = [k for k, header in enumerate(table.header) if self.wants(header)]
            table.dropped += [header for header in table.header if not self.wants(header)]
            table.header = [table.header[column] for column in kept]
            table.columns = [table.columns[column] for column in kept]
        for condition in self.where:
            if self._can_judge(table, condition):
                self._keep_examples(table, condition)
                failed = matching(table, condition.header, condition.values) == condition.excluded
                table.filtered += int(failed.sum())
                table.skip(failed, condition.reason)

    def _has_roles(self, table: Table) -> bool:
        """Whether the headers give time and user, so that no other column need be looked into."""
        headers = {simplified(header) for header in table.header}
        plain = all(role in self.named or headers & set(usual(role)) for role in ("user", "time"))
        return table.named and (plain or recognise(table) is not None)

    def _can_judge(self, table: Table, condition: Condition) -> bool:
        """Whether the column is there, and in its final form: cells that hold objects are not."""
        places = table.places(condition.header)
        return len(places) == 1 and not table.text(places[0]).head(100).str.starts_with("{").any()

    def _keep_examples(self, table: Table, condition: Condition) -> None:
        if not self._examples.get(condition.header):
            cells = table.text(table.find(condition.header))
            self._examples[condition.header] = cells.drop_nulls().unique().sort().head(20).to_list()
