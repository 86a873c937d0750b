"""A log may hold separate runs of one process."""

import pytest

import jsdectrl as jc

pytestmark = pytest.mark.filterwarnings("error::jsdectrl.errors.ReadingWarning")


def triples(log):
    times = log.clock.origin + log.events.times
    users = [log.ids[user] for user in log.events.users]
    return sorted(zip(log.sequences.tolist(), times.tolist(), users, strict=True))


@pytest.mark.parametrize(("header", "options"), [("seq_idx", {}), ("lauf", {"sequence": "lauf"})])
def test_each_post_keeps_its_sequence_and_its_own_time(header, options):
    table = {header: [10, 10, 9, 9], "user": list("aabb"), "time": [1, 5, 1, 2]}
    log = jc.read_log(table, **options)
    assert triples(log) == [(0, 1, "b"), (0, 2, "b"), (1, 1, "a"), (1, 5, "a")]
    assert log.reading["sequences"] == 2


def test_splits_number_their_own_sequences_and_kinds_of_event_are_users():
    table = {"split": ["dev"] * 2 + ["test"] * 2, "sequence": [0] * 4, "time": [0, 1, 0, 2]}
    log = jc.read_log(table | {"type": [7, 8, 8, 8]})
    assert triples(log) == [(0, 0, "7"), (0, 1, "8"), (1, 0, "8"), (1, 2, "8")]


@pytest.mark.parametrize("counter", [[1, 2, 3, 4], [1, 1, 2, 2]])
def test_a_counter_of_posts_is_no_sequence(counter):
    log = jc.read_log({"sequence": counter, "user": list("abab"), "time": [1, 2, 3, 4]})
    assert log.sequences is None
