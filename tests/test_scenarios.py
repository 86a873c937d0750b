"""Scenario files: what they mean, and how they are refused."""

import shutil
import unicodedata
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jsdectrl as jc
from jsdectrl.io.scenarios import cases as scenario_cases
from jsdectrl.io.scenarios.scenario import read_scenario
from jsdectrl.numerics.compiling import structure

EXAMPLES = Path(__file__).parent.parent / "scenarios"
SMALL = """
users = 6

[networks.follows]
degree = 2
weight = { uniform = [0, 0.2] }

[activity]
base = 1
excitation = "follows"

[opinion]
base = { uniform = [-1, 1] }
influence = "follows"

[track]
target = 1
rho = 0.1

[problem]
x0 = -2
horizon = 3
"""


@pytest.fixture
def read(tmp_path):
    def read(*changes, text=SMALL):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "s.toml").write_text(text, encoding="utf-8")
        return read_scenario(tmp_path / "s.toml")

    return read


def example(name):
    return read_scenario(EXAMPLES / f"{name}.toml").cases[0]


def dense(network):
    return network.to_scipy().toarray()


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_describes_a_problem(path):
    case = read_scenario(path).cases[-1]
    problem = case.draft()
    case.check_policies(problem)
    assert problem.users == (case.settings.users or len(case.ids))
    assert path.name in (EXAMPLES.parent / "docs/reference/scenarios.md").read_text(
        encoding="utf-8"
    )


def test_an_edge_file_gives_the_users_the_direction_and_the_weights():
    case = example("team")
    problem = case.problem()
    assert case.ids == ("ada", "ben", "chloé", "dev", "eli", "fay")
    influence = dense(problem.model.influence)
    np.testing.assert_allclose(influence[:, 0], [0, 0.3, 0.3, 0.2, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(influence[0], [0, 0.1, 0, 0, 0, 0], rtol=1e-6)
    np.testing.assert_array_equal(problem.controlled, [1, 1, 0, 0, 0, 0])
    np.testing.assert_array_equal(problem.objective.weights, [1, 1, 3, 1, 1, 3])
    np.testing.assert_array_equal(problem.model.activity.base, [2] + [0.5] * 5)


def test_an_edge_file_of_numbers_may_leave_users_out(read, tmp_path):
    (tmp_path / "e.csv").write_text("follower,followee\n5,0\n5,0\n2,1\n")
    changes = "degree = 2", 'file = "e.csv"', "{ uniform = [0, 0.2] }", "0.5"
    influence = dense(read(*changes).cases[0].draft().model.influence)
    assert influence.shape == (6, 6)
    assert influence[5, 0] == influence[2, 1] == influence.sum() / 2 == 0.5


def test_an_undirected_edge_file_acts_both_ways_once(read, tmp_path):
    (tmp_path / "e.csv").write_text("% sym unweighted\n0 1\n1 0\n1 2\n")
    changes = "degree = 2", 'file = "e.csv"', "{ uniform = [0, 0.2] }", "0.5"
    influence = dense(read(*changes).cases[0].draft().model.influence)
    assert influence[:3, :3].tolist() == [[0, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0]]
    assert influence.sum() == 2


def test_an_id_is_the_same_however_its_accents_are_stored(read, tmp_path):
    edges = unicodedata.normalize("NFD", (EXAMPLES / "team.csv").read_text(encoding="utf-8"))
    (tmp_path / "team.csv").write_text(edges, encoding="utf-8")
    case = read(text=(EXAMPLES / "team.toml").read_text(encoding="utf-8")).cases[0]
    np.testing.assert_array_equal(case.draft().objective.weights, [1, 1, 3, 1, 1, 3])


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ("target,weight\n0,1\n", "lacks a column of users"),
        ("source,target,strength\n0,1,2\n", "no column headed weight, but has 'strength'"),
        ("source,target,weight\n0,1,2\n1,2,\n", "line 3: an edge lacks a user, or a number"),
        ("source,target\n0,6\n", "users is 6, but an edge file has the ids '6'"),
    ],
)
def test_an_edge_file_that_could_be_misread_is_refused(read, tmp_path, edges, message):
    (tmp_path / "e.csv").write_text(edges)
    with pytest.raises(jc.InputError, match=message):
        read("degree = 2\nweight = { uniform = [0, 0.2] }", 'file = "e.csv"').cases[0].draft()


def test_cycles_and_ramps_follow_their_equations():
    problem, times = example("daily").draft(), np.array([0.0, 14.1, 33.0, 70.0])
    peaks = np.repeat([14, 20], 50)
    for t in times:
        rate = 0.5 + 0.4 * np.cos(2 * np.pi * (t - peaks) / 24)
        np.testing.assert_allclose(problem.model.activity.base(t), rate, atol=0.4 * 6e-4)
        assert problem.model.base(t) == pytest.approx(np.interp(t, [30, 36], [0, -0.5]))
        assert problem.objective.target(t) == pytest.approx(min(t / 48, 1))


