"""Posts' opinions, from a column of numbers or from their text."""

import math
from collections.abc import Callable

import numpy as np
import polars as pl
from jaxtyping import Float

from jsdectrl.errors import InputError
from jsdectrl.io.notes import option
from jsdectrl.io.reading.columns.headers import LABELS, Roles
from jsdectrl.io.reading.columns.numbers import is_missing, read_numbers
from jsdectrl.io.reading.sources.markup import from_any
from jsdectrl.io.reading.table import Table, simplified

Sentiment = Callable[[str], float | None]
Markup = Callable[[pl.Series], pl.Series]
_WORDS = {"positive": 1.0, "pos": 1.0, "neutral": 0.0, "neu": 0.0, "negative": -1.0, "neg": -1.0}


def find_opinions(
    table: Table, roles: Roles, sentiment: Sentiment | None, required: bool, markup: Markup | None
) -> tuple[Float[np.ndarray, " rows"], str | None]:
    """Each row's opinion (NaN for none) and their origin. `required` text must be scored."""
    if sentiment is not None and "text" not in roles and len(table):
        raise InputError("sentiment has no text to score. Name that column with text=.")
    if "opinion" in roles:
        if "text" in roles:
            table.guess("the text was not scored, as the log has opinions.")
        return _read_opinions(table, roles["opinion"][0]) + 0.0, "column"
    if "text" in roles:
        if scorer := sentiment or _vader():
            source = f"model-labelled by {'your function' if sentiment else 'VADER'}"
            return _score_texts(_plain(table.text(roles["text"][0]), markup), scorer) + 0.0, source
        cure = "Scoring text needs VADER: install jsdectrl with its extra [text]."
        if required:
            raise InputError(cure)
        table.guess(f"the posts have text, but get no opinions. {cure}", risky=True)
    return np.full(len(table), np.nan), None


def sign_by_label(table: Table, column: int) -> int | None:
    """Add the column of a classifier's confidence signed by its label, if the table has both."""
    labels = [k for k, header in enumerate(table.header) if simplified(header) in LABELS]
    if not labels or not len(table):
        return None
    words = table.text(labels[0]).str.to_lowercase()
    signs = words.replace_strict(_WORDS, default=None, return_dtype=pl.Float64)
    if not signs.count() or signs.count() < 0.9 * words.count():
        return None
    values, unreadable = read_numbers(table, column)
    negative = (signs == -1).fill_null(False).to_numpy()
    if unreadable.mean() > 0.1 or (values < 0).any() or (values > 1).any():
        return None
    # A score that is low wherever the label is negative is a scale already.
    if negative.any() and (values[negative] < 1 / 3).mean() > 0.5:
        return None
    label, score = table.header[labels[0]], table.header[column]
    table.guess(f"{score!r} is a classifier's confidence, and takes its sign from {label!r}.")
    name, lines = table.locate(unreadable | (signs.is_null() & words.is_not_null()).to_numpy())
    reason = f"the opinion only, as {label!r} or {score!r} cannot be read"
    table.notes.skip(name, reason, lines, lost=True)
    return table.add(f"{label} + {score}", signs * pl.Series(values))


def _read_opinions(table: Table, column: int) -> Float[np.ndarray, " rows"]:
    """A column of opinions, NaN for a post without one."""
    values, unreadable = read_numbers(table, column)
    if not unreadable.any():
        return values
    cells, header = table.text(column), table.header[column]
    if np.isnan(values).all():
        values = cells.str.to_lowercase().replace_strict(_WORDS, default=None).to_numpy()
        unreadable = unreadable & np.isnan(values)
        table.guess(f"positive, neutral and negative in {header!r} are 1, 0 and -1.")
    if unreadable.any():
        fault = f"{cells[int(unreadable.argmax())]!r:.40} in {header!r} is not a number"
        cure = (
            f"Give opinions as numbers, name their column with {option('opinion', 'COLUMN')}, or "
            "give - as that name for none."
        )
        table.refuse_many(unreadable, fault, cure, among=int((~is_missing(cells)).sum()))
        reason = f"the opinion only, as {fault}"
        name, lines = table.locate(unreadable)
        table.notes.skip(name, reason, lines, lost=True)
    return values


def _vader() -> Sentiment | None:
    """VADER's compound score, from -1 to 1. None if it is not installed."""
    try:
        from vaderSentiment.vaderSentiment import SentimentIntensityAnalyzer
    except ImportError:
        return None
    analyzer = SentimentIntensityAnalyzer()
    return lambda text: analyzer.polarity_scores(text)["compound"]


def _plain(texts: pl.Series, markup: Markup | None) -> pl.Series:
    texts = (markup or from_any)(texts).str.strip_chars()
    return texts.replace(["", "[deleted]", "[removed]"], None)


def _score_texts(cells: pl.Series, sentiment: Sentiment) -> Float[np.ndarray, " rows"]:
    """The sentiment of each text, NaN for an empty one. Equal texts are scored once."""
    texts = cells.drop_nulls().unique(maintain_order=True)
    scores = pl.Series([_score(text, sentiment) for text in texts], dtype=pl.Float64)
    return cells.replace_strict(texts, scores, default=None, return_dtype=pl.Float64).to_numpy()


def _score(text: str, sentiment: Sentiment) -> float:
    score = sentiment(text)
    try:
        if score is None or not math.isinf(score):
            return math.nan if score is None else float(score)
    except TypeError:
        pass
    raise InputError(
        f"sentiment gave {score!r:.40} for {text!r:.40}. Return one finite number, or None for a "
        "text without an opinion."
    )
