"""Iterates only on those examples of a batch that have not finished.

Shapes stay fixed, as XLA needs: each pass gathers a group of the unfinished examples that have
had the fewest iterations. An example's result does not depend on the others in its batch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

from ..kernels.loops import repeat
from ..kernels.numerics import where_example

State = TypeVar("State")


def _size(x: tf.Tensor) -> Any:
    return tf.shape(x)[0] if x.shape[0] is None else x.shape[0]


def repeat_unfinished(
    step: Callable[[tf.Tensor, Any, State], State],
    fixed: Any,
    state: State,
    count: int,
    is_finished: Callable[[State], tf.Tensor],
    num_groups: int | None,
) -> State:
    """Apply ``step(index, fixed, state)`` to each example until it ``is_finished``, or ``count``.

    Both nests hold tensors with an example's rows together on axis 0. ``is_finished`` gives
    ``[batch]``. A group is one of ``num_groups`` equal parts of the batch. ``None`` is for an
    eager call, whose shapes may change: its one group holds just the examples that are due.
    """
    none_done = tf.zeros_like(is_finished(state), tf.int32)
    batch_size = _size(none_done)

    def iterations_left(carried: tuple[State, tf.Tensor]) -> tf.Tensor:
        return tf.where(is_finished(carried[0]), 0, count - carried[1])

    def work_on_group(_: tf.Tensor, carried: tuple[State, tf.Tensor]) -> tuple[State, tf.Tensor]:
        left = iterations_left(carried)
        if num_groups is None:
            group_size = int(tf.math.count_nonzero(left))
        else:
            group_size = (batch_size + num_groups - 1) // num_groups
        left, chosen = tf.math.top_k(left, group_size)

        def rows(x: tf.Tensor) -> tf.Tensor:
            each = _size(x) // batch_size
            return tf.reshape(each * chosen[:, None] + tf.range(each), [-1])

        def take(x: tf.Tensor | None) -> tf.Tensor:
            return None if x is None else tf.gather(x, rows(x))

        def put(x: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
            # Other examples fill up an iteration's last group, and must stay as they are.
            is_due = tf.broadcast_to(left[:, None] == left[0], [group_size, _size(x) // batch_size])
            new = where_example(tf.reshape(is_due, [-1]), new, take(x))
            return tf.tensor_scatter_nd_update(x, rows(x)[:, None], new)

        given, (old, done) = tf.nest.map_structure(take, (fixed, carried))
        return tf.nest.map_structure(put, carried, (step(count - left[0], given, old), done + 1))

    def is_due(_: tf.Tensor, carried: tuple[State, tf.Tensor]) -> tf.Tensor:
        return tf.reduce_any(iterations_left(carried) > 0)

    return repeat(work_on_group, (state, none_done), count * (num_groups or 1), is_due)[0]
