"""Replies in any table, arrays without headers, and warnings of columns that mislead."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import jsdectrl as jc
from jsdectrl.errors import ReadingWarning
from jsdectrl.io.reading.columns.times import parse_time
from tests.command import guided, jsdectrl
from tests.reading.helpers import addressees, authors, edges, read, skipped, times, warned, write

THREAD = {"user": list("abca"), "time": [1, 2, 3, 4]}
LOG = {"user": list("abcd") * 6, "time": list(range(24))}


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"id": [7, 8, 9, 10], "parent_id": [None, 7, 8, 99]}, {}),
        ({"id": [7, 8, 9, 10], "parent_id": [7, 7, 8, 10]}, {}),
        ({"Message ID": list("wxyz"), "reply_to": ["NA", "w", "x", ""]}, {}),
        (
            {"post_id": [1] * 4, "comment_id": list("wxyz"), "in_reply_to": [None, "w", "x", None]},
            {},
        ),
        ({"id": list("wxyz"), "parent": ["t3_q", "t1_w", "t1_x", "t3_q"]}, {}),
        ({"id": [1, 2, 3, 1], "thread": [1, 1, 1, 2], "parent_id": [None, 1, 2, None]}, {}),
        ({"nr": [7, 8, 9, 10], "auf": [None, 7, 8, None]}, {"post_id": "nr", "parent": "auf"}),
        ({"id": [7, 8, 9, 10], "auf": [None, 7, 8, None]}, {"to": "auf"}),
        ({"id": [7, 8, 9, 10], "auf": [None, 7, 8, None]}, {"columns": "user,time,post_id,parent"}),
        ({"id": [7, 8, 9, 10], "reply_to": [None, "a", "b", None]}, {}),
    ],
)
def test_a_reply_addresses_the_author_of_its_parent(tmp_path, columns, options):
    pd.DataFrame(THREAD | columns).to_csv(tmp_path / "log", index=False)
    log = read(tmp_path / "log", **options)
    assert (addressees(log), log.ids, warned(log)) == ([None, "a", "b", None], tuple("abc"), "")


def test_a_parent_may_lie_before_the_window_and_a_deleted_one_is_nobody():
    table = THREAD | {"id": [1, 2, 3, 4], "parent_id": [None, 1, 2, 3]}
    assert addressees(read(table, start=2)) == ["a", "b", "c"]
    log = read(table | {"user": ["a", "[deleted]", "c", "a"]})
    assert addressees(log) == [None, None, "c"] and sum(skipped(log).values()) == 1


@pytest.mark.parametrize(
    ("columns", "warning", "cure"),
    [
        ({"to": list("wxyz") * 6}, "nobody in 'to'.*ever posts", {"to": "-"}),
        ({"to": [101, 102] * 12}, "another kind of id", {"to": "-"}),
        ({"target": ["spam", "ham"] * 12}, "not taken for addressees", {"to": "-"}),
        ({"parent_id": ["x"] * 24}, "--post-id", {"parent": "-"}),
        ({"score": [1, 2, 250, -3] * 6}, "votes", {"opinion": "score"}),
        ({"score": [0.99, 0.6, 0.87] * 8}, "confidence", {"opinion": "score"}),
        (
            {"score": [0.2, 0.9] * 12, "label": ["LABEL_0", "joy"] * 12},
            "confidence",
            {"opinion": "-"},
        ),
        ({"user": ["Twitter for iPhone", "Twitter Web App"] * 12}, "apps", {"user": "user"}),
        ({"user": ["2024-01-01 10:00", "2024-01-02 10:00"] * 12}, "like times", {"user": "user"}),
        (
            {"user": ["what a long day this was", "b"] * 11 + ["a b c d e f"] * 2},
            "texts",
            {"user": "user"},
        ),
        ({"n": [3, 1, 8] * 8}, "--count n", {"count": "n"}),
        ({"run": [0] * 12 + [1] * 12}, "--sequence run", {"sequence": "run"}),
    ],
)
def test_a_misleading_column_is_warned_of_until_the_user_decides(columns, warning, cure):
    with pytest.warns(ReadingWarning, match=warning):
        jc.read_log(LOG | columns)
    assert not warned(read(LOG | columns, **cure))


@pytest.mark.parametrize(
    "columns",
    [
        {"rating": [1, 10, -10, 1] * 6},
        {"score": [20, 55, 100, 70] * 6},
        {"score": [-0.5, 0.9, 0.1] * 8},
        {"count": list(range(24))},
        {"count": [3, 9] * 12, "text": ["a"] * 24},
        {"seq": list(range(24))},
    ],
)
def test_an_ordinary_column_is_not(columns):
    log = read(LOG | columns)
    assert (len(log), warned(log), log.sequences) == (24, "", None)


def test_authors_that_never_repeat_may_be_the_posts_ids():
    assert "own ids" in warned(read({"name": [f"t1_{k}" for k in range(24)], "time": LOG["time"]}))


def test_named_addressees_are_obeyed_though_they_never_post():
    log = read(LOG | {"target": [0, 4] * 12}, to="target")
    assert len(log.ids) == 6 and "ever posts" in warned(log)


def test_a_count_of_zero_keeps_its_user_and_its_time_in_the_window():
    log = read({"user": list("aab"), "time": [1, 2, 9], "count": [2, 1, 0]}, count="count")
    assert (times(log), log.ids, log.events.horizon) == ([1, 1, 2], ("a", "b"), 8)
    with pytest.raises(jc.InputError, match=r"line 2.*whole number"):
        read({"time": [1, 2], "n": [1, 0.5]}, count="n")


def test_quotes_that_span_rows_or_are_escaped(tmp_path):
    texts = {
        "stray": 'user,time,text\na,1,"so\nb,2,it\nc,3,goes"\n',
        "poem": 'user\ttime\ttext\na\t1\t"so\nit goes"\nb\t2\tx\n',
        "escaped": 'user,time,text\na,1,"say \\"no\\""\nb,2,"C:\\\\"\nc,3,"x\\", y"\n',
        "path": 'user,time,text\na,1,"C:\\"\nb,2,"say ""\\""no"""\n',
    }
    logs = {name: read(write(tmp_path, texts) / name, sentiment=len) for name in texts}
    assert [len(log) for log in logs.values()] == [1, 2, 3, 2]
    assert [bool(warned(log)) for log in logs.values()] == [True, False, False, False]
    assert logs["escaped"].events.marks[[0, 2]].tolist() == [len('say "no"'), len('x", y')]


