"""effect, fit, guide and act with a file of nudges."""

import shutil

import polars as pl
import pytest

from tests.command import jsdectrl
from tests.nudges.community import with_hubs

ODD = {"u0000": "=1+1", "u0001": "<script>"}
FITTING = "--decay", 10


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, world = tmp_path_factory.mktemp("trial"), with_hubs(30, 0)
    world.response = 3 * world.response
    world.response[:2] = 4
    decisions = world.live(0, 20).run_trial(0.5, 20)
    for name, frame in ("posts", world.posts(20)), ("nudges", decisions):
        frame.with_columns(pl.col("user").replace(ODD)).write_csv(folder / f"{name}.csv")
    pl.read_csv(folder / "nudges.csv").drop("probability").write_csv(folder / "bare.csv")
    given = folder / "posts.csv", "--nudges", folder / "nudges.csv"
    return folder, given, jsdectrl("guide", *given, *FITTING, "--per-day", 5, "-o", folder / "out")


def test_effect_prints_its_estimates_and_writes_a_page(files, tmp_path):
    _, given, _ = files
    found = jsdectrl("effect", *given, "--window", "1h", "--json").json
    assert 1 < found["ratio"]["low"] < found["ratio"]["mean"] < found["ratio"]["high"]
    outcome = jsdectrl("effect", *given, "--window", "1h", "-o", tmp_path)
    assert f"A nudge adds {found['difference']['mean']:.2g} posts within 1 hour" in outcome.out
    assert "Over the time since a nudge" in (tmp_path / "report.html").read_text("utf-8")


def test_no_probabilities_are_refused_or_marked(files):
    folder, (posts, *_), _ = files
    for command in ["effect"], ["fit", *FITTING]:
        outcome = jsdectrl(*command, posts, "--nudges", folder / "bare.csv")
        assert outcome.status == 2 and "--assume-random" in outcome.err
        outcome = jsdectrl(*command, posts, "--nudges", folder / "bare.csv", "--assume-random")
        assert " ".join(outcome.out.split()).count("if the nudges were random") >= 4


def test_a_saved_fit_guides_as_its_log_does(files, tmp_path):
    folder, given, guided = files
    fit = jsdectrl("fit", *given, *FITTING, "-o", tmp_path / "model.jsd", "--json").json
    assert fit["response"]["posts_per_nudge"]["low"] > 0
    assert "response" not in jsdectrl("fit", given[0], *FITTING, "--json").json
    again = jsdectrl("guide", tmp_path / "model.jsd", "--per-day", 5, "-o", folder / "again")
    assert again.out.replace("again", "out") == guided.out
    assert "5 nudges a day would add about" in guided.out
    page = (folder / "out" / "report.html").read_text("utf-8")
    assert "&lt;script&gt;" in page and "<script>" not in page and "The least active" in page


def test_act_lists_a_round_once_and_the_next_fit_reads_it(files, tmp_path):
    folder, (posts, *nudges), _ = files
    out = shutil.copytree(folder / "out", tmp_path / "out")
    header, *chosen = jsdectrl("act", out, posts, "--at", "2025-01-21T12:00Z").rows
    assert header == ["user"] and len(chosen) == 5 and ["'=1+1"] in chosen
    # Not even another file of decisions makes it forget.
    other = "--nudges", tmp_path / "other.csv"
    assert jsdectrl("act", out, posts, "--at", "2025-01-21T23:00Z", *other).rows == [header]
    assert (
        jsdectrl("act", out, posts, "--at", "2025-01-22T12:00Z", "--json").json["decisions"] == 30
    )
    assert jsdectrl("act", out, posts, "--at", "2025-06-01", "--json").json["outcome"] == "expired"
    records = *nudges, "--nudges", out / "decisions.csv", *other
    found = jsdectrl("effect", posts, *records, "--end", "2025-01-24", "--json").json
    assert (found["decisions"], found["users"]) == (22 * 30, 30)
    (out / "decisions.csv").unlink()
    assert "is gone" in jsdectrl("act", out, posts, "--at", "2025-01-23T12:00Z").err


def test_options_of_the_other_kind_are_refused(files, tmp_path):
    _, given, _ = files
    assert (
        "--rho is not for real nudges" in jsdectrl("guide", *given, "--rho", 1, "-o", tmp_path).err
    )
    assert "--cap is for real nudges" in jsdectrl("guide", given[0], "--cap", 1, "-o", tmp_path).err
    assert "--nudges FILE" in jsdectrl("effect", given[0]).err
