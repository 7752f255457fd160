"""Warm timings, peak memory, and the steps that a function takes."""

import collections
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import tensorflow as tf
from tensorflow.python.framework import op_callbacks

#: Operations whose results are no new numbers.
NO_ARITHMETIC = {
    "Identity",
    "IdentityN",
    "Reshape",
    "EnsureShape",
    "StridedSlice",
    "Unpack",
    "_EagerConst",
}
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


def peak_memory(function: Callable[..., Any], *inputs: Any) -> float:
    """The bytes that TensorFlow allocates for a warm call, at its peak."""
    # The process's size would not show it, since the allocator keeps what earlier calls freed.
    try:
        tf.config.experimental.reset_memory_stats(device())
    except ValueError as error:
        raise RuntimeError(
            f"TensorFlow's allocator on {device()} does not count its memory. "
            "Set TF_CPU_ALLOCATOR_USE_BFC=true for one that does."
        ) from error
    before = tf.config.experimental.get_memory_info(device())["current"]
    once(function, *inputs)
    return tf.config.experimental.get_memory_info(device())["peak"] - before


def _resident_after(function: Callable[[], Any]) -> float:
    function()
    # Unlike getrusage's peak, this one is not inherited from the parent.
    status = Path("/proc/self/status").read_text()
    return 1024.0 * int(status.split("VmHWM:")[1].split()[0])


def process_memory(function: Callable[[], Any]) -> float:
    """The peak resident bytes of a new process that runs ``function``, on Linux."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_resident_after, function).result()


def counts(function: Callable[..., Any], *inputs: Any) -> tuple[int, float]:
    """A call's passes through all loops, and the share of its real numbers that are doubles.

    It runs operation by operation, but takes the branches that a compiled call takes.
    """
    passes, while_loop, numbers = 0, tf.while_loop, collections.Counter[int]()

    def counting(cond: Any, body: Any, *args: Any, **kwargs: Any) -> Any:
        def counted(*state: Any) -> Any:
            nonlocal passes
            passes += 1
            return body(*state)

        return while_loop(cond, counted, *args, **kwargs)

    def count_results(kind: str, *details: Any, **_: Any) -> None:
        for x in details[2] if kind not in NO_ARITHMETIC else ():
            if x.dtype.is_floating or x.dtype.is_complex:
                numbers[x.dtype.real_dtype.size] += x.shape.num_elements() * (
                    1 + x.dtype.is_complex
                )

    tf.config.run_functions_eagerly(True)
    op_callbacks.add_op_callback(count_results)
    try:
        with mock.patch.multiple(tf, while_loop=counting, executing_eagerly=lambda: False):
            function(*inputs)
    finally:
        op_callbacks.remove_op_callback(count_results)
        tf.config.run_functions_eagerly(False)
    return passes, numbers[8] / numbers.total()