def test_html_is_stripped_from_any_table_but_a_lone_bracket_is_not():
    scored = []
    read(
        {"time": [1, 2], "text": ["<p>a &amp; b</p>", "a <b and c> d <3"]}, sentiment=scored.append
    )
    assert scored == ["a & b", "a <b and c> d <3"]


NOON = 1709985600


def test_an_ambiguous_zone_is_warned_of_until_the_user_gives_it():
    table = {"time": ["2024-03-09 20:00 PST"]}
    assert "--time-zone Asia/Manila" in warned(read(table))
    manila = read(table, time_zone="Asia/Manila")
    assert (times(manila), warned(manila)) == ([NOON], "")
    assert not warned(read({"time": ["2024-03-09 04:00 PST", "2024-03-11 04:00 PDT"]}))


def test_the_users_zone_holds_for_dates_without_one_across_a_change_of_clocks():
    cells = ["2024-03-09 07:00", "2024-03-10 02:30", "2024-03-10 08:00", "2024-03-11T12:00Z"]
    log = read({"time": cells}, time_zone="America/New_York", start="2024-03-09 07:00")
    assert [(time - NOON) / 3600 for time in times(log)] == [0, 19.5, 24, 48]
    assert log.clock.origin == NOON and log.reading["options"]["time_zone"] == "America/New_York"
    assert times(read({"time": ["2024-03-09 17:30"]}, time_zone="+05:30")) == [NOON]
    with pytest.raises(jc.InputError, match="no time zone"):
        read({"time": cells}, time_zone="Mars")


def test_a_bound_without_a_zone_is_warned_of_on_a_zoned_log():
    table = {"time": ["2024-03-09T20:00:00+08:00"]}
    assert "no time zone" in warned(read(table, start="2024-03-09 10:00"))
    assert not warned(read(table, start="2024-03-09 10:00Z"))
    with pytest.warns(ReadingWarning, match=r"--at.*taken for UTC"):
        parse_time("2024-03-09 21:00", read(table).clock, name="--at", zoned=True)


