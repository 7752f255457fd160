"""The trainable part of one turbo iteration."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..estimation.spectrum_prior import DELAY_KNOTS, DOPPLER_KNOTS
from ..pusch.tuning import WEIGHT_SIZES
from .base.layer import Layer, register


@register
class TurboIteration(Layer):
    """The weights of one iteration of a :class:`PUSCHReceiver`, which runs it.

    Each of an iteration's three rounds detects all symbols and fits the channel to them. The
    iteration then detects once more, and decodes. Every weight starts at zero, where the iteration
    is the default one. None depends on the grant or on the antennas, so receivers can share these
    layers.

    Parameters
    ----------
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Attributes
    ----------
    damping, noise_scale : [4]
        For each round's detection and the last one, the logarithm of a factor: on the odds of EP's
        damping, and on the noise that the detector assumes.
    admission, step_size : [3]
        Likewise for each fit: on the channel error up to which a symbol's decisions are admitted,
        and on the channel's step.
    delay_prior, doppler_prior : [33]
        The logarithm of a power delay profile at :attr:`delays`, and of a Doppler spectrum at
        :attr:`dopplers`. They multiply those that each slot learns. The first iteration's also act
        on the estimate from the DMRS.
    prior_share : [2]
        For the delay and for the Doppler: the slot's own spectrum has the exponent 1 less this.
    feedback_scale, llr_scale : [1]
        The logarithm of a factor on the LLRs that come from the decoder, and on the detector's.
    """

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        for name, size in WEIGHT_SIZES.items():
            setattr(self, name, self.add_weight(shape=(size,), initializer="zeros", name=name))

    @property
    def delays(self) -> np.ndarray:
        """Those of ``delay_prior``, in units of one over the subcarrier spacing."""
        return DELAY_KNOTS.copy()

    @property
    def dopplers(self) -> np.ndarray:
        """Those of ``doppler_prior``, in subcarrier spacings."""
        return DOPPLER_KNOTS.copy()

    def __call__(self, *_: Any, **__: Any) -> Any:
        # XLA would compile each call anew, so the receiver runs all iterations in one loop.
        raise TypeError(
            "A TurboIteration is run by its receiver, and cannot be called alone. Pass it to "
            "PUSCHReceiver(transmitter, iterations=[...])."
        )

    def load_own_variables(self, store: Any) -> None:
        # A receiver that 0.2 stored has no weights, and is the untrained one.
        if len(store.keys()):
            return super().load_own_variables(store)
        for weight in self.weights:
            weight.assign(tf.zeros_like(weight))


def stacked_weights(iterations: tuple[TurboIteration, ...], dtype: tf.DType) -> tf.Tensor:
    """``[1, iteration, value]``, as ``Tuning.of`` takes them."""
    rows = [tf.concat([getattr(own, name) for name in WEIGHT_SIZES], 0) for own in iterations]
    # A tape watches frozen weights too, and would go back through the whole receiver for them.
    rows = [
        row if own.trainable else tf.stop_gradient(row)
        for own, row in zip(iterations, rows, strict=True)
    ]
    return tf.stack([tf.cast(row, dtype) for row in rows])[None]
