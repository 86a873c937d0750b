"""Replace several files of a folder only once all of them have been written."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jsdectrl.errors import InputError


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder to write to, whose files move into `folder` if the block ends well."""
    folder = folder.expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jsdectrl-", dir=folder) as stage:
            yield Path(stage)
            for file in sorted(Path(stage).iterdir()):
                file.replace(folder / file.name)
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Free some space, or choose a folder "
            "that you may write to."
        ) from None
