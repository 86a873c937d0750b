"""From bytes in any common encoding to UTF-8."""

import codecs
import re
from collections.abc import Iterator

from charset_normalizer import from_bytes

from jsdectrl.errors import InputError
from jsdectrl.io.notes import Notes, option
from jsdectrl.io.reading.containers.files import read_blocks, read_whole
from jsdectrl.io.reading.containers.streams import Stream
from jsdectrl.io.reading.table import NoTableError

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
# The byte pairs of each script's common characters. Korean's lie within Chinese's, so come first.
_COMMON_PAIRS = {
    "cp949": rb"[\xa1\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}


class TextBlocks:
    """A file's text in UTF-8, as blocks of whole lines, each with whether it is the last."""

    def __init__(self, stream: Stream, encoding: str | None, notes: Notes) -> None:
        self._stream, self._given, self._notes = stream, encoding, notes
        self.encoding = "utf-8"

    def __iter__(self) -> Iterator[tuple[bytes, bool]]:
        stream, head = self._stream, self._stream.peek(1024)
        if head.count(0) == 1024:
            raise NoTableError(f"{stream.name} starts with zeros, not text. Copy it again.")
        if declared := re.match(rb"""<\?xml[^>]*encoding=["'](?!utf|UTF)([\w-]+)""", head):
            self._given = self._given or declared[1].decode()
        # In UTF-16 and UTF-32 the byte of a line end also occurs inside other characters.
        blocks = [(read_whole(stream), True)] if _wide_encoding(head) else read_blocks(stream)
        for block, last in blocks:
            text, found = as_utf8(block, stream.name, self._given, self._notes)
            if found != "utf-8":
                self.encoding = self._given = found
            yield text, last


def as_utf8(data: bytes, name: str, encoding: str | None, notes: Notes) -> tuple[bytes, str]:
    """The text in UTF-8 with Unix line ends, and the encoding that it came in."""
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data[3:], None
    found = _wide_encoding(data)
    if found:
        data = _recoded(data, name, found)
    elif data[:_SAMPLE].count(0) > 1 and re.search(rb"[\x01-\x08]", data[:_SAMPLE]):
        raise NoTableError(f"{name} is not a text file. Save the table as CSV or Parquet.")
    elif not _is_utf8(data):
        found = encoding or _code_page(data, name, notes)
        data = _recoded(data, name, found) if found else _repair_utf8(data)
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
    found = _detect_code_page(sample)
    notes.guess(
        name,
        f"the text is not Unicode, and was read as {found}, which gives "
        f"{cells[0].decode(found, errors='replace')!r:.40}. If that is wrong, name the encoding, "
        f"as in {option('encoding', 'cp1250')}.",
        risky=True,
    )
    return found


def _detect_code_page(sample: bytes) -> str:
    """Statistical detection fails on short samples, so clear cases are settled by rule first."""
    if len(re.findall(rb"[A-Za-z]", sample)) > len(re.findall(rb"[\xc0-\xff]", sample)):
        for latin in ("cp1252", "cp1250"):
            if _reads_as_words(sample.decode(latin, errors="replace")):
                return latin
    for encoding, pair in _COMMON_PAIRS.items():
        characters = re.findall(rb"(%s)|[\x80-\xff].?" % pair, sample)
        if sum(map(bool, characters)) > 0.95 * len(characters):
            return encoding
    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES.split()], threshold=0.5).best()
    return best.encoding if best else "cp1252"


def _reads_as_words(text: str) -> bool:
    """Whether accents are scattered among plain letters, with no stray symbols or capitals."""
    odd = r"[À-ž]{5}|[^\x00-\x7fÀ-ž€£¿¡«»°ºª§©®´·\xa0‘’“”„–—…•™]|[a-z][À-Þ]|[^\W\d][£¿¡]|£[a-z]"
    return len(re.findall(odd, text)) <= len(re.findall(r"[^\x00-\x7f]", text)) / 50


def _repair_utf8(data: bytes) -> bytes:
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
