"""The container of a saved file: a zip of one JSON document and NumPy arrays."""

import hashlib
import json
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from jsdectrl.errors import InputError
from jsdectrl.io.opening import opening

VERSION = 1
INDEX = "jsdectrl.json"
# The index comes first, so its name stands at a fixed place even in a file that is cut off.
_NAME_PLACE = slice(30, 30 + len(INDEX))
_MAX_BYTES = 16 * 2**30
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


class Arrays:
    """The arrays of one file, as `.npy` bytes. Equal arrays are held once."""

    def __init__(self, members: dict[str, bytes] | None = None) -> None:
        self.members = members or {}

    def put(self, array: np.ndarray) -> str:
        """Hold an array, and return its name."""
        content = BytesIO()
        np.lib.format.write_array(content, np.asarray(array, order="C"), allow_pickle=False)
        name = f"arrays/{hashlib.sha256(content.getbuffer()).hexdigest()[:32]}.npy"
        self.members.setdefault(name, content.getvalue())
        return name

    def get(self, name: str) -> np.ndarray:
        """The array of this name."""
        return np.lib.format.read_array(BytesIO(self.members[name]), allow_pickle=False)


def pack(content: Any, arrays: Arrays) -> bytes:
    """A whole file. It holds no date, so the same content gives the same bytes."""
    index = {"format": "jsdectrl", "version": VERSION, "content": content}
    packed = BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        text = json.dumps(index, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(INDEX), text, zipfile.ZIP_DEFLATED)
        for name, member in arrays.members.items():
            archive.writestr(zipfile.ZipInfo(name), member)
    return packed.getvalue()


def has_index(path: Path) -> bool:
    """Whether a file was saved by jsdectrl, whole or not."""
    with path.open("rb") as file:
        head = file.read(_NAME_PLACE.stop)
        if not head.startswith(b"PK") or head[_NAME_PLACE] == INDEX.encode():
            return head.startswith(b"PK")
        try:
            return INDEX in zipfile.ZipFile(file).namelist()
        except DAMAGE:
            return False


def unpack(path: Path) -> tuple[Any, Arrays]:
    """A file's content and arrays, every byte checked against the zip's checksums."""
    with opening(path):
        if not has_index(path):
            raise InputError(
                f"{path} is not a file that jsdectrl saved, or it has lost its start. Give a file "
                "that save, fit -o or guide wrote."
            )
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it claims to hold over {_MAX_BYTES >> 30} GiB")
            members = {name: archive.read(name) for name in archive.namelist()}
        index = json.loads(members.pop(INDEX))
        if index["format"] != "jsdectrl":
            raise ValueError("its index is of another format")
        if index["version"] <= VERSION:
            return index["content"], Arrays(members)
    except (*DAMAGE, TypeError) as error:
        raise damaged(path, error) from None
    raise InputError(
        f"{path} is in version {index['version']} of the saved format, and this jsdectrl reads up "
        f"to version {VERSION}. Upgrade jsdectrl."
    )


def damaged(path: Path, cause: Exception) -> InputError:
    """The error for a file that cannot be made sense of."""
    detail = f"{cause} is missing" if isinstance(cause, KeyError) else str(cause).rstrip(".")
    return InputError(f"{path} is cut off or damaged ({detail:.200}). Copy or save it again.")
