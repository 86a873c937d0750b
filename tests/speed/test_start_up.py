"""What the commands do not import, start or compile twice."""

import os
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import numpy as np

import jsdectrl as jc
from jsdectrl.cli import cache
from jsdectrl.numerics.threads import in_threads, workers
from tests.saved_examples import FOLDER


def python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_inspect_fit_forecast_and_act_start_no_backend(tmp_path):
    controller = jc.load(FOLDER / "auto_controller.jsd")[1]
    jc.save(tmp_path / "controller.jsd", controller)
    time = controller.fitted.clock.label(controller.now)
    (tmp_path / "new.csv").write_text(f"user,time\n{controller.fitted.ids[0]},{time}\n")
    lines = [
        ["act", str(tmp_path), str(tmp_path / "new.csv"), "--remember"],
        ["inspect", "example"],
        ["fit", "example-forum", "-o", str(tmp_path / "fit.jsd")],
        ["forecast", str(tmp_path / "fit.jsd"), "--no-backtest"],
    ]
    script = f"""
import sys
from jsdectrl.cli.main import run
for line in {lines}:
    assert run(line) == 0
    assert not {{"diffrax", "optax", "matplotlib"}} & set(sys.modules)
"""
    python(script, JAX_PLATFORMS="none")


def test_the_cache_keeps_its_newest_entries_within_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    (folder := tmp_path / "compiled").mkdir()
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "notes"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1e9 - age,) * 2)
    cache.keep_compiled_code()
    assert sorted(path.name for path in folder.iterdir()) == ["a-cache", "c-cache", "notes"]


def test_a_damaged_entry_of_the_cache_is_replaced_in_silence(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    script = """
from jsdectrl.cli import cache, main
cache.keep_compiled_code()
import jax, numpy
main.app.command("sine")(lambda: print(jax.jit(jax.numpy.sin)(numpy.float32(0))))
assert main.run(["sine"]) == 0
"""
    python(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    (entry,) = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    done = python(script, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert (done.stdout, done.stderr) == ("0.0\n", "") and entry.stat().st_size > 20


def test_threads_keep_the_settings_of_jax_and_stop_with_their_block(float64):
    def settings(_):
        return jax.default_device.value, jax.default_matmul_precision.value

    with jax.default_device(device := jax.devices()[-1]), jax.default_matmul_precision("highest"):
        assert in_threads(settings, range(3)) == [(device, "highest")] * 3
    assert in_threads(lambda _: jnp.result_type(float), range(3)) == [np.float64] * 3
    started = threading.Event()

    def endless(progress):
        started.set()
        while True:
            progress()

    with workers() as pool:
        future = pool.submit(endless, pool.checkpoint)
        started.wait()
    assert isinstance(future.exception(), CancelledError)
