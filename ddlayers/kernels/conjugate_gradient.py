"""Preconditioned conjugate gradients, one independent system a row."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .loops import repeat
from .numerics import inner, ratio, scale
from .streams import for_each_stream, sum_streams

Product = Callable[[tf.Tensor], tf.Tensor]


def conjugate_gradient(
    stages: Sequence[tuple[Product, int]],
    start: tf.Tensor,
    residual: tf.Tensor,
    precondition: Product = tf.identity,
    num_streams: int = 1,
    enough: tf.Tensor | None = None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Improve ``start`` towards the solution of ``matrix(x) = b``, along the last axis.

    Each stage is a matrix and its number of steps. A later matrix need only be near the first,
    since it acts on no more than the error that is left. ``residual`` is ``b - matrix(start)``. An
    example's streams are one system. Returns the solution and its residual.

    A system stops early once its residual, times the preconditioned one, has fallen to ``enough``.
    Its steps fade from twice that, so that the solution is continuous. The residual is then that
    of the full steps, not the solution's.
    """

    def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
        return for_each_stream(sum_streams(inner(a, b), num_streams), num_streams)[..., None]

    direction = precondition(residual)
    size = dot(residual, direction)
    # Past rounding error both divisions are 0/0, so a converged row stands still.
    converged = tf.stop_gradient(size) * np.finfo(size.dtype.as_numpy_dtype).eps ** 2 + 1e-30

    def step(matrix: Product, _: tf.Tensor, state: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
        x, residual, direction, size, share = state
        image = matrix(direction)
        curvature = dot(direction, image)
        length = ratio(size, tf.where(size <= converged, tf.zeros_like(size), curvature))
        residual -= scale(length, image)
        preconditioned = precondition(residual)
        new_size = dot(residual, preconditioned)
        new_direction = preconditioned + scale(ratio(new_size, size, converged), direction)
        x += scale(share * length, direction)
        return x, residual, new_direction, new_size, share * fading(new_size)

    def fading(size: tf.Tensor) -> tf.Tensor:
        if enough is None:
            return tf.ones_like(size)
        return tf.clip_by_value(ratio(size, enough) - 1, 0, 1)

    state: tuple[tf.Tensor, ...] = (start, residual, direction, size, fading(size))
    is_due = None if enough is None else lambda _, last: tf.reduce_any(last[-1] > 0)
    for matrix, num_steps in stages:
        state = repeat(functools.partial(step, matrix), state, num_steps, is_due)
    return state[0], state[1]
