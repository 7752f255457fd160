"""Runs an eager batch in equal parts, which one compiled function serves.

XLA's CPU runtime shares the many small steps of a receiver poorly among cores, so each core takes
a part of its own. A data set's smaller last batch is padded to the parts of the one before it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from ...kernels.threads import pool_size

#: Examples in a part. Fewer spend their time between steps, and more outgrow a core's cache.
SMALLEST_PART, LARGEST_PART = 4, 16

Inputs = list[tf.Tensor | None]
#: For each input: whether it has the batch's axis, and its shape apart from that.
Layout = tuple[tuple[bool, tuple[int, ...]], ...]


def part_size(batch_size: int) -> int:
    """For an even number of parts. It ignores the cores, so that rounding does too."""
    if batch_size < 2 * SMALLEST_PART:
        return batch_size
    num_parts = 2 * -(-batch_size // (2 * LARGEST_PART))
    return -(-batch_size // num_parts)


class BatchParts:
    """Axis 0 is the batch in the first input and in every output; in other inputs, that or 1.

    Only a batch that directly follows a larger one takes over its parts. One that comes twice in a
    row is compiled for, since padding it for ever would cost more.
    """

    def __init__(self) -> None:
        #: Part sizes, each with its layout.
        self._compiled: set[tuple[int, Layout]] = set()
        #: The size of the last batch, that of its parts, and its layout.
        self._last: tuple[int, int, Layout] = (0, 0, ())

    def run(self, function: Callable[..., Any], inputs: Inputs, divides: bool) -> Any:
        """``function(*inputs)``, for eager tensors. Unless it ``divides``, a part is the batch."""
        batch_size = len(inputs[0])  # type: ignore[arg-type]
        layout = self._layout(inputs, batch_size)
        size = self._choose_size(batch_size, layout, divides)
        is_new = (size, layout) not in self._compiled
        self._compiled.add((size, layout))
        if size == batch_size:
            return function(*inputs)

        def run_part(start: int) -> Any:
            # The padding is real examples, since silence would take all turbo iterations.
            rows = np.arange(start, start + size) % batch_size
            pairs = zip(inputs, layout, strict=True)
            return function(*(tf.gather(x, rows) if batched else x for x, (batched, _) in pairs))

        starts = range(0, batch_size, size)
        # Threads would each trace a new function, and none of them knows the caller's tape.
        parts = [run_part(0)] if is_new or len(starts) == 1 else []
        with ThreadPoolExecutor(pool_size()) as pool:
            parts += pool.map(run_part, starts[len(parts) :])
        return tf.nest.map_structure(lambda *xs: tf.concat(xs, 0)[:batch_size], *parts)

    def _layout(self, inputs: Inputs, batch_size: int) -> Layout:
        shapes, last = [() if x is None else tuple(x.shape) for x in inputs], self._last[2]
        # In a batch of one, a shared input looks like a batched one.
        if shapes == [(batch_size,) * batched + shape for batched, shape in last]:
            return last
        return tuple((True, s[1:]) if s[:1] == (batch_size,) else (False, s) for s in shapes)

    def _choose_size(self, batch_size: int, layout: Layout, divides: bool) -> int:
        size = part_size(batch_size) if divides else batch_size
        (last_batch, last_size, last_layout), self._last = self._last, (0, 0, ())
        is_last_batch = 0 < batch_size < last_batch and layout == last_layout
        can_take_over = is_last_batch and (divides or batch_size <= last_size)
        if can_take_over and (size, layout) not in self._compiled:
            return last_size
        self._last = (batch_size, size, layout)
        return size
