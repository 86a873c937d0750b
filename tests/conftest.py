import os
from importlib.metadata import version
from pathlib import Path

# The workers already fill the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if version("jaxlib").startswith("0.10."):
    # Its older code generator compiles in 60% of the time. Later releases refuse the flag.
    # An empty XLA_FLAGS keeps the default, as `.ci/run` does for the numerical tests.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import pytest


def pytest_configure(config):
    # Compiling takes most of the suite's time, so workers and later runs share what is compiled.
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".jax_cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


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
