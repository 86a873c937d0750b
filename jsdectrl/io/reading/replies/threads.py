"""Posts that refer to one another by id."""

from collections.abc import Iterable

import polars as pl

from jsdectrl.io.reading.table import Table

# Reddit writes a parent's id with its kind in front, and a post's own id without.
_KIND = r"^t\d_"


def parent_rows(parents: pl.Series, ids: pl.Series, scopes: Iterable[pl.Series]) -> pl.Series:
    """For each row the row of its parent, or null if no post, or more than one, has that id.

    Ids that repeat are looked up within the first of the `scopes`, such as a thread, in which
    they do not.
    """
    if parents.str.contains(_KIND).any() != ids.str.contains(_KIND).any():
        parents, ids = parents.str.replace(_KIND, ""), ids.str.replace(_KIND, "")
    if _repeats(ids):
        for scope in scopes:
            prefix = scope.fill_null("") + "/"
            if not _repeats(prefix + ids):
                parents, ids = prefix + parents, prefix + ids
                break
    posts = pl.DataFrame({"id": ids}).with_row_index("row").drop_nulls()
    posts = posts.unique("id", keep="none" if _repeats(ids) else "first")
    replies = pl.DataFrame({"id": parents}).join(posts, on="id", how="left", maintain_order="left")
    # Some exports mark a thread's first post as its own parent.
    return replies.select(pl.when(pl.col("row") != pl.int_range(pl.len())).then("row")).to_series()


def _repeats(ids: pl.Series) -> bool:
    """Whether ids repeat more than a few duplicated rows would explain."""
    return ids.drop_nulls().n_unique() < 0.9 * ids.count()


def skip_repeated_posts(table: Table, columns: list[int]) -> None:
    """Skip the posts that overlapping pages or a reconnected stream gave twice."""
    frame = pl.DataFrame({str(place): table.text(k) for place, k in enumerate(columns)})
    repeated = frame.select(~pl.struct(pl.all()).is_first_distinct() & pl.col("0").is_not_null())
    table.skip(repeated.to_series().to_numpy(), "the same post again")
