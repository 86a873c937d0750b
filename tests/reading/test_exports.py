"""Generated files, shaped like real exports or after public bug reports, give the right log."""

from pathlib import Path

import numpy as np
import pytest

from tests.command import jsdectrl
from tests.reading.helpers import edges, read, skipped, times, warned

LOGS = Path(__file__).parents[1] / "data" / "logs"
# Every such file holds these posts' times.
FIRST, LAST = 1710005002, 1710372363


@pytest.mark.parametrize(
    ("file", "options", "source", "links", "warning"),
    [
        ("q_unclosed.tsv", {}, None, 0, "line 5 spans lines that look like rows"),
        ("q_backslash.csv", {}, None, 0, ""),
        ("tw_names_and_reply_ids.csv", {}, "Twitter", 10, ""),
        ("tw1.jsonl", {}, "Twitter", 10, ""),
        ("tw1.jsonl", {"user": "user.screen_name"}, "Twitter", 10, ""),
        ("tw1_stream_deletes.jsonl", {}, "Twitter", 10, ""),
        ("tw2_pages.jsonl", {}, "Twitter", 10, ""),
        ("tw2_stream.jsonl", {}, "Twitter", 10, ""),
        ("twint.csv", {}, "Twitter", 0, ""),
        ("user_dict_cells.csv", {}, "Twitter", 0, ""),
        ("reddit.ndjson", {"to": "parent_id"}, "Reddit", 10, ""),
        ("reddit_deleted.ndjson", {}, "Reddit", 10, ""),
        ("reddit.zst", {}, "Reddit", 10, ""),
        ("mastodon.json", {}, "Mastodon", 10, ""),
        ("bsky_jetstream.jsonl", {}, "Bluesky", 10, ""),
        ("Posts.xml", {}, "Stack Exchange", 0, ""),
        ("sede.csv", {}, "Stack Exchange", 6, ""),
        ("s140_header.csv", {}, None, 0, "nobody in 'target'"),
        ("hf_label_score.csv", {}, None, 0, ""),
        ("daily", {}, None, 0, ""),
        ("daily/*.csv", {}, None, 0, ""),
        ("daily.tar.gz", {}, None, 0, ""),
        ("log.xlsx", {}, None, 0, ""),
    ],
)
def test_an_export_gives_24_posts_by_4_users(file, options, source, links, warning):
    log = read(LOGS / file, **options)
    assert (len(log), len(log.ids), log.network.edges if log.network else 0) == (24, 4, links)
    assert (times(log)[0], times(log)[-1]) == (FIRST, LAST)
    assert (log.reading["known_source"] or "").startswith(source or "")
    assert warning in warned(log) and bool(warning) == bool(warned(log))


def test_votes_are_no_opinions_and_deleted_authors_no_user():
    log = read(LOGS / "reddit_deleted.ndjson")
    assert log.ids == ("ann", "bo", "cy", "dee") and log.reading["opinions"] == 19
    assert log.events.marks[0] > 0.5 > -0.3 > log.events.marks[1]
    assert read(LOGS / "reddit.ndjson", opinion="score").events.marks[1] == 250


def test_a_confidence_takes_its_sign_from_the_label_unless_it_is_named():
    assert read(LOGS / "hf_label_score.csv").events.marks[:3].tolist() == [0.99, -0.98, 0]
    assert read(LOGS / "hf_label_score.csv", opinion="score").events.marks[1] == 0.98


def test_tweets_without_an_author_say_so_and_an_archive_is_one_authors():
    log, archive = read(LOGS / "tw2_noauthor.jsonl"), read(LOGS / "tweets.js")
    assert log.ids == archive.ids == ("0",) and len(log) == len(archive) == 24
    assert "no author" in warned(log) and not warned(archive)


def test_notices_are_counted():
    assert skipped(read(LOGS / "tw1_stream_deletes.jsonl")) == {"a notice, not a post": 6}


def test_counts_sequences_features_and_a_half_hour_zone():
    assert len(read(LOGS / "counts.csv")) == 415 and len(read(LOGS / "counts.csv", count="-")) == 40
    assert np.bincount(read(LOGS / "easytpp.json").sequences).tolist() == [8, 8, 8]
    assert read(LOGS / "sequences10.csv").reading["sequences"] == 10
    jodie = read(LOGS / "jodie.csv")
    assert (len(jodie), len(jodie.ids), times(jodie)[1]) == (24, 4, 19251)
    assert len(read(LOGS / "half_hour_zone.parquet")) == 4


@pytest.mark.parametrize("network", ["net.mtx", "nx.edgelist", "out.sym"])
def test_networks_in_the_formats_of_graphs(network):
    chain = {("1", "2"), ("2", "3"), ("3", "4")}
    back = {edge[::-1] for edge in chain} if network == "out.sym" else set()
    assert edges(read(LOGS / "four_users.csv", network=LOGS / network)) == chain | back


def test_the_command_names_the_source_takes_several_files_and_excludes_rows():
    assert "Mastodon" in jsdectrl("inspect", LOGS / "mastodon.json").out
    days = sorted((LOGS / "daily").iterdir())
    assert jsdectrl("inspect", *days, "--json").json["events"] == 24
    assert jsdectrl("inspect", *days, "--where", "user!=ann", "--json").json["users"] == 3
