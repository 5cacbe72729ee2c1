"""Threads, forks, interrupts and read-only installs."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import mdr_bench as mb
from mdr_bench.kernels import jit, threads


def replicate(model, estimated=False):
    inputs = vars(
        mb.Simulator(n_actions=300, direct_effect=0.2).sample(20_000 if model == "ridge" else 500)
    )
    inputs |= {"behavior": None} if estimated else {}
    result = mb.evaluate(**inputs, model=model, estimators=["dr", "mdr", "auto"])
    return [(each.value, each.stderr) for each in result.values()]


@pytest.mark.parametrize(
    ("model", "estimated"), [("ridge", False), ("forest", False), ("boosting", True)]
)
def test_the_same_bits_on_any_number_of_threads(model, estimated):
    previous = mb.set_threads(1)
    try:
        alone = replicate(model, estimated)
        mb.set_threads(3)
        assert replicate(model, estimated) == alone
    finally:
        mb.set_threads(previous)


def test_calls_from_several_threads():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(replicate, ["forest"] * 3)) == [replicate("forest")] * 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_calls_from_a_forked_worker():
    expected = replicate("boosting")
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(replicate, ["boosting"]).get(120) == expected


def test_calls_from_a_spawned_worker():
    world = mb.Simulator(n_actions=50)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        sample = pool.apply_async(world.sample, [300]).get(120)
    assert sample.log.action.tolist() == world.sample(300).log.action.tolist()


def test_the_cap_holds(monkeypatch):
    def seen():
        return len(
            set(threads.for_each(lambda _: time.sleep(0.02) or threading.get_ident(), range(12)))
        )

    monkeypatch.setenv("MDR_BENCH_THREADS", "3")
    assert seen() == 3
    monkeypatch.setattr(threads, "_cap", 1)
    assert seen() == 1
    with pytest.raises(ValueError, match="n_threads"):
        mb.set_threads(0)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("n_threads", [1, 2])
def test_ctrl_c_stops_a_call_that_would_take_an_hour(n_threads):
    script = f"""
import signal, numpy as np, mdr_bench as mb
signal.signal(signal.SIGINT, signal.default_int_handler)
mb.set_threads({n_threads})
mb.Softmax(np.ones((2, 1)), np.ones((2, 1))).sample(2)
policy = mb.Softmax(np.ones((10**6, 1)), np.ones((10**7, 1)))
print(flush=True)
policy.sample(10**6)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1) as process:
        try:
            process.stdout.readline()
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_kernels_compile_where_no_cache_can_be_written():
    # Numba finds no place to cache a function without a file, just as for a read-only install.
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert jit.kernel(namespace["double"])(21) == 42
