"""Whom each post addresses: the user that it names, or the author of the post that it answers."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import listed, option
from jsdectrl.io.reading.columns.headers import Roles, usual
from jsdectrl.io.reading.columns.ids import is_deleted, read_references
from jsdectrl.io.reading.columns.numbers import is_missing
from jsdectrl.io.reading.replies.threads import parent_rows
from jsdectrl.io.reading.sources.source import Source
from jsdectrl.io.reading.table import Table, simplified

# Headers that name a class to predict or a place as often as a user, unless the author's matches.
_VAGUE = "target", "targetid", "rated", "dst", "destination"
_PAIRED = "source", "sourceid", "src", "rater", "from", "fromid", "sender", "senderid"
_USER_OR_POST = "replyto", "inreplyto", "replytoid", "inreplytoid", "repliedto", "repliedtoid"
_SCOPES = "threadid thread topicid topic chatid chat channelid channel conversationid file"
_FEW = 10


class _Parents(NamedTuple):
    """For each row the row of its parent, or null, and the columns that say so."""

    rows: pl.Series
    parent: int
    post_id: int


class Replies:
    """Settles the roles `to`, `parent` and `post_id` of a log, and reads its addressees.

    Args:
        table: The log, with every row that could be a parent.
        roles: Its columns, which this completes. `to` may hold several candidates.
        named: The roles that the user gave or ruled out.
        source: The known source of the log, if any.
        times: Each row's time.
        whole: Whether the log stands alone, rather than continuing an earlier one.
    """

    def __init__(
        self,
        table: Table,
        roles: Roles,
        named: Collection[str],
        source: Source | None,
        times: Float[np.ndarray, " rows"],
        whole: bool,
    ) -> None:
        self.table, self.roles, self.named, self.source = table, roles, named, source
        self.times, self.whole = times, whole
        self.authors = pl.repeat("0", len(table), eager=True)
        if "user" in roles:
            self.authors = table.text(roles["user"][0])
        self.posters = self.authors.unique()

    def read(self) -> pl.Series | None:
        """Each row's addressee, or null. None for a log without any."""
        table, roles = self.table, self.roles
        given = {role: roles.pop(role, []) for role in ("to", "parent", "post_id")}
        to, parents = self._choose(**given)
        addressees = None
        if to is not None:
            roles["to"] = [to]
            addressees = read_references(table, to, self.posters)
            nobody = is_deleted(addressees, self.source.deleted if self.source else ())
            addressees = addressees.set(nobody, None) if nobody.any() else addressees
        if parents is not None:
            roles["parent"], roles["post_id"] = [parents.parent], [parents.post_id]
            found = self.authors.gather(parents.rows)
            addressees = found if addressees is None else found.fill_null(addressees)
            table.guess(
                f"{table.header[parents.parent]!r} names the posts replied to, of which "
                f"{found.count():,} of {self._ids(parents.parent).count():,} are in the log. "
                "Their authors are the addressees."
            )
        return addressees

    def _choose(
        self, to: list[int], parent: list[int], post_id: list[int]
    ) -> tuple[int | None, _Parents | None]:
        if "post_id" not in self.named:
            post_id = post_id or self._with_headers(usual("post_id"))
        if "parent" in self.named and parent:
            return next(iter(to), None) if "to" in self.named else None, self._named(
                parent, post_id
            )
        if "to" in self.named:
            return self._as_named(to[0], post_id) if to else (None, None)
        others = [] if "parent" in self.named else self._with_headers(usual("parent"))
        to = list(dict.fromkeys([*self._with_headers(usual("to")), *to]))
        best = max(to, key=lambda k: (self._share(k), self._same_kind(k)), default=None)
        if best is not None and self._share(best) and not self.source:
            return self._chosen(best, to), None
        parents = self._resolve(parent or others, post_id)
        users = [k for k in others if simplified(self.table.header[k]) in _USER_OR_POST]
        for column in [] if self.source or best is not None else users:
            if self._share(column) > 0.5 and not (parents and self._fits_posts(column, parents)):
                return self._chosen(column, [column]), None
        if parents is None and best is None and others and not self.source:
            self._note_unresolved(others[0])
        if best is None or not self._holds_addressees(best, parents is not None):
            return None, parents
        return self._chosen(best, to), parents

    def _named(self, parent: list[int], post_id: list[int]) -> _Parents | None:
        if not post_id:
            raise InputError(
                f"{self.table.name} has no column that is known to hold the posts' own ids, among "
                f"{listed(self.table.header, 30)}. Name it with {option('post_id', 'COLUMN')}."
            )
        parents = self._resolve(parent, post_id)
        if parents is None:
            self._note_unresolved(parent[0])
        return parents

    def _as_named(self, to: int, post_id: list[int]) -> tuple[int | None, _Parents | None]:
        """The user named the column, which may hold users or posts."""
        parents = self._resolve([to], post_id)
        header = simplified(self.table.header[to])
        may_be_posts = header in usual("parent") or not self._share(to)
        if parents and may_be_posts and self._fits_posts(to, parents):
            return None, parents
        if not self._share(to):
            self._note_non_posters(to, few=_FEW if self._same_kind(to) else 1)
        return to, None

    def _fits_posts(self, column: int, parents: _Parents) -> bool:
        """Whether as many cells are posts as are users, and replies follow what they answer."""
        found = parents.rows.is_not_null().to_numpy()
        in_order = self.times[parents.rows.drop_nulls().to_numpy()] <= self.times[found]
        share = found.sum() / self._ids(column).count()
        return share >= self._share(column) and in_order.mean() > 0.9

    def _holds_addressees(self, column: int, has_parents: bool) -> bool:
        """Whether a guessed column is believed, though none of its ids may post."""
        own_archive = self.source is not None and self.source.one_author
        if self._share(column) or own_archive or not self._ids(column).count() or not self.whole:
            return True
        if has_parents:
            return False
        header = simplified(self.table.header[column])
        author = (
            simplified(self.table.header[self.roles["user"][0]]) if "user" in self.roles else ""
        )
        vague = header in _VAGUE and author not in _PAIRED and self._ids(column).count() >= _FEW
        if vague or (author and not self._same_kind(column)):
            self.table.guess(
                f"{self._non_posters(column)}, so it was not taken for addressees. Name the right "
                f"column with {option('to', 'COLUMN')}, or - for none.",
                risky=True,
            )
            return False
        if not self.source:
            self._note_non_posters(column, few=_FEW)
        return True

    def _non_posters(self, column: int) -> str:
        examples = listed(self._ids(column).drop_nulls().head(100).unique().sort().to_list(), 2)
        fault = f"nobody in {self.table.header[column]!r} ({examples}) ever posts"
        if self._same_kind(column):
            return fault
        return f"{fault}, and the authors have another kind of id ({self.authors[0]!r:.40})"

    def _note_non_posters(self, column: int, few: int) -> None:
        if self.whole and "user" in self.roles and self._ids(column).count() >= few:
            self.table.guess(
                f"{self._non_posters(column)}. If these are posts, name the column with "
                f"{option('parent', 'COLUMN')}; if they are no users either, give --to -.",
                risky=True,
            )

    def _note_unresolved(self, column: int) -> None:
        if self.whole and self._ids(column).count():
            self.table.guess(
                f"no id in {self.table.header[column]!r} is that of exactly one post of the log, "
                "so replies give no network. Name the posts' ids with "
                f"{option('post_id', 'COLUMN')}, or give --parent -.",
                risky=True,
            )

    def _chosen(self, column: int, candidates: list[int]) -> int:
        if not self.source:
            others = listed([self.table.header[k] for k in candidates if k != column])
            self.table.guess(
                f"to is the column {self.table.header[column]!r}{', not ' * bool(others)}{others}."
            )
        return column

    def _with_headers(self, headers: Sequence[str]) -> list[int]:
        taken = {column for columns in self.roles.values() for column in columns}
        ignored = self.source.ignored if self.source else ()
        plain = [simplified(header) for header in self.table.header]
        return [
            k
            for header in headers
            for k, name in enumerate(plain)
            if name == header and name not in ignored and k not in taken
            if not self.table.columns[k].dtype.is_nested()
        ]

    def _ids(self, column: int) -> pl.Series:
        """A column's ids, without the point that pandas adds and the words for none."""
        ids = self.table.text(column).str.strip_suffix(".0")
        return ids.set(is_missing(ids) | ids.is_in(["-1", "[]"]).fill_null(False), None)

    def _share(self, column: int) -> float:
        """The share of a column's ids that are authors'."""
        ids = self._ids(column).drop_nulls()
        posters = self.posters.str.strip_suffix(".0").implode()
        return float(ids.is_in(posters).sum()) / max(len(ids), 1)

    def _same_kind(self, column: int) -> bool:
        """False if, of the column and the authors, one is all numbers and the other has none."""
        ours, theirs = (ids.str.contains(r"^\d+$") for ids in (self._ids(column), self.posters))
        return not ((ours.all() and not theirs.any()) or (theirs.all() and not ours.any()))

    def _resolve(self, parents: list[int], post_ids: list[int]) -> _Parents | None:
        """The pair of columns under which the most replies find their post."""
        scopes = self._with_headers(_SCOPES.split())
        found = [
            _Parents(
                parent_rows(self._ids(parent), self._ids(own), map(self._ids, scopes)), parent, own
            )
            for parent in parents
            for own in post_ids
            if own != parent
        ]
        best = max(found, key=lambda parents: parents.rows.count(), default=None)
        return best if best is not None and best.rows.count() else None
