"""The paths that a user gives, and why one cannot be read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jsdectrl.errors import InputError


class PathList(type(Path())):
    """Several paths from a command line, which pass as one argument wherever a log's path does."""

    paths: Sequence[Path] = ()

    @classmethod
    def of(cls, paths: Sequence[Path]) -> Path:
        """The only path, or a stand-in for them all."""
        if len(paths) == 1:
            return paths[0]
        several = cls(name_paths(paths))
        several.paths = paths
        return several


def name_paths(paths: Sequence[Path]) -> str:
    """What messages call one path or several."""
    name = paths[0].name or paths[0].resolve().name
    return name if len(paths) == 1 else f"{name} and {len(paths) - 1:,} more"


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
