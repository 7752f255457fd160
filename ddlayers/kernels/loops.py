"""Loops whose compile time does not grow with their length."""

from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

State = TypeVar("State")


def _loop(body: Callable[[tf.Tensor, Any], Any], state: Any, count: int) -> Any:
    def counted(index: tf.Tensor, carried: Any) -> tuple[tf.Tensor, Any]:
        return index + 1, body(index, carried)

    # XLA differentiates a loop only when it knows the trip count.
    return tf.while_loop(
        lambda index, _: index < count,
        counted,
        (tf.constant(0), state),
        maximum_iterations=count,
        parallel_iterations=1,
    )[1]


def _shaped_like(new: State, old: State) -> State:
    return tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), new, old)


def repeat(step: Callable[[tf.Tensor, State], State], state: State, count: int) -> State:
    """Apply ``step(index, state)`` ``count`` times."""
    if count == 0:
        return state
    return _loop(lambda index, old: _shaped_like(step(index, old), old), state, count)


def scan_symbols(
    step: Callable[[tf.Tensor, State], tuple[State, dict[str, tf.Tensor]]],
    state: State,
    count: int,
    outputs: dict[str, tf.Tensor],
) -> tuple[State, dict[str, tf.Tensor]]:
    """The symbol loop: ``step(index, state)`` returns the next state and that symbol's results.

    ``outputs`` names the results to keep, each with a tensor of its shape and dtype. They come
    back stacked on axis 1, after the batch.
    """

    def body(index: tf.Tensor, carried: Any) -> Any:
        old, arrays = carried
        new, results = step(index, old)
        written = {name: array.write(index, results[name]) for name, array in arrays.items()}
        return _shaped_like(new, old), written

    arrays = {
        name: tf.TensorArray(like.dtype, count, element_shape=like.shape)
        for name, like in outputs.items()
    }
    state, arrays = _loop(body, (state, arrays), count)
    stacked = {}
    for name, like in outputs.items():
        by_step = tf.ensure_shape(arrays[name].stack(), [count, *like.shape])
        stacked[name] = tf.transpose(by_step, [1, 0, *range(2, by_step.shape.rank)])
    return state, stacked
