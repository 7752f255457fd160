"""A grid's pilots as they were when a layer was made.

Sionna's blocks read the pilots on every call, so they can be trained or replaced. Our receivers
derive tables from them once, and must refuse what they cannot follow.
"""

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import private_names


class PilotSnapshot:
    """``mask`` and ``values`` are those of Sionna's ``PilotPattern``, as arrays."""

    def __init__(self, rg: ResourceGrid) -> None:
        self._rg, self._sources = rg, self._sources_of(rg)
        with tf.init_scope():
            self.mask = np.asarray(rg.pilot_pattern.mask) != 0
            self.values = np.asarray(rg.pilot_pattern.pilots)

    @staticmethod
    def _sources_of(rg: ResourceGrid) -> tuple[object, ...]:
        pattern = rg.pilot_pattern
        return private_names.read(pattern, "pilots"), pattern.mask, pattern.normalize

    def require_constant(self) -> None:
        """A variable could change under a compiled function, where nothing can be raised."""
        pilots = self._sources[0]
        if not isinstance(pilots, tf.Tensor) or tf.is_symbolic_tensor(pilots):
            raise ValueError(
                f"rg.pilot_pattern.pilots is a {type(pilots).__name__}, but this layer derives its "
                "tables from the pilots once, and cannot follow variable or trained ones. Set "
                "them to a constant, such as tf.constant(pilots.numpy()), and then make the layer."
            )

    def require_unchanged(self, values_matter: bool = True) -> None:
        """Raises if the grid now has other pilots."""
        now = self._sources_of(self._rg)
        # Tensors are immutable, so the same ones need no comparing.
        if all(a is b for a, b in zip(now, self._sources, strict=True)):
            return
        is_same = not any(map(tf.is_symbolic_tensor, now))
        if is_same:
            other = PilotSnapshot(self._rg)
            is_same = np.array_equal(other.mask, self.mask)
            if values_matter:
                other.require_constant()
                is_same = is_same and np.array_equal(other.values, self.values)
        if not is_same:
            raise ValueError(
                "rg.pilot_pattern has changed since this layer was made, and the layer holds the "
                "old pilots. Make a new layer, or put the old pilots back."
            )
