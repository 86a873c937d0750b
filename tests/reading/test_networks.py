"""Who can affect whom, from edge lists and from who addresses whom."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import jsdectrl as jc
from jsdectrl.errors import ReadingWarning

pytestmark = pytest.mark.filterwarnings("error::jsdectrl.errors.ReadingWarning")

LOG = {"user": ["0", "1", "1"], "time": [1, 2, 3]}
# User 0 affects users 1 and 2, and user 2 never posts.
MATRIX = np.array([[0, 0, 0], [1, 0, 0], [1, 0, 0]])


def edges(log):
    affected, causes = log.network.to_scipy().nonzero()
    return {(log.ids[cause], log.ids[user]) for cause, user in zip(causes, affected, strict=True)}


@pytest.mark.parametrize(
    "network",
    [
        "source,target\n0,1\n0,2\n0,1\n",
        "follower,followee\n1,0\n2,0\n",
        "User ID;Follower ID;since\n0;1;2020\n0;2;2021\n",
        "user,follows\n1,0\n2,0\n",
        "weight,target,source\n0.5,1,0\n2,2,0\n",
        ",source,target\n0,0.0,1.0\n1,0.0,2.0\n",
        "# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n0\t2\n",
        "0 1 {}\n0 2 {}\n",
        "0,1\n0,2",
        '{"source": 0, "target": 1}\n{"source": 0, "target": 2}\n',
        pd.DataFrame({"follower": [1, 2], "followee": [0, 0]}),
        [(0, 1), (0, 2)],
        nx.DiGraph([(0, 1), (0, 2)]),
        MATRIX,
        sp.coo_matrix(0.3 * MATRIX),
    ],
)
def test_every_form_of_a_network_points_the_same_way_and_keeps_silent_users(tmp_path, network):
    if isinstance(network, str):
        (tmp_path / "edges").write_text(network)
        network = tmp_path / "edges"
    log = jc.read_log(LOG, network=network)
    assert (log.ids, log.events.population, log.reading["silent_users"]) == (("0", "1", "2"), 3, 1)
    np.testing.assert_array_equal(log.network.to_scipy().toarray(), MATRIX)


def test_names_without_a_header_are_all_edges(tmp_path):
    (tmp_path / "edges").write_text("ann,bo\nbo,source\nNA,ann\n")
    log = jc.read_log({"user": ["ann", "NA"], "time": [1, 2]}, network=tmp_path / "edges")
    assert edges(log) == {("ann", "bo"), ("bo", "source"), ("NA", "ann")}


def test_an_undirected_graph_acts_both_ways_and_keeps_lone_nodes():
    graph = nx.Graph([(0, 1)])
    graph.add_node("lone")
    log = jc.read_log(LOG, network=graph)
    assert (edges(log), log.ids) == ({("0", "1"), ("1", "0")}, ("0", "1", "lone"))


@pytest.mark.parametrize("nobody", [None, "", "NA", "-1"])
def test_addressing_links_both_ways_and_stays_with_its_event(nobody):
    rows = [(2, "a", "c", "y"), (1, "b", nobody, "x"), (2, "a", "b", "x"), (3, "a", "a", None)]
    for ordered in (rows, rows[::-1]):
        log = jc.read_log(pd.DataFrame(ordered, columns=["time", "user", "to", "cascade"]))
        assert edges(log) == {("a", "b"), ("b", "a"), ("a", "c"), ("c", "a")}
        assert log.events.users.tolist() == [1, 0, 0, 0]
        assert log.addressees.tolist() == [-1, 1, 2, 0]
        assert log.cascades.tolist() == [0, 0, 1, -1]


def test_addressees_that_pandas_made_floats_are_the_same_users(tmp_path):
    frame = pd.DataFrame({"user": [10, 20], "time": [1, 2], "to": [None, 10]})
    frame.to_csv(tmp_path / "log")
    for source in (frame, tmp_path / "log"):
        assert edges(jc.read_log(source)) == {("10", "20"), ("20", "10")}


def test_an_edge_list_takes_the_place_of_the_addressees():
    log = jc.read_log(LOG | {"to": ["2", None, None]}, network=[("1", "0")])
    assert (edges(log), log.addressees.tolist()) == ({("1", "0")}, [2, -1, -1])


def test_unknown_headers_leave_the_direction_in_doubt(tmp_path):
    (tmp_path / "edges").write_text("fan,star\n1,0\n2,0\n")
    with pytest.warns(ReadingWarning, match="follower and followee"):
        jc.read_log(LOG, network=tmp_path / "edges")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target\n", "no edges"),
        ("0\n1\n", "one column"),
        ("source,target\nann,bo\n", "No user of the log.*'ann'"),
        ("a,b,c\n0,1,2\n", "source and target"),
        ("source,target\n0,\n1,\n", "lines 2, 3"),
        ("0,0,0\n1,0,0\n1,0,0\n", "a matrix"),
    ],
)
def test_bad_edge_lists_are_refused(tmp_path, text, message):
    (tmp_path / "edges").write_text(text)
    with pytest.raises(jc.InputError, match=message):
        jc.read_log(LOG, network=tmp_path / "edges")
