import os
from importlib.metadata import version
from pathlib import Path

# The workers already fill the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if version("jaxlib").startswith("0.10."):
    # Its older code generator compiles in 60% of the time. Later releases refuse the flag.
    # An empty XLA_FLAGS keeps the default, as `.ci/run` does for the numerical tests.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

# Compiling takes most of the suite's time, so workers, their children and later runs share it.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

import jax
import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # A file's tests share compiled code, so one worker takes them. The manual's share none.
    for item in items:
        if item.path.parent.name != "manual":
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))


@pytest.fixture(autouse=True, scope="module")
def _room_to_compile():
    # Each compiled program takes some of the 65,530 memory maps that Linux allows a process.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
