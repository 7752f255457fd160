"""A channel that comes from elsewhere, for the detector to use in place of the estimate."""

from typing import NamedTuple

import tensorflow as tf

from ..estimation.channel_fit import LEAST_NOISE
from ..estimation.slot_basis import SymbolSet
from ..grid.layout import merge_streams, nan_if_negative, to_fft_order
from ..kernels.numerics import scale
from ..kernels.streams import fold_symbols, for_each_stream, sum_streams


class GivenChannel(NamedTuple):
    """Each symbol's mean response. Its change within a symbol stays the estimate's."""

    #: ``[batch * symbol * stream, antenna, subcarrier]``, for the signal divided by its level.
    responses: tf.Tensor
    #: ``[batch * symbol, antenna]``: all streams' error variance on a subcarrier.
    error: tf.Tensor

    @classmethod
    def read(
        cls, symbols: SymbolSet, h: tf.Tensor, err_var: tf.Tensor, level: tf.Tensor
    ) -> "GivenChannel":
        """From Sionna's ``h_hat`` and ``err_var``, both on all subcarriers of the frame."""
        count, basis = symbols.num_streams, symbols.basis
        inverse = for_each_stream(1 / level, count)[..., None, None]
        h = scale(inverse, to_fft_order(merge_streams(h, 2), basis.ramp))
        error = fold_symbols(inverse**2 * merge_streams(nan_if_negative(err_var), 2), count)
        error = tf.reduce_sum(error, -1) / len(basis.frame.bins)
        return cls(fold_symbols(h, count), sum_streams(error, count))

    def in_place_of(self, responses: tf.Tensor) -> tf.Tensor:
        """The estimate's ``responses``, with these as their order 0."""
        return tf.concat([self.responses[:, :, None], responses[:, :, 1:]], 2)

    def error_over_noise(self, symbols: SymbolSet, noise: tf.Tensor) -> tf.Tensor:
        """``[batch * symbol, 1]``, given the ``noise [batch, antenna]``."""
        noise = symbols.each_symbol(tf.maximum(noise, LEAST_NOISE))
        return tf.reduce_mean(self.error / noise, 1, keepdims=True)
