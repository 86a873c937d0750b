"""Several processes, on one host or many, that share a sweep."""

import hashlib
import os
import re
import socket
import sys
from itertools import count
from pathlib import Path

import jax
import numpy as np
import platformdirs
from filelock import BaseFileLock, FileLock, Timeout
from jax.experimental import multihost_utils

from jsdectrl.errors import InputError

_CLAIMS: list[BaseFileLock] = []
"""Held until the process ends."""


def join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    """Wait for the other processes, and share their devices. Call it before JAX computes anything.

    Processes that see the same GPUs take one each. From then on, what native libraries print goes
    to standard error.

    Args:
        coordinator: `HOST:PORT` of process 0, which listens on that address alone.
        processes: How many take part.
        process: This one's number, from 0.
    """
    address = re.fullmatch(r"\S+:([0-9]{1,5})", coordinator or "")
    if not address or not 0 < int(address[1]) < 2**16:
        raise InputError(
            f"The coordinator is {coordinator!r}. Give the address of process 0 and a free port "
            "there, as in 127.0.0.1:7700."
        )
    if processes is None or process is None or not 0 <= process < processes:
        raise InputError(
            f"There is no process {process} of {processes}. Give the number of processes, and "
            "give each its own number from 0."
        )
    # Gloo reports its connections on standard output, where they would spoil a JSON result.
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", 1, sys.stdout.encoding, sys.stdout.errors)
    os.dup2(2, 1)
    place, rank = _claim_place(coordinator or "")
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )
    # All have claimed theirs by now. Each would otherwise take most of the memory of every device.
    if rank or _is_claimed(place, 1):
        for setting in "jax_cuda_visible_devices", "jax_rocm_visible_devices":
            if jax.config.values[setting] == "all":
                jax.config.update(setting, str(rank))


def _claim_place(coordinator: str) -> tuple[Path, int]:
    """A name for this run's processes that see the same devices, and this one's rank among them.

    They count themselves by file locks, as JAX can exchange nothing before it starts a backend.
    """
    given = (os.environ.get(f"{maker}_VISIBLE_DEVICES", "all") for maker in ("CUDA", "HIP", "ROCR"))
    name = hashlib.sha256(" ".join([coordinator, socket.gethostname(), *given]).encode())
    folder = platformdirs.user_cache_path("jsdectrl", appauthor=False, ensure_exists=True)
    place = folder / f"devices-{name.hexdigest()[:16]}"
    return place, next(rank for rank in count() if not _is_claimed(place, rank, _CLAIMS))


def _is_claimed(place: Path, rank: int, keep: list[BaseFileLock] | None = None) -> bool:
    """Whether another holds the rank. If not, and given `keep`, this process now does."""
    lock = FileLock(f"{place}-{rank}.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return True
    if keep is None:
        lock.release()
    else:
        keep.append(lock)
    return False


def gather(text: str) -> list[str]:
    """Every process's text, in their order. All must call it together."""
    if jax.process_count() == 1:
        return [text]
    data = np.frombuffer(text.encode(), np.uint8)
    lengths = multihost_utils.process_allgather(np.int32(len(data)))
    # Few sizes, since each one compiles.
    room = 2 ** int(max(lengths.max(), 4096)).bit_length()
    rows = multihost_utils.process_allgather(np.pad(data, (0, room - len(data))))
    return [row[:length].tobytes().decode() for row, length in zip(rows, lengths, strict=True)]
