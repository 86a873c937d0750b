"""Say why a file cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jsdectrl.errors import InputError


@contextmanager
def opening(path: Path) -> Iterator[None]:
    """Turn the system's errors in reading this path into an `InputError`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Give a file that you may read."
        ) from None
