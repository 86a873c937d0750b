"""The finished cases of a sweep or a benchmark, kept on disk so that a killed one can go on."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jsdectrl.errors import InputError
from jsdectrl.io.atomic import write_atomically


def read_journal(path: Path, fingerprint: str, other: str) -> dict[Any, Any]:
    """What is finished, by case. A line that a kill cut short, or a damaged one, is not.

    `other` is the sentence that refuses a journal with another fingerprint.
    """
    try:
        lines = (path).read_bytes().splitlines()
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Choose another folder.") from None
    header, *entries = [*map(_parse_entry, lines)] or [{}]
    if header.get("scenario") != fingerprint:
        raise InputError(
            f"{other} Choose another folder, or delete its {path.name} to start again."
        )
    return {entry["case"]: entry["result"] for entry in entries if {"case", "result"} <= set(entry)}


def start_journal(path: Path, fingerprint: str, finished: Mapping[Any, object]) -> None:
    """Write it afresh, so that what is added follows a whole line."""
    write_atomically(path, json.dumps({"scenario": fingerprint}) + "\n" + _jsonl(finished))


def add_to_journal(path: Path, finished: Mapping[Any, object]) -> None:
    """Append these cases, and wait until the disk has them."""
    try:
        with (path).open("ab") as file:
            file.write(_jsonl(finished).encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Mend that and run the same command: "
            "it goes on from the cases that it has saved."
        ) from None


def _jsonl(finished: Mapping[Any, object]) -> str:
    entries = ({"case": case, "result": result} for case, result in finished.items())
    return "".join(json.dumps(entry) + "\n" for entry in entries)


def _parse_entry(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}
