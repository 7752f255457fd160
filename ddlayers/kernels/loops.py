"""Loops whose compile time does not grow with their length."""

from collections.abc import Callable
from typing import Any, TypeVar

import tensorflow as tf

from .numerics import swap_axes

State = TypeVar("State")
Results = TypeVar("Results", bound=tuple)


def _loop(
    body: Callable[[tf.Tensor, Any], Any],
    state: Any,
    count: int,
    is_due: Callable[[tf.Tensor, Any], tf.Tensor] | None = None,
) -> Any:
    def goes_on(index: tf.Tensor, carried: Any) -> tf.Tensor:
        return index < count if is_due is None else (index < count) & is_due(index, carried)

    def counted(index: tf.Tensor, carried: Any) -> tuple[tf.Tensor, Any]:
        return index + 1, body(index, carried)

    # XLA differentiates a loop only when it knows a bound on the trip count.
    _, state = tf.while_loop(
        goes_on, counted, (tf.constant(0), state), maximum_iterations=count, parallel_iterations=1
    )
    return state


def _shaped_like(new: State, old: State) -> State:
    if tf.executing_eagerly():
        return new
    return tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), new, old)


def repeat(
    step: Callable[[tf.Tensor, State], State],
    state: State,
    count: int,
    is_due: Callable[[tf.Tensor, State], tf.Tensor] | None = None,
) -> State:
    """Apply ``step(index, state)`` ``count`` times, or only while ``is_due(index, state)``."""
    if count == 0:
        return state
    if count == 1 and is_due is None:
        return _shaped_like(step(tf.constant(0), state), state)
    return _loop(lambda index, old: _shaped_like(step(index, old), old), state, count, is_due)


def when(is_due: tf.Tensor, step: Callable[[State], State], state: State) -> State:
    """``step(state)`` or ``state``. XLA could not differentiate a ``tf.cond`` that holds loops.

    Only work on those parts of the state that ``step`` changes is spared: XLA hoists the rest.
    """
    return repeat(lambda _, old: step(old), state, 1, lambda *_: is_due)


def _stored(results: Any, like: Any) -> list[tf.Tensor]:
    """The tensors of ``results`` for which ``like`` has one too."""
    if not isinstance(like, tuple):
        return [results]
    return [x for index, part in enumerate(like) for x in _stored(results[index], part)]


def scan_symbols(
    step: Callable[[tf.Tensor, State], tuple[State, Results]],
    state: State,
    count: int,
    like: Results,
) -> tuple[State, Results]:
    """The symbol loop: ``step(index, state)`` returns the next state and that symbol's results.

    The results are nested tuples of tensors, whose shapes and dtypes ``like`` gives. They come back
    stacked on axis 1, after the batch. A field that is ``()`` in ``like`` is not stored.
    """

    def body(index: tf.Tensor, carried: Any) -> Any:
        old, arrays = carried
        new, results = step(index, old)
        kept = _stored(results, like)
        return _shaped_like(new, old), [
            a.write(index, x) for a, x in zip(arrays, kept, strict=True)
        ]

    def stack(array: tf.TensorArray, x: tf.Tensor) -> tf.Tensor:
        return swap_axes(tf.ensure_shape(array.stack(), [count, *x.shape]), 0, 1)

    flat = tf.nest.flatten(like)
    arrays = [tf.TensorArray(x.dtype, count, element_shape=x.shape) for x in flat]
    state, arrays = _loop(body, (state, arrays), count)
    return state, tf.nest.pack_sequence_as(like, list(map(stack, arrays, flat)))
