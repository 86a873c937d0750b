"""Settings of the whole process, which the command makes and the library never does."""

import gc
import os
import signal
import socket
import sys
import threading
import time
from importlib.metadata import version

_GRACE_SECONDS, _SWITCH_SECONDS = 1.0, 5e-4
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def tune(command: str) -> None:
    """Set what must be set before NumPy and JAX are imported. The user's own settings stay."""
    # The fits' products are too small for BLAS's threads, which then spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing makes many objects and little garbage.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # A thread that returns from NumPy waits this long for the lock.
    sys.setswitchinterval(_SWITCH_SECONDS)
    if command in ("guide", "act") and version("jaxlib").startswith("0.10."):
        # Its older code generator compiles in half the time. Later releases refuse the flag.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def stop_promptly_on_interrupt(status: int) -> None:
    """Exit soon after Ctrl-C even inside compiled code, where Python cannot raise."""
    listener, caller = socket.socketpair()
    caller.setblocking(False)
    signal.set_wakeup_fd(caller.detach())

    def watch() -> None:
        while listener.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(_GRACE_SECONDS)
        show_cursor = b"\x1b[?25h\n" if sys.stderr.isatty() else b""
        os.write(2, show_cursor + b"Stopped.\n")
        os._exit(status)

    threading.Thread(target=watch, daemon=True).start()
