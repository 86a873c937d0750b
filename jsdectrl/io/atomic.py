"""Write a file, or several files of a folder, whole or not at all."""

import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jsdectrl.errors import InputError

_NO_ROOM = "Free some space, or write to another disk."
_IN_THE_WAY = "A file stands where a folder is needed. Choose another path."
_CURES = {
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: _NO_ROOM,
    errno.EEXIST: _IN_THE_WAY,
    errno.ENOTDIR: _IN_THE_WAY,
    errno.EISDIR: "Give the name of a file.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


def write_atomically(path: str | os.PathLike[str], data: bytes | str) -> None:
    """Replace a file in one step, so that a failure or a kill leaves the earlier one whole.

    Text is written as UTF-8, and missing folders are made.
    """
    content = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    with _explaining_write_errors(path):
        if _is_stream(Path(path)):
            Path(path).write_bytes(content)
            return
        target = _resolved_file(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".jsdectrl-{uuid.uuid4().hex[:12]}.tmp")
        try:
            with draft.open("xb") as file:
                with suppress(OSError):
                    shutil.copymode(target, draft)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a file that could not be written, before the work that fills it. Makes nothing."""
    with _explaining_write_errors(path):
        if not _is_stream(Path(path)):
            folder = next(parent for parent in _resolved_file(path).parents if parent.exists())
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"0")


def _is_stream(path: Path) -> bool:
    """A device or a pipe, which must be written to and not replaced."""
    return path.is_char_device() or path.is_fifo()


def _resolved_file(path: str | os.PathLike[str]) -> Path:
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise OSError(errno.EISDIR, "It is a folder")
    return target


@contextmanager
def _explaining_write_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cure = _CURES.get(error.errno or 0, "Choose a folder that you may write to.")
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. {cure} Any earlier file is unchanged."
        ) from None


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder to write to, whose files move into `folder` if the block ends well."""
    folder = folder.expanduser()
    with _explaining_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jsdectrl-", dir=folder) as stage:
            yield Path(stage)
            for file in sorted(Path(stage).iterdir()):
                file.replace(folder / file.name)
