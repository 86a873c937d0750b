"""One table from several: the batches of a file, or the files of a folder or an archive."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed
from jsdectrl.io.reading.columns.headers import MEANINGFUL, usual
from jsdectrl.io.reading.sources.recognition import recognise
from jsdectrl.io.reading.table import NoTableError, Table, as_json, simplified


def concatenate(tables: Sequence[Table]) -> Table:
    """The rows of all, under the headers of all. A table that lacks a column has it empty."""
    if len(tables) == 1:
        return tables[0]
    dropped = list(dict.fromkeys(header for table in tables for header in table.dropped))
    headers: dict[str, str] = {}
    # A header typed by hand may change its case from file to file. A key does not.
    frames, exact = [], all(table.format.startswith(("JSON", "XML")) for table in tables)
    for table in tables:
        seen, columns = Counter[str](), {}
        for header, cells in zip(table.header, table.columns, strict=True):
            if header not in dropped:
                name = header if exact else simplified(header)
                seen[name] += 1
                columns[f"{name} {seen[name]}"] = cells
                headers.setdefault(f"{name} {seen[name]}", header)
        frames.append(pl.DataFrame(columns or {"": pl.repeat(None, len(table), eager=True)}))
    frame = pl.concat(_with_common_types(frames), how="diagonal", rechunk=False)
    return replace(
        next((table for table in tables if len(table)), tables[0]),
        header=list(headers.values()),
        columns=[frame[key] for key in headers],
        lines=np.concatenate([table.lines for table in tables]),
        dropped=dropped,
        filtered=sum(table.filtered for table in tables),
    )


def _with_common_types(frames: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """A column whose type differs between files becomes text, which every role can read."""
    types: dict[str, set[pl.DataType]] = {}
    for frame in frames:
        for key, dtype in frame.schema.items():
            types.setdefault(key, set()).add(dtype)

    def as_text(cells: pl.Series) -> pl.Series:
        if len(types[cells.name]) == 1:
            return cells
        if cells.dtype.is_nested():
            return as_json(cells)
        texts = cells.cast(pl.String)
        return texts.str.strip_suffix(".0") if cells.dtype.is_float() else texts

    mixed = any(len(found) > 1 for found in types.values())
    return [pl.DataFrame([as_text(cells) for cells in f]) for f in frames] if mixed else frames


def combine(
    name: str,
    tables: list[Table],
    failures: Mapping[str, InputError],
    known: Collection[str],
    time: str | None,
    notes: Notes,
) -> Table:
    """The one table that several files make, without the files that hold something else.

    Args:
        name: What messages call the whole.
        tables: The table of each file, each with notes of its own.
        failures: Why the other files could not be read.
        known: Headers to look out for, `simplified`.
        time: The header of the times, if the user named it.
        notes: Where the notes on the chosen files go.
    """
    if not tables:
        errors = sorted(failures.values(), key=lambda error: isinstance(error, NoTableError))
        raise errors[0] if errors else InputError(f"{name} holds no tables. Check the file.")
    filled = [table for table in tables if len(table)] or tables[:1]
    chosen, by_source = _choose(name, filled, known, time) if len(filled) > 1 else (filled, False)
    suffixes = {_suffix(table.name) for table in chosen}
    for file, error in failures.items():
        if _suffix(file) in suffixes and not isinstance(error, NoTableError) and not by_source:
            raise error
    emptied = [table for table in tables if not len(table) and table.filtered]
    parts = list({id(table): table for table in (*chosen, *emptied)}.values())
    notes.extend([table.notes for table in parts], name)
    whole = replace(concatenate(parts), notes=notes)
    if len(tables) + len(failures) == 1:
        return replace(whole, name=name)

    names = pl.Series([table.name.removeprefix(f"{name}/") for table in parts])
    whole.files = names.gather(np.repeat(np.arange(len(parts)), [len(table) for table in parts]))
    whole.name, whole.format = name, ", ".join(dict.fromkeys(table.format for table in chosen))
    whole.guess(f"{len(parts):,} of its files or sheets were read as one table.")
    if "file" not in whole.header:
        whole.add("file", whole.files)
    taken = {table.name for table in chosen}
    left = [table.name for table in filled if table.name not in taken]
    left += [file for file, error in failures.items() if isinstance(error, NoTableError)]
    if left:
        # Beside a known export's posts, other files are expected.
        alike = not by_source and any(_suffix(file) in suffixes for file in left)
        shown = listed([file.removeprefix(f"{name}/") for file in left], 6)
        whole.guess(f"{shown} holds no such table, and was left out.", risky=alike)
    for file, error in failures.items():
        if not isinstance(error, NoTableError):
            whole.guess(f"a file was left out. {error}", risky=_suffix(file) in suffixes)
    return whole


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()


def _choose(
    name: str, tables: list[Table], known: Collection[str], time: str | None
) -> tuple[list[Table], bool]:
    """The tables of a known source, or else those most like what is wanted, if they agree."""
    times = {simplified(time)} if time else set(usual("time"))
    wanted = times if "time" in known else set(known)
    matches = [recognise(table) if "time" in known else None for table in tables]
    sources = {
        match.source.name: table for match, table in zip(matches, tables, strict=True) if match
    }
    if len(sources) > 1:
        raise _mixed(name, *list(sources.values())[:2])
    if sources:
        chosen = [table for match, table in zip(matches, tables, strict=True) if match]
        # A day's file may hold too little to be recognised by itself.
        fields = set().union(*map(_headers, chosen))
        alike = [t for t in tables if t.named and _headers(t) <= fields and _headers(t) & times]
        kept = {id(table) for table in (*chosen, *alike)}
        return [table for table in tables if id(table) in kept], True
    chosen = [table for table in tables if _headers(table) & wanted] or tables
    widest = max(chosen, key=lambda table: len(table.header))
    for table in chosen:
        if not _agree(widest, table):
            raise _mixed(name, widest, table)
    if "time" in known and len(chosen) < len(tables) and any(not t.named for t in tables):
        unnamed = next(table for table in tables if not table.named)
        if unnamed.width == widest.width and _suffix(unnamed.name) == _suffix(widest.name):
            raise _mixed(name, widest, unnamed)
    return chosen, False


def _headers(table: Table) -> set[str]:
    return {simplified(header) for header in table.header} - {""}


def _agree(first: Table, second: Table) -> bool:
    """Whether two tables give users and times alike, and differ in few other columns."""
    ours, theirs = _headers(first), _headers(second)
    if not (first.named and second.named):
        return ours == theirs
    for role in ("user", "time"):
        if len({next((h for h in usual(role) if h in some), None) for some in (ours, theirs)}) > 1:
            return False
    return theirs <= ours or ours ^ theirs <= MEANINGFUL or len(ours & theirs) > len(ours ^ theirs)


def _mixed(name: str, first: Table, second: Table) -> InputError:
    one, other = (
        f"{table.name} ({listed(table.header, 6) if table.named else 'no header'})"
        for table in (first, second)
    )
    return InputError(
        f"{name} holds tables of different kinds, such as {one} and {other}. Choose those of one "
        "kind, as in --where 'file=posts*' (where={'file': 'posts*'} in Python)."
    )
