"""The collections of research data: SNAP, KONECT, JODIE and EasyTPP."""

import re
from collections.abc import Callable
from dataclasses import replace

import polars as pl
from polars import col

from jsdectrl.io.reading.sources.source import Source
from jsdectrl.io.reading.table import Table

_SNAP_NAMES = r"(?i)\b(sx-|email-eu-core-temporal|collegemsg|wiki-talk-temporal|soc-sign-bitcoin)"


def konect_kind(table: Table) -> tuple[str, str]:
    """What KONECT's first line declares: sym, asym or bip, and the kind of weights."""
    declared = re.match(r"%\s*(sym|asym|bip)\b\s*(\w*)", next(iter(table.comments), ""))
    return (declared[1], declared[2]) if declared else ("", "")


def _konect(weights: str, bipartite: bool, notice: pl.Expr | None, **roles: list[str]) -> Source:
    def test(table: Table) -> bool:
        shape, kind = konect_kind(table)
        return bool(shape) and (shape == "bip") == bipartite and kind in weights.split()

    # In a bipartite file the second column numbers items, not users.
    roles |= {"user": ["1"], "time": ["4"]} | ({} if bipartite else {"to": ["2"]})
    return Source("KONECT", ["1 2 3 4"], roles, test=test, notice=notice)


KONECT = tuple(
    source
    for bipartite in (False, True)
    for source in (
        _konect("unweighted posweighted multiposweighted", bipartite, None),
        _konect("positive", bipartite, None, count=["3"]),
        _konect("signed multisigned weighted multiweighted", bipartite, None, opinion=["3"]),
        _konect("dynamic", bipartite, col("3") == "-1"),
    )
)


def _is_snap(width: int, by_name: bool) -> Callable[[Table], bool]:
    """SNAP's files have no header. They are told by name, or by two users and then a Unix time."""

    def test(table: Table) -> bool:
        if table.named or table.width != width:
            return False
        cells = [table.text(k).cast(pl.Float64, strict=False) for k in range(width)]
        if any(numbers.has_nulls() for numbers in cells):
            return False
        if by_name:
            return bool(re.search(_SNAP_NAMES, table.name))
        authors, addressees, times = cells[0], cells[1], cells[-1]
        return (
            table.separator == (" " if width == 3 else ",")
            and times.is_between(3e8, 4.2e9).all()
            and (width == 3 or cells[2].is_between(-10, 10).all())
            and 2 * addressees.is_in(authors.unique().implode()).sum() > len(table)
            and 10 * (authors == addressees).sum() < 3 * len(table)
        )

    return test


_SNAP = (
    Source("SNAP temporal network", ["1 2 3"], {"user": ["1"], "to": ["2"], "time": ["3"]}),
    Source(
        "SNAP signed network",
        ["1 2 3 4"],
        {"user": ["1"], "to": ["2"], "opinion": ["3"], "time": ["4"]},
    ),
)
SNAP = tuple(
    replace(
        source,
        test=_is_snap(len(source.roles), by_name),
        doubt=""
        if by_name
        else f"there is no header, and the columns look like SNAP's: {', '.join(source.roles)}. "
        "Confirm or change that with --columns (columns= in Python).",
    )
    for by_name in (True, False)
    for source in _SNAP
)
SNAP_HYPERLINKS = Source(
    "SNAP Reddit hyperlinks",
    ["SOURCE_SUBREDDIT TARGET_SUBREDDIT TIMESTAMP"],
    {
        "user": ["SOURCE_SUBREDDIT"],
        "to": ["TARGET_SUBREDDIT"],
        "time": ["TIMESTAMP"],
        "opinion": ["LINK_SENTIMENT"],
    },
)

JODIE = Source(
    "JODIE",
    ["timestamp state_label comma_separated_list_of_features"],
    {"user": ["user_id", "user", "source"], "time": ["timestamp"]},
)

EASYTPP = Source(
    "EasyTPP",
    ["time_since_start type_event"],
    {"user": ["type_event"], "time": ["time_since_start"], "sequence": ["seq_idx"]},
    columns={"split": col("file").str.extract(r"([^/.]+)[^/]*$")},
    lists=("time_since_start", "type_event"),
)

DATASETS = *KONECT, *SNAP, SNAP_HYPERLINKS, JODIE, EASYTPP
