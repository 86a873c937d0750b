"""Streams of bytes that are unpacked as they are read, within limits."""

import bz2
import gzip
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from jsdectrl.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

# Logs shrink 5 to 50 times. Only a file that repeats itself endlessly shrinks much more.
MAX_RATIO = 250
FREE_BYTES = 32 * 2**20
_PIECE = 2**20
# Reddit's dumps are packed with a window of 2 GiB, beyond the decoder's default.
_ZSTD_OPTIONS: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: zstd.open(raw, options=_ZSTD_OPTIONS),
}
_DAMAGE = zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, zstd.ZstdError
_DAMAGE += EOFError, OSError, ValueError, KeyError, RuntimeError


class LimitError(InputError):
    """A file is beyond a limit, or unsafe. Unlike other faults, this is never passed over."""


@dataclass
class Budget:
    """The bytes read from one file (depth 0), and from each layer of packing inside it."""

    name: str
    sizes: Counter[int] = field(default_factory=Counter)

    def spend(self, depth: int, size: int) -> None:
        """Count bytes, and refuse a file that unpacks out of all proportion."""
        self.sizes[depth] += size
        if self.sizes[depth] >= max(FREE_BYTES, MAX_RATIO * self.sizes[0]):
            raise LimitError(
                f"{self.name} unpacks to more than the limit of {MAX_RATIO} times its size, as no "
                "ordinary log does. If you trust it, unpack it yourself and give what it holds."
            )


class Stream:
    """A file, or a part of an archive, that is read once from its start."""

    def __init__(self, name: str, raw: Any, budget: Budget, depth: int = 0) -> None:
        self.name, self.budget, self.depth = name, budget, depth
        self._raw, self._ahead = raw, b""

    def inner(self, name: str, raw: Any) -> "Stream":
        """The stream of something that is packed inside this one."""
        return Stream(name, raw, self.budget, self.depth + 1)

    def peek(self, size: int) -> bytes:
        """The next bytes, which stay to be read."""
        head = self.read(size)
        self._ahead = head + self._ahead
        return head

    def read(self, size: int) -> bytes:
        """The next bytes: fewer than asked for only at the end."""
        pieces, self._ahead = [self._ahead[:size]], self._ahead[size:]
        size -= len(pieces[0])
        with unpacking(self.name):
            while size > 0 and (piece := self._raw.read(min(size, _PIECE))):
                self.budget.spend(self.depth, len(piece))
                pieces.append(piece)
                size -= len(piece)
        return b"".join(pieces)

    def decompressed(self) -> "Stream | None":
        """The content of gzip, bzip2, xz or Zstandard. None for anything else."""
        head = self.peek(10)
        for signature, opened in _DECOMPRESSORS.items():
            if re.match(signature, head):
                return self.inner(self.name, opened(self))
        return None


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Turn the errors of decompressors and archives into an `InputError` that names the cause."""
    try:
        yield
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(
            f"{name} is packed by a method that Python lacks, such as Deflate64. Unpack it first."
        ) from None
    except _DAMAGE as error:
        if "password" in str(error):
            fault = "is locked with a password. Unpack it first."
        elif re.search("(?i)dictionary|too much memory", str(error)):
            fault = "needs a Zstandard dictionary, or a window over 2 GiB. Unpack it first."
        elif isinstance(error, OSError) and error.errno:
            fault = f"cannot be read: {error.strerror}. Give a file that you may read."
        else:
            fault = "is compressed, but cut off or damaged. Copy it again."
        raise InputError(f"{name} {fault}") from None
