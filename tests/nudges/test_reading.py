"""A file of nudges reads like a clean one however it was saved, or is refused with the cure."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jsdectrl as jc

LOG = jc.read_log(
    {"user": ["007", "@amy", "007"], "time": ["2025-01-13", "2025-01-14", "2025-01-17"]}
)
CLEAN = """user,time,nudged,probability
007,2025-01-13T12:00:00Z,1,0.25
@amy,2025-01-13T12:00:00Z,0,0.5
zoë,2025-01-14T12:00:00Z,0,0.25
"""


def read(tmp_path, content, **options):
    path = tmp_path / "nudges.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return jc.read_nudges(path, LOG, **options)


def check(decisions):
    assert [decisions.ids[user] for user in decisions.users] == ["007", "@amy", "zoë"]
    np.testing.assert_allclose(decisions.times, [0.5, 0.5, 1.5])
    assert decisions.nudged.tolist() == [True, False, False]
    assert decisions.probabilities.tolist() == [0.25, 0.5, 0.25]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace(",", ";").replace("0.", "0,").replace("\n", "\r\n"),
        CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",no,"),
        CLEAN.replace(",1,", ",1.0,").replace("0.25", "25%").replace("0.5", "50 %"),
        CLEAN.replace("user,time,nudged,probability", "User ID,Timestamp,Treated,Propensity"),
        CLEAN.replace("T12:00:00Z", " 14:00:00+02:00"),
        CLEAN.replace("@amy", "'@amy"),
        "Exported trial\n\n" + CLEAN,
    ],
    ids=range(10),
)
def test_it_reads_alike_however_it_was_saved(tmp_path, content):
    check(read(tmp_path, content))


def test_frames_and_several_files_read_alike(tmp_path):
    frame = pl.read_csv(CLEAN.encode(), schema_overrides={"user": pl.String})
    columns = frame.to_dict(as_series=False)
    for source in frame, columns, pd.DataFrame(columns), [frame[2:], frame[:2]]:
        check(jc.read_nudges(source, LOG))
    with pytest.warns(jc.ReadingWarning, match="1 repeated rows count once"):
        check(jc.read_nudges([frame, frame[:1]], LOG))
    with pytest.warns(jc.ReadingWarning, match="with no header"):
        check(read(tmp_path, CLEAN.partition("\n")[2]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(",probability", ",note"), "--assume-random"),
        (CLEAN.replace(",0.5", ",50"), "line 3: '50' in 'probability' is no probability"),
        (CLEAN.replace(",0.5", ",1"), "line 3: .* impossible"),
        (CLEAN.replace("Z,1,", "Z,maybe,"), "line 2: 'maybe' .* Write 1 or 0"),
        (CLEAN.replace("Z,1,", "Z,,"), "line 2: .* Write 1 or 0"),
        (CLEAN.replace("nudged", "outcome"), "no column called nudged"),
        (CLEAN.replace("007", "7").replace("@amy", "amy"), "Write the ids alike"),
        (CLEAN + "007,2025-01-13T12:00:00Z,0,0.25\n", "different decisions for the user '007'"),
        ("user,time,nudged,probability\n007,3,1,0.5\n", "are plain numbers, but"),
        ("user,time,nudged,probability\n", "holds no rows"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(jc.InputError, match=message):
        read(tmp_path, content)


def test_an_id_that_looks_like_one_of_the_log_is_pointed_out(tmp_path):
    with pytest.warns(jc.ReadingWarning, match="'7' look like ids of the log"):
        read(tmp_path, CLEAN.replace("007", "7"))


def test_assumed_probabilities_are_the_share_nudged(tmp_path):
    decisions = read(tmp_path, CLEAN.replace(",probability", ",note"), assume_random=True)
    assert decisions.assumed_random
    np.testing.assert_allclose(decisions.probabilities, 1 / 3)
    assert not read(tmp_path, CLEAN, assume_random=True).assumed_random


def test_a_nudge_sent_by_hand_is_kept_but_not_compared(tmp_path):
    with pytest.warns(jc.ReadingWarning, match="1 rows have no probability"):
        decisions = read(tmp_path, CLEAN + "007,2025-01-15T12:00:00Z,1,\n")
    assert decisions.randomised.tolist() == [True, True, True, False]
    assert decisions.nudged[-1]
