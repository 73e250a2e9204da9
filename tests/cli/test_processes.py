"""Signals, and the cache under other devices and processors."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from support import EXAMPLES

from pccdsl import _cache

MODEL, DATA = EXAMPLES / "diagnostic.pcc", EXAMPLES / "diagnostic.csv"
FOUR_DEVICES = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("it never happened")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_workers_end_with_their_parent(tmp_path, name):
    # A test run under nohup would hand down an ignored SIGHUP.
    program = "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL); from pccdsl._cli import main; main()"
    arguments = ["fit", MODEL, DATA, "--vce", "bootstrap, reps(1000000)", "--jobs", "2", "--save", "fit.json"]
    number, children = getattr(signal, name), []
    with psutil.Popen([sys.executable, "-c", program, *arguments], cwd=tmp_path, stderr=subprocess.PIPE) as parent:
        try:
            # A worker that has a second thread is past its start. One child is multiprocessing's resource tracker.
            wait_until(lambda: sum(child.num_threads() > 1 for child in parent.children()) == 2)
            children = parent.children()
            parent.send_signal(number)
            wait_until(lambda: not any(map(is_running, [parent, *children])))
        finally:
            for process in filter(is_running, [parent, *children]):
                process.kill()
        if name != "SIGKILL":
            assert (parent.stderr.read().decode(), parent.wait()) == (f"error: ended by {name}\n", 128 + number)
    assert not list(tmp_path.iterdir())


def test_cached_code_runs_where_there_are_several_devices(tmp_path):
    def loglik():
        command = [sys.executable, "-m", "pccdsl", "fit", MODEL, DATA, "--json"]
        environment = os.environ | FOUR_DEVICES | {"PCCDSL_CACHE": str(tmp_path)}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert not done.stderr
        return json.loads(done.stdout)["loglik"], {each: each.stat().st_mtime_ns for each in tmp_path.iterdir()}

    first = loglik()
    assert first[0] == pytest.approx(-315.00463) and first[1]
    assert loglik() == first


def test_kernels_ignore_the_default_device():
    # Another CPU device stands in for the GPU that JAX would prefer.
    program = """import jax, numpy as np
from pccdsl._lower.xla import compile_for, double_precision_on_cpu
jax.config.update("jax_default_device", jax.devices()[2])
kernel = compile_for(lambda x: x + 1, jax.ShapeDtypeStruct((2,), np.float32), key=None, optimised=False)
print(kernel(np.ones(2, np.float32)).device.id, jax.numpy.ones(2).device.id)
with double_precision_on_cpu():
    print(jax.numpy.ones(2).device.id)"""
    done = subprocess.run([sys.executable, "-c", program], env=os.environ | FOUR_DEVICES, capture_output=True)
    assert done.stdout.split() == [b"0", b"2", b"0"], done.stderr


def test_code_for_another_processor_is_not_used(monkeypatch, tmp_path):
    def cached_under(features):
        monkeypatch.setattr("numpy.show_config", lambda mode: {"SIMD Extensions": {"found": [features]}})
        return _cache.remembered("key", lambda: features, str.encode, bytes.decode)

    monkeypatch.setenv("PCCDSL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(_cache, "_circumstances", _cache._circumstances.__wrapped__)
    assert [cached_under(each) for each in ("AVX512", "AVX2", "AVX512")] == ["AVX512", "AVX2", "AVX512"]
    assert len(list((tmp_path / "cache").iterdir())) == 2
