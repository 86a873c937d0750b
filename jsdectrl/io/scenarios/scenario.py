"""Scenario files: synthetic experiments, written in TOML."""

import hashlib
import math
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes
from jsdectrl.io.reading.containers.files import read_bytes
from jsdectrl.io.reading.formats.encodings import as_utf8
from jsdectrl.io.scenarios.cases import Case
from jsdectrl.io.scenarios.errors import checked_settings, spelled
from jsdectrl.io.scenarios.networks import FromFile
from jsdectrl.io.scenarios.sources import Python, Sources
from jsdectrl.io.scenarios.tables import POLICIES
from jsdectrl.io.scenarios.values import Table, at_key
from jsdectrl.model.checks import check_choice

_MOST_CASES = 100_000


@dataclass(frozen=True)
class Scenario:
    """What `read_scenario` returns.

    Attributes:
        path: The file.
        text: Its content.
        cases: One, or one for each combination of the values that it sweeps.
    """

    path: Path
    text: str
    cases: tuple[Case, ...]

    @property
    def title(self) -> str:
        """The file's title, or else its name."""
        return self.cases[0].settings.title or self.path.name

    def with_options(self, seed: int | None, baselines: Sequence[str]) -> "Scenario":
        """The scenario with another seed, unless that is None, and with more policies."""
        for name in baselines:
            check_choice("A baseline", name, POLICIES)
        return _parse_scenario(self.path, self.text, seed, baselines)

    def fingerprint(self) -> str:
        """Equal for scenarios with the same cases and files, however they are laid out."""
        digest, files = hashlib.sha256(), set()
        for case in self.cases:
            digest.update(repr(_with_sorted_keys({**dict(case.settings), "title": None})).encode())
            files.update(_named_files(case.settings))
        for file in sorted(files):
            digest.update(hashlib.sha256(read_bytes(self.cases[0].sources.path(file))).digest())
        return digest.hexdigest()


def read_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file, and check the form of all its cases. This runs no code that it names.

    `read_scenario(path).cases[0].problem()` is the `Problem` of a file with no sweep.
    """
    path = Path(path).expanduser()
    data = read_bytes(path)
    try:
        text = as_utf8(data, path.name, "utf-8", Notes())[0].decode()
    except InputError:
        raise InputError(f"{path} is not Unicode text. Save it as UTF-8.") from None
    return _parse_scenario(path, text, None, ())


def _parse_scenario(path: Path, text: str, seed: int | None, baselines: Sequence[str]) -> Scenario:
    with at_key(path.name):
        tables = _parse_toml(text) | ({} if seed is None else {"seed": seed})
        axes, seeds = _axes(tables.pop("sweep", {}))
    sources, cases = Sources(path.absolute().parent), []
    for values in product(*axes.values()):
        swept, changed = dict(zip(axes, values, strict=True)), tables
        with at_key(_case_name(path, swept)):
            for key, value in swept.items():
                changed = _with_value_at(changed, key.split("."), value)
            first = checked_settings(changed)
            if baselines:
                policies = [*first.run.policies, *baselines]
                changed = _with_value_at(changed, ["run", "policies"], policies)
            for number in range(first.seed, first.seed + (seeds or 1)):
                own = swept | ({"seed": number} if seeds else {})
                settings = checked_settings(changed | {"seed": number})
                cases.append(Case(_case_name(path, own), own, settings, sources))
    return Scenario(path, text, tuple(cases))


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        # Text that is pasted from a page brings these spaces along, which TOML does not allow.
        tables = tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(place[1]) - 1].strip()!r:.80}" if place else ""
        raise InputError(
            f"This is not valid TOML. {error}{line}. Write each key once, as key = value, with "
            "text in straight quotes and numbers with a decimal point, as in 0.5."
        ) from None
    if not tables:
        raise InputError("The file is empty. Give it a model, an objective and a [problem] table.")
    return tables


def _axes(sweep: Any) -> tuple[dict[str, list[Any]], int | None]:
    """The lists of the [sweep] table by dotted key, and its number of seeds."""
    if not isinstance(sweep, dict):
        raise InputError("sweep must be a table. Write [sweep], and under it track.rho = [1, 10].")
    axes = dict(_dotted_items(sweep))
    seeds = axes.pop("seeds", None)
    if "seed" in axes or (seeds is not None and (type(seeds) is not int or seeds < 1)):
        raise InputError(
            "sweep.seeds must be the number of seeds, as in seeds = 10. They count up from the "
            "seed at the top of the file."
        )
    for key, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(
                f"sweep.{key} is {spelled(values):.60}. Give a list of one value or more."
            )
    if (count := math.prod(map(len, axes.values())) * (seeds or 1)) > _MOST_CASES:
        raise InputError(
            f"The sweep has {count:,} cases, and the limit is {_MOST_CASES:,}. Split it into "
            "several files."
        )
    return axes, seeds


def _dotted_items(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _dotted_items(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _with_value_at(table: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    if not isinstance(table, dict):
        raise InputError(
            f"The sweep sets {keys[0]!r} inside {spelled(table):.60}, which is not a table. "
            "Sweep that value as a whole."
        )
    return table | {keys[0]: _with_value_at(table.get(keys[0], {}), keys[1:], value)}


def _case_name(path: Path, swept: dict[str, Any]) -> str:
    values = ", ".join(f"{key} = {spelled(value):.60}" for key, value in swept.items())
    return f"{path.name} ({values})" if swept else path.name


def _with_sorted_keys(value: Any) -> Any:
    if isinstance(value, Table | dict):
        return sorted((key, _with_sorted_keys(part)) for key, part in dict(value).items())
    return [*map(_with_sorted_keys, value)] if isinstance(value, list) else value


def _named_files(value: Any) -> Iterator[str]:
    if isinstance(value, FromFile):
        yield value.file
    elif isinstance(value, Python):
        yield value.python.rpartition(":")[0]
    elif isinstance(value, Table | dict):
        for part in dict(value).values():
            yield from _named_files(part)
