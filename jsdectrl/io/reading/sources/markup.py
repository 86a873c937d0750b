"""From a post's markup to its author's own words: quotations and code are left out."""

import html
import json
from contextlib import suppress

import polars as pl

_TAG = r"(?i)</(p|a|b|i|em|strong|div|span|li|code|blockquote|h\d)>|<br\s*/?>"


def unescaped(texts: pl.Series) -> pl.Series:
    """Text in which `&lt;3` is `<3` again."""
    places = texts.str.contains(r"&#?\w+;").arg_true()
    plain = [html.unescape(text) for text in texts.gather(places)]
    return texts.clone().scatter(places, plain) if plain else texts


def from_html(texts: pl.Series) -> pl.Series:
    """The words of HTML."""
    for tag in ("pre", "code", "blockquote", "script", "style"):
        texts = texts.str.replace_all(rf"(?is)<{tag}\b.*?</{tag}>", " ")
    texts = texts.str.replace_all(r"(?i)</?(a|b|i|u|em|strong|span)\b[^<>]*>", "")
    return unescaped(texts.str.replace_all(r"(?s)<!--.*?-->|</?[a-zA-Z][^<>]*>", " "))


def from_any(texts: pl.Series) -> pl.Series:
    """The words of text from an unknown source, which is changed only where it is plainly HTML."""
    tagged = texts.str.contains(_TAG)
    return from_html(texts).zip_with(tagged, texts) if tagged.any() else texts


def from_markdown(texts: pl.Series) -> pl.Series:
    """The words of Markdown, and of Slack's and Discord's kinds of it."""
    texts = texts.str.replace_all(r"<[@#!][^<>]*>|<a?:\w+:\d+>|<t:\d+(:\w)?>", " ")
    texts = texts.str.replace_all(r"<(?:https?|mailto):[^<>|]*\|?([^<>]*)>", "$1")
    return (
        unescaped(texts)
        .str.replace_all(r"(?s)```.*?```|`[^`\n]+`", " ")
        .str.replace_all(r">!|!<|\|\|", "")
        .str.replace_all(r"(?m)^\s*>[^:;=\n].*$|^#+ ", "")
        .str.replace_all(r"\[([^\[\]]*)\]\([^()\s]*\)", "$1")
        .str.replace_all(r"[*~]+([^\s*~](?:[^*~\n]*[^\s*~])?)[*~]+", "$1")
        .str.replace_all(r"\b_+([^_\n]+)_+\b", "$1")
    )


def from_entities(texts: pl.Series) -> pl.Series:
    """The words of Telegram's text, which is a list of pieces if any of it is formatted."""

    def words(text: str) -> str:
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            pieces = [{"text": p} if isinstance(p, str) else p for p in json.loads(text)]
            skipped = ("code", "pre", "blockquote")
            return "".join(p["text"] for p in pieces if p["text"] and p.get("type") not in skipped)
        return text

    places = texts.str.contains(r'^\[["{\]]').arg_true()
    plain = [words(text) for text in texts.gather(places)]
    return texts.clone().scatter(places, plain) if plain else texts
