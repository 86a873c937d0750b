"""Cells that hold a whole object, as pandas writes a nested field to CSV."""

import ast
import warnings

import polars as pl

from jsdectrl.io.reading.columns.headers import usual
from jsdectrl.io.reading.table import Table, simplified

_ID_KEYS = "id_str id did user_id acct screen_name username login handle name"
_PEOPLE = {*usual("user"), *usual("to"), "owner", "inreplytouser"}


def expand_objects(table: Table, named: set[str]) -> None:
    """Put a user's id in place of the object that describes them, and add its other names.

    Counters inside such an object change from post to post, so its text is no id.
    """
    for column, header in enumerate(table.header):
        cells = table.columns[column]
        if cells.dtype != pl.String or simplified(header) not in _PEOPLE | named:
            continue
        head = cells.head(10_000).drop_nulls()
        head = head.filter(head != "")
        if not len(head) or not head.str.contains(r"""^\s*\{\s*u?["'].*:(?s:.*)\}\s*$""").all():
            continue
        texts = cells.drop_nulls().unique()
        objects = [_scalars(text) for text in texts]
        keys = [key for key in _ID_KEYS.split() if any(key in fields for fields in objects)]
        for key in keys:
            values = pl.Series([fields.get(key) for fields in objects], dtype=pl.String)
            table.add(f"{header}.{key}", cells.replace_strict(texts, values, default=None))
        if keys:
            table.columns[column] = table.columns[-len(keys)]
            table.guess(f"the cells of {header!r} hold objects, whose {keys[0]!r} is the id.")


def _scalars(text: str) -> dict[str, str]:
    """The plain fields of a dict as Python or JSON writes it. The text is parsed, never run."""
    try:
        with warnings.catch_warnings(action="ignore"):
            node = ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return {}
    pairs = zip(node.keys, node.values, strict=True) if isinstance(node, ast.Dict) else ()
    return {
        str(key.value): str(value.value).encode(errors="replace").decode()
        for key, value in pairs
        if isinstance(key, ast.Constant) and isinstance(value, ast.Constant)
        if value.value is not None
    }
