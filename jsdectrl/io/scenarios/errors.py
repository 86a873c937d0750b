"""Pydantic's findings, as sentences that name the key, the cause and the cure."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from jsdectrl.errors import InputError
from jsdectrl.io.scenarios.tables import Settings
from jsdectrl.io.scenarios.values import TAG

_MOST_SHOWN = 8
_NEEDS = {
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without a point or quotes",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "dict_type": "a table",
    "model_type": "a table",
    "finite_number": "a finite number",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "{ge:g} or more",
    "less_than": "a number below {lt}",
    "less_than_equal": "{le} or less",
    "too_short": "a list of {min_length} or more",
    "too_long": "a list of {max_length} at most",
    "literal_error": "{expected}",
}


def checked_settings(tables: Mapping[str, object]) -> Settings:
    """The settings that a file's tables give, or an `InputError` with one line for each fault."""
    try:
        return Settings.model_validate(tables)
    except ValidationError as error:
        lines = list(dict.fromkeys(map(_error_message, error.errors())))
    more = [f"And {len(lines) - _MOST_SHOWN} more."] * (len(lines) > _MOST_SHOWN)
    raise InputError("\n".join(lines[:_MOST_SHOWN] + more))


def spelled(value: object) -> str:
    """A value much as a scenario spells it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {spelled(part)}" for key, part in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(spelled, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


def _error_message(fault: Any) -> str:
    parts = (part for part in fault["loc"] if not str(part).startswith(TAG))
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).removeprefix(".")
    kind, context = fault["type"], fault.get("ctx", {})
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "value_error":
        return f"{key}: {context['error']}" if key else str(context["error"])
    cure = f"Give {_NEEDS[kind].format(**context)}." if kind in _NEEDS else fault["msg"]
    return f"{key} is {spelled(fault['input']):.60}. {cure}"
