"""Read decisions to nudge or not, and match them to a log's users and clock."""

import os
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import polars as pl

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, listed
from jsdectrl.io.nudges.columns import HEADER, HEADERS, read_rows
from jsdectrl.io.reading.columns.ids import number_ids
from jsdectrl.io.reading.inputs import open_table
from jsdectrl.learning.trials.decisions import NO_KIND, Decisions
from jsdectrl.model.log import Clock, Log

if TYPE_CHECKING:
    import pandas as pd

Table: TypeAlias = "str | os.PathLike[str] | pl.DataFrame | pd.DataFrame | Mapping[str, Any]"
Nudges: TypeAlias = "Table | Sequence[Table] | Decisions"

_SCHEMA: dict[str, Any] = dict(
    zip((*HEADER, "kind"), (pl.String, pl.Float64, pl.Boolean, pl.Float64, pl.String), strict=True)
)
_COMPARED_USERS, _MOST_KINDS = 4, 20


def read_nudges(source: Nudges, log: Log, *, assume_random: bool = False) -> Decisions:
    """Read a table with a row for each decision: `user`, `time`, `nudged` and `probability`.

    A column `kind` tells several kinds of nudge apart. Users need not appear in the log. `effect`
    and `fit` call this themselves, so it is needed only for `assume_random`.

    Args:
        source: A path or a frame, in any form that `read_log` takes, or a list of them.
        log: The posts, whose ids and clock the decisions share.
        assume_random: Take decisions without a probability as made by pure chance. If the nudges
            went to users or times that differ from the rest, every estimate is then biased, and
            each one is marked with the assumption.
    """
    if not isinstance(log, Log):
        raise InputError(f"The nudges need a Log, not {type(log).__name__}. Call read_log first.")
    if isinstance(source, Decisions):
        if source.ids[: len(log.ids)] != log.ids:
            raise InputError(
                "These nudges were read for another log. Call read_nudges on this one."
            )
        return source
    notes = Notes()
    rows = read_tables(source, log.clock, log.reading.get("options", {}), notes)
    if rows.is_empty():
        raise InputError("The file of nudges holds no rows. Give one decision a row.")
    ids, rows = _numbered(rows, log.ids, notes)
    unknown = rows["probability"].is_null()
    if assume_random and unknown.any():
        rows = _with_assumed_probabilities(rows, len(ids), notes)
    else:
        rows = _with_given_probabilities(rows, notes)
    rows = rows.sort("time", "user", "kind")
    names, kinds = _kinds(rows, notes)
    notes.warn()
    return Decisions(
        ids=ids,
        users=rows["user"].to_numpy(),
        times=rows["time"].to_numpy(),
        nudged=rows["nudged"].to_numpy(),
        probabilities=rows["probability"].to_numpy(),
        kinds=kinds,
        kind_names=names,
        assumed_random=assume_random and unknown.any(),
        warnings=tuple(notes.warnings),
    )


def read_tables(
    source: "Table | Sequence[Table]", clock: Clock, options: Mapping[str, Any], notes: Notes
) -> pl.DataFrame:
    """The rows of one or more tables, as from `read_rows`, with each decision once."""
    parts = [pl.DataFrame(schema=_SCHEMA)]
    several = isinstance(source, list | tuple) and not any(_is_record(one) for one in source)
    for one in cast("Sequence[Table]", source) if several else [source]:
        table = open_table(one, "the nudges", HEADERS, None, notes)
        if table is None:
            raise InputError(
                f"Cannot read nudges from {one!r:.60}. Give a path, a pandas or polars frame, or a "
                f"mapping of the columns {', '.join(HEADER)}."
            )
        if len(table):
            parts.append(read_rows(table, clock, options))
    given = pl.concat(parts)
    rows = given.unique(maintain_order=True)
    if len(clashes := rows.filter(rows.select("user", "time", "kind").is_duplicated())):
        user, time = clashes.row(0)[:2]
        raise InputError(
            f"The nudges hold different decisions for the user {user!r:.40} at "
            f"{clock.label(time)}. Keep the one that was carried out, or give finer times."
        )
    if repeats := len(given) - len(rows):
        notes.guess("the nudges", f"{repeats:,} repeated rows count once.", risky=True)
    return rows


