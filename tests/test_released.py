"""What the released version offers, as `data/released.json` records it, must stay.

Add to that file with a release, and never take anything out of it. A name's `module` is only
where to find it, and changes when it moves.
"""

import dataclasses
import importlib
import inspect
import json
import shutil
from pathlib import Path

import pytest
import typer

from jsdectrl import example_log
from jsdectrl.cli.main import app
from tests.command import guided, jsdectrl, write_odd_copy

RELEASED = json.loads((Path(__file__).parent / "data" / "released.json").read_text("utf-8"))


def parameters(function):
    """The name, kind and default of each parameter."""
    return [
        [name, given.kind.name, getattr(given.default, "__name__", repr(given.default))]
        for name, given in inspect.signature(function).parameters.items()
    ]


def attributes(cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {*dir(cls), *(field.name for field in fields)}


def flags(command):
    options = typer.main.get_command(app).commands[command].params
    return {flag for option in options for flag in (*option.opts, *option.secondary_opts)}


def key_paths(value, prefix=""):
    """Every key of a JSON document, with the keys that lead to it."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    deeper = (key_paths(item, f"{prefix}{key}.") for key, item in value.items())
    return {prefix + key for key in value}.union(*deeper)


def printed(command, scratch):
    if command == "guide":
        return guided()[1].json
    if command == "act":
        later = write_odd_copy(example_log(later=True), scratch / "later.csv")
        folder = shutil.copytree(guided()[0], scratch / "out")
        return jsdectrl("act", folder, later, "--columns", "user,to,opinion,time", "--json").json
    if command == "run":
        scenario = Path(__file__).parents[1] / "scenarios" / "team.toml"
        return jsdectrl("run", scenario, "-o", scratch / "run", "--json").json
    return jsdectrl(command, "example", "--json").json


def assert_takes(function, released):
    now = parameters(function)
    positional = [entry for entry in released if entry[1] != "KEYWORD_ONLY"]
    assert [entry[0] for entry in now[: len(positional)]] == [entry[0] for entry in positional]
    assert all(entry[1] != "KEYWORD_ONLY" for entry in now[: len(positional)])
    defaults, before = (
        {name: default for name, _, default in entries} for entries in (now, released)
    )
    assert before.keys() <= defaults.keys()
    for name, default in defaults.items():
        if name not in before:
            assert default != "_empty", f"{name} is new, and so needs a default"
        elif before[name] != "_empty":
            assert default == before[name], name


@pytest.mark.parametrize("name", RELEASED["python"])
def test_a_released_name_keeps_its_export_arguments_and_attributes(name):
    released = RELEASED["python"][name]
    thing = getattr(importlib.import_module(released["module"]), name)
    if released["exported_by"]:
        assert getattr(importlib.import_module(released["exported_by"]), name) is thing
    if "parameters" in released:
        assert_takes(thing, released["parameters"])
    if inspect.isclass(thing):
        assert set(released["attributes"]) <= attributes(thing)
        for method, taken in released["methods"].items():
            assert_takes(getattr(thing, method), taken)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_keeps_its_flags(command):
    assert set(RELEASED["flags"][command]) <= flags(command)


@pytest.mark.parametrize(
    "command",
    [
        pytest.param(command, marks=[] if command in ("inspect", "fit") else [pytest.mark.long])
        for command in RELEASED["json"]
    ],
)
def test_a_released_command_keeps_its_json_keys(command, tmp_path):
    assert set(RELEASED["json"][command]) <= key_paths(printed(command, tmp_path))