@pytest.mark.long
def test_act_warns_of_a_time_without_a_zone(tmp_path):
    (tmp_path / "new").write_text("007,,1,2025-04-17T08:00:00+08:00\n")
    for at, warns in (("2025-04-17 09:00", True), ("2025-04-17T09:00+08:00", False)):
        outcome = jsdectrl("act", guided()[0], tmp_path / "new", "--at", at)
        assert (outcome.status, "no time zone" in outcome.err) == (0, warns)


TIMES, USERS = np.array([0.5, 1.25, 2.5, 3.0, 4.75]), np.array([1, 0, 1, 1, 0])


@pytest.mark.parametrize(
    "source",
    [
        (TIMES, USERS),
        [USERS.tolist(), TIMES.tolist()],
        (TIMES, USERS.astype(str).astype(object) + "u"),
        list(zip(TIMES, USERS, strict=True)),
        [(f"{user}u", time) for time, user in zip(TIMES, USERS, strict=True)],
        np.c_[TIMES, USERS],
        np.stack([TIMES, USERS]),
        np.rec.fromarrays([TIMES, USERS], names="time,user"),
        [{"time": time, "user": int(user)} for time, user in zip(TIMES, USERS, strict=True)],
        [(TIMES[:3], USERS[:3]), (TIMES[3:], USERS[3:])],
    ],
)
def test_times_and_users_are_read_as_such(source):
    log = read(source)
    assert (times(log), [int(user[0]) for user in authors(log)]) == (TIMES.tolist(), USERS.tolist())


@pytest.mark.parametrize(
    "source",
    [
        (TIMES, np.arange(5)),
        (TIMES, [17, 3, 99, 4, 8]),
        (TIMES, USERS, -TIMES),
        np.c_[TIMES, TIMES + 0.1],
        np.c_[TIMES, USERS, -TIMES],
        [(1, 0), (2, 1), (3, 0)],
    ],
)
def test_arrays_that_may_be_either_are_refused(source):
    with pytest.raises(jc.InputError, match="ambiguous"):
        read(source)


@pytest.mark.parametrize(
    "source", [(TIMES, TIMES + 0.1), [[1, 2, 3], [4, 5, 6]], [[0.5, 1], [2, 3], [1.5, 4]]]
)
def test_each_users_own_times_stay_that(source):
    assert len(read(source).ids) == len(source)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("form", ["graphml", "gexf", "node-link", "mtx", "snap", "gephi"])
def test_a_graph_file_says_whether_it_is_directed(tmp_path, form, directed):
    graph, path = (nx.DiGraph if directed else nx.Graph)([(1, 2), (3, 2)]), tmp_path / "graph"
    word = "Directed" if directed else "Undirected"
    if form == "mtx":
        with path.open("wb") as file:
            scipy.io.mmwrite(file, sp.coo_array(nx.to_numpy_array(graph, [1, 2, 3])))
    elif form in ("graphml", "gexf"):
        getattr(nx, f"write_{form}")(graph, path)
    else:
        texts = {
            "node-link": json.dumps(nx.node_link_data(graph, edges="edges")),
            "snap": f"# {word} graph: demo.txt\n# FromNodeId\tToNodeId\n1\t2\n3\t2\n",
            "gephi": f"Source,Target,Type\n1,2,{word}\n3,2,{word}\n",
        }
        path.write_text(texts[form])
    log = read({"user": [1, 2, 3], "time": [1, 2, 3]}, network=path)
    back = set() if directed else {("2", "1"), ("2", "3")}
    assert (edges(log), warned(log)) == ({("1", "2"), ("3", "2")} | back, "")


def test_one_bad_cell_does_not_hide_what_a_column_is():
    with pytest.raises(jc.InputError, match=r"line 24.*whole number"):
        read(LOG | {"count": ["2"] * 23 + ["?"]})
    log = read(LOG | {"label": ["NEGATIVE"] * 24, "score": ["0.9"] * 23 + ["#REF!"]})
    assert set(log.events.marks[:23]) == {-0.9} and "line 24" in warned(log)
