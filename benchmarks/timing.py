"""Warm timings, peak memory, and the steps that a function takes."""

import ctypes
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import tensorflow as tf

MODES: dict[str, Callable[[Any], Any]] = {
    "eager": lambda function: function,
    "graph": tf.function,
    "XLA": lambda function: tf.function(function, jit_compile=True),
}


def once(function: Callable[..., Any], *inputs: Any) -> float:
    """Seconds for one call, to its end on the device."""
    start = time.perf_counter()
    function(*inputs)
    tf.test.experimental.sync_devices()
    return time.perf_counter() - start


def warm(function: Callable[..., Any], *inputs: Any, repeats: int = 5) -> float:
    """The least time of the calls after the first: other load only ever adds."""
    once(function, *inputs)
    return min(once(function, *inputs) for _ in range(repeats))


def in_turns(calls: list[Callable[[], Any]], repeats: int = 5) -> list[float]:
    """The warm time of each call. They take turns, so that a change in load meets all alike."""
    times = [[once(call) for call in calls] for _ in range(1 + repeats)]
    return [min(own[1:]) for own in zip(*times, strict=True)]


def fastest(function: Callable[..., Any], *inputs: Any) -> tuple[float, str]:
    """The warm time in the best mode, and that mode."""
    return min((warm(wrap(function), *inputs, repeats=3), mode) for mode, wrap in MODES.items())


def device() -> str:
    """Where TensorFlow computes."""
    return "GPU:0" if tf.config.list_logical_devices("GPU") else "CPU:0"


def _peak_resident() -> float:
    # Unlike getrusage's peak, this one can be reset, and is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.split("VmHWM:")[1].split()[0])


def peak_memory(function: Callable[..., Any], *inputs: Any) -> float:
    """The bytes that a warm call adds at its peak: on the GPU, or else to a process on Linux."""
    if device() == "GPU:0":
        before = tf.config.experimental.get_memory_info(device())["current"]
        tf.config.experimental.reset_memory_stats(device())
        once(function, *inputs)
        return tf.config.experimental.get_memory_info(device())["peak"] - before
    # Memory that malloc kept from earlier calls would go uncounted.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _peak_resident()
    once(function, *inputs)
    return _peak_resident() - before


def _resident_after(function: Callable[[], Any]) -> float:
    function()
    return _peak_resident()


def process_memory(function: Callable[[], Any]) -> float:
    """The peak resident bytes of a new process that runs ``function``, on Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_resident_after, function).result()


def loop_passes(function: Callable[..., Any], *inputs: Any) -> int:
    """The passes through all loops, inner and outer, that a call makes one after the other."""
    passes, while_loop = 0, tf.while_loop

    def counting(cond: Any, body: Any, *args: Any, **kwargs: Any) -> Any:
        def counted(*state: Any) -> Any:
            nonlocal passes
            passes += 1
            return body(*state)

        return while_loop(cond, counted, *args, **kwargs)

    tf.config.run_functions_eagerly(True)
    try:
        with mock.patch.object(tf, "while_loop", counting):
            function(*inputs)
    finally:
        tf.config.run_functions_eagerly(False)
    return passes
