"""Lets a data set's smaller last batch use what was compiled for the batches before it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

Shapes = tuple[tuple[int, ...] | None, ...]


class LastBatchPadding:
    """The first input has the batch on axis 0, as has every output.

    Only a batch that directly follows a larger one is padded. One that comes twice in a row is
    compiled for, since padding it for ever would cost more.
    """

    def __init__(self) -> None:
        self._run_as_given: set[Shapes] = set()
        self._last: Shapes | None = None

    def run(self, function: Callable[..., Any], inputs: list[tf.Tensor | None]) -> Any:
        """``function(*inputs)``, for eager tensors."""
        shapes = tuple(None if x is None else tuple(x.shape) for x in inputs)
        last, self._last = self._last, None
        if shapes in self._run_as_given or last is None or not _is_shorter(shapes, last):
            self._run_as_given.add(shapes)
            self._last = shapes
            return function(*inputs)
        size = _batch_size(shapes)
        # Real examples, since silence would take a decoder all of its rounds.
        rows = np.arange(_batch_size(last)) % size
        padded = (
            x if new == old else tf.gather(x, rows)
            for x, new, old in zip(inputs, shapes, last, strict=True)
        )
        return tf.nest.map_structure(lambda x: x[:size], function(*padded))


def _batch_size(shapes: Shapes) -> int:
    return shapes[0][0] if shapes[0] else 0


def _is_shorter(new: Shapes, old: Shapes) -> bool:
    """Whether nothing has changed but the batch size, and that has fallen."""
    size, old_size = _batch_size(new), _batch_size(old)
    if len(new) != len(old) or not 0 < size < old_size:
        return False
    return all(
        a == b or (a and b and (a[0], b[0], a[1:]) == (size, old_size, b[1:]))
        for a, b in zip(new, old, strict=True)
    )
