"""From a path to its bytes, unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import Any

from jsdectrl.errors import InputError
from jsdectrl.io.opening import opening
from jsdectrl.io.saving.archive import DAMAGE, INDEX

MAX_BYTES = 8 * 2**30
_BLOCK = 2**26
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"SQLite format": "an SQLite database",
    b"%PDF-": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}
_CURE = "Save the table as CSV, JSON lines or Parquet."


def read_bytes(path: Path) -> bytes:
    """A file's content, unpacked if it is gzip, bzip2, xz or a zip of one file."""
    with opening(path):
        _check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            data = _read_limited(path, file)
    try:
        data = _unpacked(path, data)
    except InputError:
        raise
    except (*DAMAGE, lzma.LZMAError):
        raise InputError(
            f"{path} is compressed, but cut off, damaged or locked. Copy or unpack it again."
        ) from None
    for start, kind in _UNSUPPORTED.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}. {_CURE}")
    return data


def _unpacked(path: Path, data: bytes) -> bytes:
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return _read_limited(path, gzip.open(packed))
    if re.match(rb"BZh\d1AY&SY", data):
        return _read_limited(path, bz2.open(packed))
    if data.startswith(b"\xfd7zXZ"):
        return _read_limited(path, lzma.open(packed))
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(packed) as archive:
        names = [n for n in archive.namelist() if not re.search(r"^__MACOSX/|/$", n)]
        if INDEX in names:
            raise InputError(f"{path} is a file that jsdectrl saved, not a table. Give the log.")
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise InputError(f"{path} is a workbook or a document. {_CURE}")
        if len(names) != 1:
            raise InputError(f"{path} holds {len(names)} files. Unpack it, and give one of them.")
        return _read_limited(path, archive.open(names[0]))


def _read_limited(path: Path, stream: Any) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        _check_size(path, content.tell())
    return content.getvalue()


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_BYTES / 2**30:g} GiB. Keep fewer columns "
            "or a shorter period."
        )
