"""The pilots that were sent, and what their values let a receiver observe within a symbol."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.bases import legendre_basis
from ..kernels.fft import fft, ifft
from ..kernels.numerics import abs2, inner, ratio, scale, transform_rows
from .response_basis import ResponseBasis

#: The share of a first-order signal that order 0 may explain, beyond its share with random pilots.
MOST_AMBIGUITY = 0.15


class PilotValues(NamedTuple):
    """Each is ``[batch or 1, pilot symbol, stream, ...]``."""

    #: With the subcarriers on the last axis.
    values: tf.Tensor
    #: 1 where the pilots identify the first-order Legendre coefficient, and else 0. Constant pilots
    #: are one pulse in time, and a chirp observes each subcarrier at one instant, so neither does.
    #: A first-order coefficient can also be confused with another stream's channel.
    resolves_first_order: tf.Tensor
    #: The share of a first-order signal that a block-fading fit leaves in the residual.
    first_order_share: tf.Tensor

    @classmethod
    def of(cls, values: tf.Tensor, basis: ResponseBasis) -> "PilotValues":
        """Tests each stream's pilots with a path in the middle of the lags."""
        functions, (count, size) = basis.complex_functions(), values.shape[2:]
        path = tf.constant(basis.paths[basis.num_taps - 1] @ functions, values.dtype)
        first_order = tf.constant(legendre_basis(size, 2)[1], values.dtype.real_dtype)
        functions = tf.constant(functions, values.dtype)

        def first_order_signal(x: tf.Tensor) -> tf.Tensor:
            return fft(scale(first_order, ifft(x)))

        def explained(signal: tf.Tensor) -> tf.Tensor:
            """``[..., stream, stream whose channel explains it]``."""
            matched = signal[:, :, :, None] * tf.math.conj(values[:, :, None])
            energy = tf.reduce_sum(abs2(transform_rows(matched, functions, adjoint=True)), -1)
            return ratio(energy, inner(values, values)[:, :, None] + tf.zeros_like(energy))

        signal = first_order_signal(values * path)
        by_order_0, by_others_order_1 = (
            ratio(tf.reduce_sum(x, -1), inner(signal, signal))
            for x in (
                explained(signal),
                explained(first_order_signal(signal)) * (1 - np.eye(count)),
            )
        )
        by_chance = min(
            (2 * count - 1) * basis.rank / basis.occupied.sum(), 1 if count == 1 else 0.5
        )
        resolves = by_order_0 + by_others_order_1 < by_chance + MOST_AMBIGUITY
        return cls(values, tf.cast(resolves, by_order_0.dtype), 1 - by_order_0)