@pytest.mark.parametrize("kind", ["random", "hubs"])
def test_a_generated_network_has_its_degree_and_radius(read, kind):
    changes = "users = 6", "users = 100", "degree = 2", f'degree = 5\nkind = "{kind}"\nradius = 0.7'
    matrix = dense(read(*changes).cases[0].draft().model.influence)
    assert np.count_nonzero(matrix) == 500
    assert not matrix.diagonal().any()
    assert np.abs(np.linalg.eigvals(matrix)).max() == pytest.approx(0.7, rel=1e-5)
    # A Poisson degree of mean 5 passes 20 once in ten million.
    assert (np.count_nonzero(matrix, axis=0).max() > 20) == (kind == "hubs")


def test_draws_follow_the_seed_and_not_the_other_keys(read):
    first = read().cases[0].draft().model
    edited = read("x0 = -2", "x0 = { normal = [0, 1] }", "degree = 2", "degree = 3")
    reseeded = read().with_options(1, ()).cases[0].draft().model
    np.testing.assert_array_equal(edited.cases[0].draft().model.base, first.base)
    assert not np.array_equal(reseeded.base, first.base)
    assert not np.array_equal(dense(reseeded.influence) > 0, dense(first.influence) > 0)


def test_growth_meets_its_closed_forms():
    births, links = (example(name).draft().model.summary(10.0) for name in ("births", "links"))
    assert births["unborn"] == 70
    assert births["expected_births"] == pytest.approx(70 * -np.expm1(-2), rel=1e-5)
    # Candidates that are links already do not count.
    assert 770 < links["expected_links"] / -np.expm1(-1) <= 800.01


def test_a_campaign_is_priced_then_chosen_then_priced_again(monkeypatch):
    calls, chosen = [], np.arange(100) >= 90

    def meet_budget(problem, budget, **options):
        calls.append((budget, problem.controlled is None))
        return problem

    monkeypatch.setattr(scenario_cases, "meet_budget", meet_budget)
    monkeypatch.setattr(
        scenario_cases, "choose_users", lambda _, k, **__: calls.append(k) or chosen
    )
    problem = example("campaign").problem()
    assert calls == [(100, True), 10, (100, False)]
    np.testing.assert_array_equal(problem.controlled, chosen)
    np.testing.assert_array_equal(problem.bounds, [0, 2])
    np.testing.assert_allclose(problem.objective.control_weights, np.repeat([1, 1.5], 50))


def test_own_functions_get_their_parameters_as_leaves(read, tmp_path):
    shutil.copy(EXAMPLES / "own_model.py", tmp_path)
    text = (EXAMPLES / "own_model.toml").read_text() + "[sweep]\nparameters.conviction = [1, 3]"
    weak, strong = (case.draft() for case in read(text=text).cases)
    x = jnp.full(100, 2.0)
    np.testing.assert_allclose(strong.model.drift(0, x) - weak.model.drift(0, x), -12, rtol=1e-5)
    assert structure(weak) == structure(strong)
    with pytest.raises(jc.InputError, match=r"parameters\.spare: No function takes it"):
        read("conviction = 1", "conviction = 1\nspare = 2", text=text).cases[0].draft()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("\nraise KeyError('ran')", "own_model.py, line 2, raised KeyError: 'ran'"),
        ("def outrage(t, x): return 1\ndef drift(t, x): return y", "line 2, raised NameError"),
        ("def drift(t, x:", "drift: This is not valid Python"),
        ("def drift(t, x, *, pull): ...", "drift takes 'pull', which the scenario does not give"),
    ],
)
def test_python_runs_only_when_the_problem_is_built(read, tmp_path, code, message):
    (tmp_path / "own_model.py").write_text(code)
    scenario = read(text=(EXAMPLES / "own_model.toml").read_text())
    assert scenario.fingerprint()
    with pytest.raises(jc.InputError, match=message):
        scenario.cases[0].draft()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_like_a_clean_one(read, tmp_path, encoding):
    text = 'title = "Café"' + SMALL
    (tmp_path / "windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_scenario(tmp_path / "windows.toml").cases[0].settings == (
        read(text=text).cases[0].settings
    )


def test_a_sweep_is_every_combination(read):
    sweep = '[sweep]\ntrack.rho = [1, 2]\n"problem.x0" = [0, { groups = [1, 2] }]\nseeds = 2'
    scenario = read(text="seed = 5" + SMALL + sweep).with_options(None, ["slant"])
    assert [(case.settings.track.rho, case.settings.seed) for case in scenario.cases] == [
        (rho, seed) for rho in (1, 1, 2, 2) for seed in (5, 6)
    ]
    np.testing.assert_array_equal(scenario.cases[-1].draft().x0, [1, 1, 1, 2, 2, 2])
    assert scenario.cases[-1].settings.run.policies == ["hjb", "slant", "idle"]


