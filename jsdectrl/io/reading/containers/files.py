"""From paths, folders and archives to the files in them. Nothing is ever written to the disk."""

import glob
import os
import re
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from io import BytesIO
from pathlib import Path
from typing import IO

from jsdectrl.errors import InputError
from jsdectrl.io.opening import PathList, name_paths, opening
from jsdectrl.io.reading.containers.streams import Budget, LimitError, Stream, unpacking
from jsdectrl.io.saving.archive import INDEX

MAX_BYTES = 8 * 2**30
MAX_FILES = 200_000
BLOCK = 32 * 2**20
_MAX_DEPTH = 4
# What exports hold beside their tables: hidden files, papers, media and pages.
_NO_TABLE = re.compile(
    r"(^|/)(\.[^/.]|__MACOSX/|~\$)|(^|/)(readme|licen[cs]e|citation|meta|ent|rel)(\.[^/]*)?$"
    r"|\.(md|pdf|docx?|pptx?|html?|css|py|r|sh|ipynb|jsd|svg|png|jpe?g|gif|webp|heic|ico|tgs|vcf"
    r"|mp[34]|m4[av]|mov|webm|ogg|wav|ttf|otf|eot|woff2?)$",
    re.IGNORECASE,
)


def as_paths(source: object) -> list[Path] | None:
    """The paths that a source names. None if it is no path, and no list of them."""
    given = source.paths if isinstance(source, PathList) else source
    given = given if isinstance(given, list | tuple) else [given]
    if given and all(isinstance(path, str | os.PathLike) for path in given):
        return [Path(path).expanduser() for path in given]  # pyright: ignore[reportArgumentType]
    return None


def find_files(paths: Sequence[Path]) -> tuple[str, dict[str, Path]]:
    """What messages call these paths, and the files that they stand for, each by its name."""
    found = {file.resolve(): file for path in paths for file in _expanded(path)}
    files = [Path(os.path.normpath(file.absolute())) for file in found.values()]
    root = os.path.commonpath([file.parent for file in files])
    if len(paths) == 1 and paths[0].is_dir():
        root = os.path.normpath(paths[0].absolute())
    names = [file.relative_to(root).as_posix() for file in files]
    return name_paths(paths), dict(zip(names, found.values(), strict=True))


def _expanded(path: Path) -> list[Path]:
    with opening(path):
        if path.is_dir():
            inside = (file for file in sorted(path.rglob("*")) if file.is_file())
            files = [f for f in inside if not _NO_TABLE.search(f.relative_to(path).as_posix())]
            if not files:
                raise InputError(f"The folder {path} holds no tables. Check the path.")
            return files
        if path.exists() or not re.search(r"[*?[]", str(path)):
            return [path]
    matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
    files = [Path(match) for match in matches if Path(match).is_file()]
    if not matches:
        raise InputError(f"There is no file that matches {path}. Check the pattern.")
    return files or [file for match in matches for file in _expanded(Path(match))]


def unpack(path: Path, name: str) -> Iterator[Stream]:
    """The file's content, or that of each file in an archive. Each must be read before the next."""
    with opening(path):
        file = path.open("rb")
    with file:
        yield from _contents(Stream(name, file, Budget(name)), file if file.seekable() else None)


def _contents(stream: Stream, file: IO[bytes] | None = None) -> Iterator[Stream]:
    if stream.depth > _MAX_DEPTH:
        raise LimitError(
            f"{stream.name} is packed more than the limit of {_MAX_DEPTH} times over. Unpack it."
        )
    head = stream.peek(512)
    if inner := stream.decompressed():
        yield from _contents(inner)
    elif head.startswith(b"PK\x03\x04"):
        yield from _zip_contents(stream, file or BytesIO(read_whole(stream)))
    elif head[257:263] in (b"ustar\0", b"ustar "):
        yield from _tar_contents(stream)
    else:
        yield stream


def _zip_contents(stream: Stream, file: IO[bytes]) -> Iterator[Stream]:
    with unpacking(stream.name):
        archive, size = zipfile.ZipFile(file), file.seek(0, os.SEEK_END)
    names, sizes = archive.namelist(), stream.budget.sizes
    _check_count(stream, len(names))
    if INDEX in names:
        raise InputError(f"{stream.name} is a file that jsdectrl saved, not a table. Give the log.")
    if {"[Content_Types].xml", "mimetype"} & set(names):
        file.seek(0)
        yield Stream(stream.name, file, Budget(stream.name))
        return
    for entry in archive.infolist():
        if not entry.is_dir() and not _NO_TABLE.search(entry.filename):
            if not stream.depth:
                sizes[0] = min(sizes[0] + entry.compress_size, size)
            with unpacking(stream.name):
                raw = archive.open(entry)
            yield from _contents(stream.inner(f"{stream.name}/{entry.filename}", raw))


def _tar_contents(stream: Stream) -> Iterator[Stream]:
    with unpacking(stream.name), tarfile.open(fileobj=stream, mode="r|") as archive:  # pyright: ignore
        for count, entry in enumerate(archive, 1):
            _check_count(stream, count)
            # Links are never followed, and an entry's path is only ever a label.
            if entry.isfile() and not _NO_TABLE.search(entry.name):
                name = f"{stream.name}/{entry.name.removeprefix('./')}"
                yield from _contents(stream.inner(name, archive.extractfile(entry)))
    # A compressor's checksum, and so the sign of a cut, comes after the last entry.
    while stream.read(BLOCK):
        pass


def _check_count(stream: Stream, count: int) -> None:
    if count > MAX_FILES:
        raise LimitError(f"{stream.name} holds more than the limit of {MAX_FILES:,} files.")


def read_bytes(path: Path) -> bytes:
    """The content of one file, unpacked."""
    with closing(unpack(path, str(path))) as streams:  # pyright: ignore[reportArgumentType]
        contents = [read_whole(stream) for stream in streams]
    if len(contents) != 1:
        raise InputError(f"{path} holds {len(contents)} files. Unpack it, and give one of them.")
    return contents[0]


def read_whole(stream: Stream) -> bytes:
    """All that is left of a stream, for a format that cannot be read in parts."""
    content = BytesIO()
    while block := stream.read(BLOCK):
        content.write(block)
        check_size(stream.name, content.tell())
    return content.getvalue()


def read_blocks(stream: Stream) -> Iterator[tuple[bytes, bool]]:
    """Blocks of whole lines, each with whether it is the last."""
    pieces, last = [], False
    while not last:
        block = stream.read(BLOCK)
        last = not stream.peek(1)
        end = len(block) if last else block.rfind(b"\n") + 1
        if end or last:
            yield b"".join([*pieces, memoryview(block)[:end]]), last
            pieces = []
        pieces.append(block[end:])
        check_size(stream.name, sum(map(len, pieces)))


def check_size(name: str, size: float) -> None:
    """Refuse to hold more than the limit in memory."""
    if size > MAX_BYTES:
        raise LimitError(
            f"{name} holds more than the limit of {MAX_BYTES / 2**30:g} GiB. Keep fewer rows with "
            "--where (where= in Python), or give a shorter period."
        )
