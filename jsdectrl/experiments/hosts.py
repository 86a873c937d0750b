"""Several processes, on one host or many, that share a sweep."""

import os
import re
import socket
import sys
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jsdectrl.errors import InputError

_WAIT_MILLISECONDS = 300_000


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
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
    )
    own = own_device(_places(processes, process), process)
    for setting in "jax_cuda_visible_devices", "jax_rocm_visible_devices":
        if own is not None and jax.config.values[setting] == "all":
            jax.config.update(setting, str(own))


def own_device(places: Sequence[str], process: int) -> int | None:
    """Its rank among the processes that see the same devices, or None if it has them to itself.

    Each would otherwise claim most of the memory of every one.
    """
    rivals = [other for other, place in enumerate(places) if place == places[process]]
    return rivals.index(process) if len(rivals) > 1 else None


def _places(processes: int, process: int) -> list[str]:
    """Each process's host and the devices that it was given."""
    # JAX's public ways to exchange values start the backend, which is too late.
    from jax._src.distributed import global_state

    store: Any = global_state.client
    given = (os.environ.get(f"{maker}_VISIBLE_DEVICES", "all") for maker in ("CUDA", "HIP", "ROCR"))
    store.key_value_set(f"jsdectrl/place/{process}", " ".join([socket.gethostname(), *given]))
    keys = (f"jsdectrl/place/{other}" for other in range(processes))
    return [store.blocking_key_value_get(key, _WAIT_MILLISECONDS) for key in keys]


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
