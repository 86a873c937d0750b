import json
import os
import re
import signal
import subprocess
import sys
from importlib.metadata import version
from itertools import takewhile

import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.cli.cache import keep_compiled_code
from jsdectrl.experiments.example import example_log, generate
from jsdectrl.io.notes import Notes
from jsdectrl.io.user_tables import read_mask, read_weights
from jsdectrl.report.text import to_json
from jsdectrl.workflows import guide as guiding
from tests.command import jsdectrl

COMMANDS = "inspect", "fit", "guide", "act", "run", "reproduce"


def test_help_has_examples_and_imports_no_jax():
    script = (
        "import sys; from jsdectrl.cli.main import run\n"
        f"assert not any(run([*c.split(), '--help']) for c in {('', *COMMANDS)})\n"
        "run(['--version']); assert not {'jax', 'numpy', 'polars'} & set(sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    text = re.sub(r"\x1b\[[\d;]*m", "", out.decode())
    assert text.count("Examples:") == len(COMMANDS)
    assert text.endswith(f"jsdectrl {version('jsdectrl')}\n")


def test_inspect_counts_and_names_skipped_lines(tmp_path):
    rows = [f"[red]{n % 3};{n};{'ab'[n % 2]}" for n in range(40)]
    (log := tmp_path / "log.csv").write_text("\n".join(["[b]who;when;topic", *rows, "x;never;a"]))
    options = "--user", "[b]who", "--time", "when", "--where", "topic=a", "--start", 10
    found = jsdectrl("inspect", log, *options, "--json")
    assert (found.json["users"], found.json["events"]) == (3, 15)
    assert found.err.startswith("Warning:") and "line 42" in found.err
    assert "user: [b]who" in jsdectrl("inspect", log, *options).out


@pytest.mark.long
def test_fit_finds_what_the_example_was_generated_from():
    outcome = jsdectrl("fit", "example", "--holdout", 0.2, "--json")
    found, opinion = outcome.json, outcome.json["opinion"]
    assert (found["users"], found["time_unit"]) == (generate.USERS, "day")
    assert found["branching_ratio"] == pytest.approx(generate.BRANCHING, abs=0.1)
    assert abs(opinion["decay"] - generate.OPINION_DECAY) < 3 * opinion["stderr"]["decay"]
    assert found["holdout"]["log_likelihood"] > found["holdout"]["poisson_log_likelihood"]
    assert "Held-out opinion error" in jsdectrl("fit", "example", "--holdout", 0.2).out


def test_fit_saves_a_propagation_model_that_guide_refuses(tmp_path):
    delays = np.random.default_rng(0).exponential(0.5, 200)
    rows = [f"{c},a,{10 * c}\n{c},b,{10 * c + delay}" for c, delay in enumerate(delays)]
    # Cascades without a show that b is not infected from outside.
    rows += [f"{200 + c},c,{10 * c}" for c in range(200)]
    (log := tmp_path / "log.csv").write_text("\n".join(["cascade,user,time", *rows]))
    model = tmp_path / "model.jsd"
    outcome = jsdectrl("fit", log, "--model", "propagation", "--holdout", 0.2, "-o", model)
    assert "400 cascades" in outcome.out and "with no network" in outcome.out
    assert jc.load(model).model.rates.to_scipy()[1, 0] == pytest.approx(2, rel=0.25)
    assert jsdectrl("guide", model, "-o", tmp_path / "out").status == 2


@pytest.mark.parametrize(
    ("name", "make"), [("camps", generate.generate), ("forum", generate.generate_forum)]
)
def test_the_script_makes_a_labelled_log_like_the_packaged_one(name, make):
    for text, later in zip(make(), (False, True), strict=True):
        made, packaged = text.splitlines(), example_log(name, later=later).read_text().splitlines()
        assert made[:2] == packaged[:2] and made[0].startswith("# Generated")
        # Not equal: a release of JAX or NumPy may change its random numbers.
        assert abs(len(made) - len(packaged)) < 12 * len(packaged) ** 0.5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("inspect missing.csv", "missing.csv"),
        ("inspect empty.csv", "empty.csv"),
        ("inspect example --where topic", "COLUMN=VALUE"),
        ("inspect example --user author", "'author'"),
        ("fit file -o file", "would be overwritten"),
        ("fit example -o out", "folder"),
        ("fit example --holdout 2", "holdout"),
        ("fit example --model propagation", "cascade"),
        ("fit example --model auto --decay 1", "not both"),
        ("fit example --model hawkes --skip-outages", "--model auto"),
        ("fit example --model propagation --opinion-decay 1", "no decay"),
        ("fit example --drift-line soon", "30d"),
        ("guide example -o out --decay 1 --drift-line 1h", "leave out --decay"),
        ("guide example -o file", "A file stands"),
        ("guide example -o file/out", "A file stands"),
        ("guide example -o out --rho 0", "--rho"),
        ("guide example -o out --rho nan", "--rho"),
        ("guide example -o out --rho 1 --budget 1", "not both"),
        ("guide example -o out --target inf", "--target"),
        ("guide example -o out --target 1 --maximize", "not both"),
        ("guide example -o out --target -1 --state activity", "rate of posts"),
        ("guide example -o out --opinion - --state opinion", "--opinion"),
        ("guide example -o out --horizon -3", "positive"),
        ("guide example -o out --horizon soon", "30d"),
        ("guide example -o out --terminal -1", "--terminal"),
        ("guide example -o out --min-control 1", "doing nothing"),
        ("guide example -o out --max-control nan", "doing nothing"),
        ("guide example -o out --best 61", "Choose fewer"),
        ("guide example -o out --baselines slant,magic", "'magic'"),
        ("guide example -o out --controlled file", "No user of"),
        ("guide example -o out --weights file", "has no weights"),
        ("guide example -o out --to - --growth links", "--to"),
        ("guide example -o out --growth births", "--network"),
        ("guide example -o out --seed -1", "--seed"),
        ("guide example -o out --paths 1", "paths"),
        ("act out example-later", "jsdectrl guide"),
        ("run missing.toml -o out", "missing.toml"),
        ("run missing.toml -o out --processes 2", "together"),
        ("reproduce 7 -o out", "2 to 6"),
        ("reproduce 4 -o out", "log"),
    ],
)
def test_bad_input_exits_with_2_before_any_long_work(line, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(guiding, "fit_log", lambda *_, **__: pytest.fail("The fit began."))
    (tmp_path / "out").mkdir()
    files = {"empty.csv": "", "file": "stranger\n", "out/results.json": "earlier"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    outcome = jsdectrl(*line.split(), "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err and "Traceback" not in outcome.err
    left = (path for path in tmp_path.rglob("*") if path.is_file())
    assert {path.relative_to(tmp_path).as_posix(): path.read_text() for path in left} == files


@pytest.mark.parametrize(
    "data",
    [
        b"user,weight,control_weight\n007,2.5,\nNA,0,4\n",
        "\ufeffControl Weight;User ID;Weight\r\n4;NA;0\r\n\r\n;007;2,5\r\n".encode("utf-16-le"),
    ],
)
def test_weights_and_masks_are_matched_by_id(data, tmp_path):
    (path := tmp_path / "users.csv").write_bytes(data)
    ids = "7", "007", "NA"
    found = {name: list(values) for name, values in read_weights(path, ids, Notes()).items()}
    assert found == {"weights": [1, 2.5, 0], "control_weights": [1, 1, 4]}
    assert list(read_mask(path, ids, Notes())) == [False, True, True]


@pytest.mark.parametrize(
    "text", ["Ann Lee\nBo Ek\n", "user\nAnn Lee,\nBo Ek,", "Bo Ek\n\nAnn Lee\n"]
)
def test_a_bare_list_keeps_its_first_id_and_its_spaces(text, tmp_path):
    (path := tmp_path / "users.txt").write_text(text)
    assert list(read_mask(path, ("Ann", "Ann Lee", "Bo Ek"), Notes())) == [False, True, True]


@pytest.mark.parametrize("rows", ["a,1,1\na,2,1", "b,1,1\na,-1,1", "b,1,1\na,x,1", "b,1,1\na,1,0"])
def test_a_bad_weight_is_refused_with_its_line(rows, tmp_path):
    (path := tmp_path / "users.csv").write_text("user,weight,control_weight\n" + rows)
    with pytest.raises(jc.InputError, match="line 3"):
        read_weights(path, ("a", "b"), Notes())


def test_json_is_strict():
    text = to_json({"a": [np.float32("nan"), float("inf"), np.int64(3)], "b": np.ones(1)})
    assert json.loads(text) == {"a": [None, None, 3], "b": [1.0]}


@pytest.mark.parametrize("case", ["default", "set", "unwritable"])
def test_the_compilation_cache(case, tmp_path, monkeypatch):
    environment = {"JAX_COMPILATION_CACHE_DIR": "mine"} if case == "set" else {}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "cache")
    if case == "unwritable":
        (tmp_path / "cache").touch()
    keep_compiled_code()
    expected = {"default": str(tmp_path / "cache/compiled"), "set": "mine", "unwritable": None}
    assert environment.get("JAX_COMPILATION_CACHE_DIR") == expected[case]


def start(tmp_path, *arguments, **streams):
    # A test run in the background would hand down an ignored Ctrl-C.
    script = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "runpy.run_module('jsdectrl', run_name='__main__')"
    )
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")},
        stderr=subprocess.PIPE,
        text=True,
        **streams,
    )


@pytest.mark.long
def test_ctrl_c_stops_cleanly(tmp_path):
    with start(tmp_path, "guide", "example", "--target", 1, "-o", tmp_path / "out") as process:
        before = list(takewhile(lambda line: not line.startswith("Solving"), process.stderr))
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130, before
    assert "Stopped." in rest and "Traceback" not in rest
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("arguments", [["--version"], ["guide", "--help"]])
def test_a_closed_pipe_is_quiet(arguments, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with start(tmp_path, *arguments, stdout=writer) as process:
        os.close(writer)
        assert process.stderr.read() == ""
