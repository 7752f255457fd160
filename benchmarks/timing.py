"""Warm timings, peak memory, and the FFTs that a function runs."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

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


def fastest(function: Callable[..., Any], *inputs: Any) -> tuple[float, str]:
    """The warm time in the best mode, and that mode."""
    return min((warm(wrap(function), *inputs, repeats=3), mode) for mode, wrap in MODES.items())


def device() -> str:
    """Where TensorFlow computes."""
    return "GPU:0" if tf.config.list_logical_devices("GPU") else "CPU:0"


def peak_memory(function: Callable[..., Any], *inputs: Any) -> float:
    """The bytes that a call takes from TensorFlow's allocator at its peak."""
    before = tf.config.experimental.get_memory_info(device())["current"]
    tf.config.experimental.reset_memory_stats(device())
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


def _count_ffts(graph: Any, repeats: int, counts: Counter[tuple[int, int]]) -> None:
    for op in graph.get_operations():
        if op.type in ("FFT", "IFFT"):
            shape = op.inputs[0].shape
            counts[shape[:-1].num_elements(), shape[-1]] += repeats
        elif op.type in ("While", "StatelessWhile"):
            body = graph._get_function(op.get_attr("body").name).graph
            _count_ffts(body, repeats * int(tf.get_static_value(op.inputs[1])), counts)


def fft_time(function: Callable[..., Any], *inputs: Any) -> float:
    """The seconds that the FFTs of a call take when nothing else runs."""
    counts: Counter[tuple[int, int]] = Counter()
    _count_ffts(tf.function(function).get_concrete_function(*inputs).graph, 1, counts)
    total = 0.0
    for shape, count in counts.items():
        pairs = min(count, 50)

        def back_and_forth(x: tf.Tensor, pairs: int = pairs) -> tf.Tensor:
            for _ in tf.range(pairs):
                x = tf.signal.ifft(tf.signal.fft(x))
            return x

        seconds = warm(MODES["XLA"](back_and_forth), tf.ones(shape, tf.complex64), repeats=40)
        total += count * seconds / (2 * pairs)
    return total
