"""Atomic writes, and CSV for spreadsheets."""

import csv
import errno
import io
import os
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jsdectrl.errors import InputError
from jsdectrl.io.atomic import check_writable, write_atomically
from jsdectrl.io.spreadsheet import to_csv

# The kernel stops this process with SIGXFSZ, or fails its write, when a file reaches 1,000 bytes.
WRITE_TOO_MUCH = """
import resource, signal, sys
from jsdectrl.io.atomic import write_atomically
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
write_atomically(sys.argv[1], bytes(100_000))
"""


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "model.jsd"
    path.write_text("earlier")
    return path


def write_too_much(path, reaction):
    command = [sys.executable, "-B", "-c", WRITE_TOO_MUCH, path, reaction]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def test_a_process_killed_halfway_leaves_the_earlier_file_whole(earlier):
    assert write_too_much(earlier, "SIG_DFL").returncode == -signal.SIGXFSZ
    assert [draft.stat().st_size for draft in earlier.parent.glob(".*.tmp")] == [1000]
    assert earlier.read_text() == "earlier"


def test_running_out_of_room_is_explained_and_leaves_nothing_behind(earlier):
    assert "Free some space" in write_too_much(earlier, "SIG_IGN").stderr
    assert list(earlier.parent.iterdir()) == [earlier]
    assert earlier.read_text() == "earlier"


@pytest.mark.parametrize(
    ("owner", "call", "code", "cure"),
    [
        (os, "fsync", errno.ENOSPC, "Free some space"),
        (Path, "open", errno.EACCES, "may write to"),
        (Path, "open", errno.EROFS, "may write to"),
    ],
)
def test_a_full_disk_or_a_closed_folder_is_explained(earlier, monkeypatch, owner, call, code, cure):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch, pytest.raises(InputError, match=f"model.jsd.*{cure}"):
        patch.setattr(owner, call, fail)
        write_atomically(earlier, "later")
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


@pytest.mark.parametrize("attempt", [check_writable, lambda path: write_atomically(path, "")])
def test_a_path_that_cannot_be_a_file_is_refused(earlier, attempt):
    with pytest.raises(InputError, match="name of a file"):
        attempt(earlier.parent)
    with pytest.raises(InputError, match="where a folder is needed"):
        attempt(earlier / "deeper" / "file")


def test_checking_makes_nothing_and_writing_makes_the_folders(tmp_path):
    path = tmp_path / "new" / "é.txt"
    check_writable(path)
    assert not list(tmp_path.iterdir())
    write_atomically(path, "é\n")
    assert path.read_bytes() == b"\xc3\xa9\n"


def test_a_link_and_the_permissions_survive(earlier):
    earlier.chmod(0o600)
    link = earlier.with_name("link")
    link.symlink_to(earlier)
    write_atomically(link, b"later")
    assert (link.is_symlink(), earlier.read_text()) == (True, "later")
    assert stat.S_IMODE(earlier.stat().st_mode) == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, "through")
        assert (reader.read(), pipe.is_fifo()) == (b"through", True)


def cells(values):
    text = to_csv(["id"], [[value] for value in values])
    return [cell for [cell] in csv.reader(io.StringIO(text, newline=""))][1:]


def test_formulas_become_text():
    formulas = ["=1+1", "+A1", "-1+2", "@bob", " =1", "\t=1", "\r=1", "＝1", "-inf"]
    assert cells(formulas) == [f"'{formula}" for formula in formulas]
    assert to_csv(["=a"], []) == "'=a\n"


def test_numbers_and_other_text_stay_as_they_are():
    texts = ["007", "-5", "+1.5", "-1e-3", "<b>", "$x^", "[red]", 'a,"b"', "a\r=1", "a\nb"]
    assert cells(texts) == texts
    assert cells([-0.25, np.float32(-0.5), np.float64(-2.5), -3]) == ["-0.25", "-0.5", "-2.5", "-3"]
