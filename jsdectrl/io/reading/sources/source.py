"""How an entry describes a known source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from jsdectrl.io.reading.table import Table

Field = str | pl.Expr
"""A header, or an expression over headers. Cells are text, and null where a header is absent."""


@dataclass(frozen=True)
class Source:
    """One layout of one platform's or collection's files.

    Attributes:
        name: What `inspect` calls it. Files of one name may be read together.
        signatures: Sets of headers, with spaces between. A table must have all of one set.
        roles: For each role the fields that may hold it, the best first.
        evidence: Holds for some row, where headers alone could be anybody's.
        test: Holds for the table, where the source has no headers.
        prefixes: The keys under which the fields may be nested.
        notice: Holds for the rows that are not posts.
        markup: Turns a post's text into the author's own plain words.
        ignored: Headers that usually mean something else, such as `score` for votes.
        deleted: The ids that stand for every deleted account.
        columns: Further columns to offer to `where`.
        lists: Fields that hold a list, with one entry an event.
        one_author: Whether this is one account's own archive.
        no_author: How to get the authors, if an export may lack them.
        doubt: A warning, if the signs of this source are weak.
    """

    name: str
    signatures: Sequence[str]
    roles: Mapping[str, Sequence[Field]]
    evidence: pl.Expr | None = None
    test: Callable[[Table], bool] | None = None
    prefixes: Sequence[str] = ("",)
    notice: pl.Expr | None = None
    markup: Callable[[pl.Series], pl.Series] | None = None
    ignored: Sequence[str] = ()
    deleted: Sequence[str] = ()
    columns: Mapping[str, pl.Expr] = field(default_factory=dict)
    lists: Sequence[str] = ()
    one_author: bool = False
    no_author: str = ""
    doubt: str = ""

    def headers(self) -> list[str]:
        """Every header that the entry uses, without a prefix."""
        fields = [self.evidence, self.notice, *self.columns.values()]
        fields += [choice for choices in self.roles.values() for choice in choices]
        used = [header for part in fields if part is not None for header in headers_of(part)]
        return list(dict.fromkeys([*used, *" ".join(self.signatures).split()]))


def headers_of(part: Field) -> list[str]:
    """The headers that a field is made of."""
    return [part] if isinstance(part, str) else list(dict.fromkeys(part.meta.root_names()))


def joined(*parts: Field) -> pl.Expr:
    """Fields joined into one id, null if the last is null."""
    *scopes, last = (pl.col(part) if isinstance(part, str) else part for part in parts)
    return pl.concat_str([*(scope.fill_null("") for scope in scopes), last], separator="/")