def _is_record(row: object) -> bool:
    """Whether this is one decision as a dict, and not a mapping of whole columns."""
    return isinstance(row, dict) and all(np.ndim(cell) == 0 for cell in row.values())


def _numbered(
    rows: pl.DataFrame, known: tuple[str, ...], notes: Notes
) -> tuple[tuple[str, ...], pl.DataFrame]:
    """The log's ids and then the silent users', and the rows with each user's place in them."""
    forms = pl.Series([unicodedata.normalize("NFC", name) for name in known])
    users = rows["user"]
    # Whole numbers gain a point when pandas stores them beside empty cells.
    users = users.zip_with(users.is_in(forms.implode()), users.str.replace(r"^(\d+)\.0$", "$1"))
    silent, _ = number_ids([users.filter(~users.is_in(forms.implode()))])
    if len(silent) == users.n_unique():
        raise InputError(
            f"No user of the nudges ({listed(silent, 3)}) is in the log ({listed(known, 3)}). "
            "Write the ids alike in both."
        )
    if alike := set(map(_loosely, silent)) & set(map(_loosely, set(forms) - set(users))):
        example = next(name for name in silent if _loosely(name) in alike)
        notes.guess(
            "the nudges",
            f"{len(alike):,} ids such as {example!r:.40} look like ids of the log, but were taken "
            "for users who never post. If they are the same users, write them alike.",
            risky=True,
        )
    everyone = [*forms, *silent]
    numbers = users.replace_strict(everyone, range(len(everyone)), return_dtype=pl.Int32)
    return (*known, *silent), rows.with_columns(user=numbers)


def _loosely(name: str) -> str:
    return name.casefold().lstrip("@0")


def _with_given_probabilities(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    unknown = rows["probability"].null_count()
    if 2 * unknown > len(rows):
        raise InputError(
            f"{unknown:,} of the {len(rows):,} decisions have no probability, so the effect of a "
            "nudge cannot be told from the reasons for sending it. Add the column probability, or "
            "run a trial from jsdectrl trial. If chance alone decided, say so with --assume-random "
            "(read_nudges(..., assume_random=True) in Python)."
        )
    if unknown:
        sentence = f"{unknown:,} rows have no probability, and are left out of the comparison."
        notes.guess("the nudges", sentence, risky=True)
    return rows.with_columns(pl.col("probability").fill_null(pl.col("nudged").cast(pl.Float64)))


def _with_assumed_probabilities(rows: pl.DataFrame, users: int, notes: Notes) -> pl.DataFrame:
    """Give the share of nudges as their probability. A bare list of nudges first gets rivals."""
    share = pl.col("nudged").filter(pl.col("probability").is_null()).mean()
    if rows["nudged"].all():
        if rows["probability"].count():
            return _with_given_probabilities(rows, notes)
        times = np.repeat(rows["time"].to_numpy(), _COMPARED_USERS)
        drawn = np.random.default_rng(0).integers(users, size=len(times), dtype=np.int32)
        others = pl.DataFrame({"user": drawn, "time": np.sort(times), "nudged": False}).unique()
        others = others.join(rows, on=["user", "time"], how="anti")
        rows, share = pl.concat([rows, others], how="diagonal"), share.over("time")
        sentence = "only nudges are listed, so they are compared with other users at those times."
        notes.guess("the nudges", sentence, risky=True)
    elif rows.group_by("kind").agg(pl.col("nudged").any())["nudged"].all():
        share = share.over("kind")
    return rows.with_columns(pl.col("probability").fill_null(share))


def _kinds(rows: pl.DataFrame, notes: Notes) -> tuple[tuple[str, ...], np.ndarray]:
    """The kinds that were sent, and each row's. A word such as "control" is no kind."""
    sent = rows.filter("nudged")["kind"]
    if not 0 < sent.drop_nulls().n_unique() <= _MOST_KINDS:
        if sent.count():
            sentence = f"there are over {_MOST_KINDS} kinds of nudge, so they are taken as one."
            notes.guess("the nudges", sentence, risky=True)
        return (), np.full(len(rows), NO_KIND)
    labels = rows["kind"].fill_null("unnamed") if sent.null_count() else rows["kind"]
    names = labels.filter(rows["nudged"]).unique().sort().to_list()
    kinds = labels.replace_strict(names, range(len(names)), default=NO_KIND, return_dtype=pl.Int32)
    return tuple(names), kinds.to_numpy()