def test_the_fingerprint_sees_settings_and_files_but_not_layout(read, tmp_path):
    plain = read().fingerprint()
    assert (
        read("rho = 0.1", "rho=1e-1 # price", "users", 'title = "x"\nusers').fingerprint() == plain
    )
    assert read("rho = 0.1", "rho = 0.2").fingerprint() != plain
    prints = set()
    for edges in "u,v\n0,1\n", "u,v\n0,2\n":
        (tmp_path / "e.csv").write_text(edges)
        prints.add(read("degree = 2", 'file = "e.csv"').fingerprint())
    assert len(prints) == 2


END = "horizon = 3"
REFUSED = [
    ("rho", "roh", "track: There is no key 'roh'. Did you mean 'rho'?"),
    ("[track]", "[Track]", "There is no key 'Track'. Did you mean 'track'?"),
    ("uniform = [-1, 1]", "unifrom = [-1, 1]", "opinion.base is { unifrom = [-1, 1] }. Give one"),
    ("rho = 0.1", "rho = 0", "track.rho is 0. Give a number above 0."),
    ("rho = 0.1", "rho = nan", "track.rho is nan. Give a finite number."),
    ("rho = 0.1", 'rho = "0.1"', 'track.rho is "0.1". Give a number, without quotes.'),
    ("rho = 0.1", "rho = 0,1", "'rho = 0,1'. Write each key once"),
    ("rho = 0.1", "", "Give either track.rho, the price of control, or problem.budget"),
    ("x0 = -2", "x0 = true", "problem.x0 is true. Give a number"),
    ("x0 = -2", 'x0 = [1, "a"]', 'problem.x0[1] is "a". Give a number'),
    ("x0 = -2", "x0 = [1, 2]", "problem.x0: The list has 2 numbers, where 6 are needed."),
    ("x0 = -2", "x0 = { uniform = [1, 0] }", "problem.x0: uniform's first number is the larger."),
    ("x0 = -2", "", "problem.x0 is missing. Add it."),
    ("users = 6", "", "users is missing."),
    ("users = 6", "users = 6.5", "users is 6.5. Give a whole number"),
    ("base = 1", "base = -1", "[activity]: base must be zero or more"),
    ("target = 1", "target = { times = [], values = [] }", "track.target.times is []. Give a list"),
    ("target = 1", "target = { times = [1, 0], values = [0, 1] }", "track.target: A schedule's"),
    ('= "follows"', '= "follow"', "excitation: There is no network 'follow'. Did you mean"),
    ("degree = 2", "degree = 6", "networks.follows: degree is 6, but"),
    ("degree = 2", "degree = 0\nradius = 1", "networks.follows.radius: The network has no cycle"),
    ("degree = 2", "degree = 4\nradius = 1.2", "[activity]: The activity is explosive"),
    ("degree = 2", 'file = "absent.csv"', "networks.follows.file: There is no file"),
    ("[problem]", "[maximize]\n[problem]", "The file has [track] and [maximize]."),
    ("[track]\ntarget = 1", '[cost]\nstate = { python = "f" }', "cost.state.python: 'f' names no"),
    ("[track]\ntarget = 1", '[cost]\nstate = { python = "f.py:f" }', "'hjb' needs the HJB"),
    (END, END + "\ncontrolled = [6]", "problem.controlled: There is no user '6'. Give a number"),
    (END, END + "\ncontrolled = { best = 7 }", "problem.controlled: It asks for 7 of 6 users."),
    (END, END + "\nbounds = [1, -inf]", "[problem]: bounds must be (lowest, highest)"),
    (END, END + '\n[run]\npolicies = ["slnt"]', "no policy 'slnt'. Did you mean 'slant'?"),
    (END, END + "\n[sweep]\ntrack.rho = 1", "sweep.track.rho is 1. Give a list"),
    (END, END + "\n[sweep]\ntrack.rho = [1, -1]", "(track.rho = -1): track.rho is -1."),
    (END, END + "\n[sweep]\nrho = [1]", "(rho = 1): There is no key 'rho'. It belongs in [track]"),
    (END, END + "\n[sweep]\nseed = [1]", "sweep.seeds must be the number of seeds"),
    (SMALL, "# nothing", "The file is empty."),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSED)
def test_a_fault_is_named_with_its_key_and_its_cure(read, old, new, message):
    with pytest.raises(jc.InputError) as caught:
        read(old, new).cases[0].draft()
    assert str(caught.value).startswith("s.toml")
    assert message in str(caught.value)
