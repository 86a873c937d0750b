"""From a path to UTF-8 text: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, option
from jsdectrl.io.saving.archive import INDEX

MAX_BYTES = 8 * 2**30
_BLOCK = 2**26
_SAMPLE = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The code pages that spreadsheets save in, the likelier first.
_CODE_PAGES = (
    "cp1252 cp1251 cp1250 gb18030 cp932 cp949 big5 cp1253 cp1254 cp1255 cp1256 cp874 koi8_r euc_jp"
)
_FOREIGN = {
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
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            data = _bounded(path, file)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give a file that you may read."
        ) from None
    try:
        data = _unpacked(path, data)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(
            f"{path} is compressed, but cut off, damaged or locked. Copy or unpack it again."
        ) from None
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"{path} is {kind}. {_CURE}")
    return data


def _unpacked(path: Path, data: bytes) -> bytes:
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return _bounded(path, gzip.open(packed))
    if re.match(rb"BZh\d1AY&SY", data):
        return _bounded(path, bz2.open(packed))
    if data.startswith(b"\xfd7zXZ"):
        return _bounded(path, lzma.open(packed))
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
        return _bounded(path, archive.open(names[0]))


def _bounded(path: Path, stream: Any) -> bytes:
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


def as_utf8(data: bytes, name: str, encoding: str | None, notes: Notes) -> tuple[bytes, str]:
    """The text in UTF-8 with Unix line ends, and the encoding that it came in."""
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data[3:], None
    found = _wide_encoding(data)
    if found:
        data = _recoded(data, name, found)
    elif data[:_SAMPLE].count(0) > 1 and re.search(rb"[\x01-\x08]", data[:_SAMPLE]):
        raise InputError(f"{name} is not a text file. {_CURE}")
    elif not _is_utf8(data):
        found = encoding or _code_page(data, name, notes)
        data = _recoded(data, name, found) if found else _mended(data)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # Joining files leaves byte-order marks inside; fixed-width and DOS exports leave the others.
    for padding in (codecs.BOM_UTF8, b"\0", b"\x1a"):
        if padding[:1] in data:
            data = data.replace(padding, b"")
    return data, found or "utf-8"


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:1024]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, 0 if data.isascii() else len(data), _BLOCK):
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, name: str, notes: Notes) -> str | None:
    """The likeliest code page, or None for UTF-8 with a few stray bytes."""
    text = data.decode(errors="surrogateescape")
    stray = len(data) - len(data.decode(errors="ignore").encode())
    sound = len(data) - stray - len(text.encode("ascii", errors="ignore"))
    if sound > 4 * stray:
        line = text.count("\n", 0, next(re.finditer("[\udc80-\udcff]", text)).start()) + 1
        guess = f"bytes that are not UTF-8, the first on line {line}, were read as cp1252."
        notes.guess(name, guess, risky=True)
        return None
    # Digits and ASCII cells say nothing of the encoding, and would drown the cells that do.
    cells = re.findall(rb'(?<![^",;\t\r\n])[^",;\t\r\n\x80-\xff]*+[\x80-\xff][^",;\t\r\n]*', data)
    sample = b" ".join(dict.fromkeys(cells[:_SAMPLE]))
    best = from_bytes(sample, cp_isolation=_CODE_PAGES.split(), threshold=0.5).best()
    found = best.encoding if best and not _is_western(sample) else "cp1252"
    notes.guess(
        name,
        f"the text is not Unicode, and was read as {found}, which gives "
        f"{cells[0].decode(found, errors='replace')!r:.40}. If that is wrong, name the encoding, "
        f"as in {option('encoding', 'cp1250')}.",
        risky=True,
    )
    return found


def _is_western(sample: bytes) -> bool:
    """Whether cp1252 shows Latin words with a few accents: statistics misjudge short ones."""
    text = sample.decode("cp1252", errors="replace")
    odd = re.search(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÿœŒ€£¿¡«»°\xa0‘’“”„–—…]|[a-zà-ÿ][À-Þ]|\w[£¿¡]", text)
    return not odd and len(re.findall("[A-Za-z]", text)) > len(re.findall("[À-ÿ]", text))


def _mended(data: bytes) -> bytes:
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", errors="replace"),
        data.decode(errors="surrogateescape"),
    ).encode()


def _recoded(data: bytes, name: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Give a name such as cp1252 or shift_jis."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: the text is not valid {encoding}. Save it as UTF-8, or name "
            f"its encoding, as in {option('encoding', 'cp1250')}."
        ) from None
