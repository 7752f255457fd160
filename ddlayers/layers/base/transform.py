"""What the delay-Doppler transform and its inverse share."""

from typing import Any

import tensorflow as tf

from ... import checks
from ...checks import arguments, inputs
from .layer import Layer


class Transform(Layer):
    """Between a symbol's subcarriers and its delay-Doppler grid."""

    def __init__(
        self, num_blocks: int = 4, *, l_min: int = 0, precision: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(precision, **kwargs)
        self.num_blocks = checks.integer("num_blocks", num_blocks, 1, arguments.MAX_BLOCKS)
        self.l_min = arguments.first_lag(l_min)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self._run(x)

    @staticmethod
    def _last_axes(x: Any, names: list[str]) -> list[int]:
        inputs.require_complex("x", x)
        shape = inputs.static_shape("x", x)
        if len(shape) < len(names) or not all(shape[-len(names) :]):
            raise ValueError(
                f"x has shape {shape}. Pass [..., {', '.join(names)}], with known sizes there."
            )
        return shape[-len(names) :]
