"""Keep compiled code between runs, within a bounded size."""

import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

MOST_BYTES = 2**28
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def keep_compiled_code() -> None:
    """Point JAX, before it is imported, at a cache that outlives the process."""
    if _FOLDER not in os.environ:
        try:
            folder = platformdirs.user_cache_path("jsdectrl", appauthor=False) / "compiled"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            return
        os.environ[_FOLDER] = str(folder)
        _trim(folder)
    # JAX's own threshold of a second would leave out the many small programs, which add up.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mend(warning: str) -> bool:
    """Whether a warning is about the cache. An entry that cannot be read is deleted.

    JAX compiles such a program again, but would never replace its entry. The warning names only
    the program, so its entries for other sizes go too.
    """
    if not (fault := _FAULT.match(warning)):
        return False
    if fault[1] == "reading" and _FOLDER in os.environ:
        entry = re.compile(re.escape(fault[2]) + r"-[0-9a-f]{64}-(cache|atime)")
        with suppress(OSError):
            for path in Path(os.environ[_FOLDER]).iterdir():
                if entry.fullmatch(path.name):
                    path.unlink(missing_ok=True)
    return True


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago. JAX's own limit fails on older entries."""
    with suppress(OSError):
        entries, total = [(path.stat(), path) for path in folder.glob("*-cache")], 0
        for stat, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (total := total + stat.st_size) > MOST_BYTES:
                path.unlink(missing_ok=True)
