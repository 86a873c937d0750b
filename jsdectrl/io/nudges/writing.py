"""Write decisions in the form that `read_nudges` reads, so that none is ever lost or doubled."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from jsdectrl.errors import InputError
from jsdectrl.io.atomic import check_writable, write_atomically
from jsdectrl.io.nudges.columns import HEADER
from jsdectrl.io.opening import opening
from jsdectrl.io.spreadsheet import to_csv

Row = tuple[str, str, int, float]
"""A decision's user, time, whether it nudged, and its probability."""

_PATIENCE = 60.0


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other processes from this file. The system frees the lock of one that is killed."""
    check_writable(path)
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(path.with_name(f".{path.name}.lock"), timeout=_PATIENCE):
            yield
    except Timeout:
        raise InputError(f"Another run is using {path}. Try again once it has ended.") from None


def append_decisions(path: Path, rows: Iterable[Row], kind: str | None) -> None:
    """Add all of the rows to the file, which is made if need be, or else none of them."""
    earlier = b""
    if path.exists():
        with opening(path):
            earlier = path.read_bytes()
    first = earlier.removeprefix(b"\xef\xbb\xbf").partition(b"\n")[0].strip()
    header = tuple(first.decode(errors="replace").split(",")) if earlier.strip() else None
    with_kind = (*HEADER, "kind")
    if header not in (None, with_kind, HEADER if kind is None else with_kind) or not _is_utf8(
        earlier
    ):
        raise InputError(
            f"Cannot add to {path}, which is not UTF-8 CSV with just the header "
            f"{','.join(HEADER if kind is None else with_kind)}. Give a new file, and later give "
            "both files as the nudges."
        )
    columns = header or (HEADER if kind is None else with_kind)
    text = to_csv(columns, ((*row, kind or "")[: len(columns)] for row in rows))
    if header is None:
        write_atomically(path, text)
    else:
        ending = b"" if earlier.endswith(b"\n") else b"\n"
        write_atomically(path, earlier + ending + text.partition("\n")[2].encode())


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True
