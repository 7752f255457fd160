"""Channel models in which each transmitter has its own place in a base station's sector.

Like Sionna's, they give ``(a, tau)`` for one transmitter in each example.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, UMa

from ..kernels.streams import into_batch

SECTOR = 2 * np.pi / 3
GOLDEN_SECTION = (5**0.5 - 1) / 2


def bearing(index: int) -> float:
    """In radians from the boresight: 0, -46, 28 and -18 degrees, and on, never the same twice."""
    return SECTOR * ((0.5 + index * GOLDEN_SECTION) % 1 - 0.5)


class InTurn:
    """The examples take these ``models`` in turn."""

    def __init__(self, models: Sequence[CDL]) -> None:
        self._models, self.delays = models, models[0].delays

    def __call__(self, batch_size: int, num_steps: int, rate: float) -> tuple[tf.Tensor, ...]:
        draws = (model(batch_size // len(self._models), num_steps, rate) for model in self._models)
        return tuple(into_batch(tf.stack(parts, 1)) for parts in zip(*draws, strict=True))


class UrbanMacro:
    """Drops a new outdoor user for each example. ``make`` gives Sionna's model."""

    def __init__(self, make: Callable[[], UMa], speed: float, precision: str) -> None:
        self._make, self._models = make, dict[int, UMa]()
        self._drop: dict[str, Any] = {"indoor_probability": 0.0, "precision": precision}
        self._drop |= {"min_ut_velocity": speed, "max_ut_velocity": speed}

    def __call__(self, batch_size: int, num_steps: int, rate: float) -> tuple[tf.Tensor, ...]:
        # Sionna's model keeps the batch size of its first topology.
        if batch_size not in self._models:
            self._models[batch_size] = self._make()
        model = self._models[batch_size]
        model.set_topology(*gen_single_sector_topology(batch_size, 1, "uma", **self._drop))
        return tuple(model(batch_size, num_steps, rate))
