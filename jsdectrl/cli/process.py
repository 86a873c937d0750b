"""Settings of the whole process, which the command makes and the library never does."""

import os
import signal
import socket
import sys
import tempfile
import threading
import time

import platformdirs

_GRACE_SECONDS = 1.0


def keep_compiled_code() -> None:
    """Point JAX, before it is imported, at a cache that outlives the process."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = platformdirs.user_cache_path("jsdectrl", appauthor=False) / "compiled"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    # JAX's own threshold of a second would leave out the many small programs, which add up.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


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
