"""Decisions and LLRs for any of Sionna's constellations, by comparing with every point."""

from typing import TypeAlias

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation

from .numerics import abs2, scale
from .qam import SquareQAM


class AnyConstellation:
    """The methods of ``SquareQAM``. Each reads the points anew, so gradients reach them."""

    def __init__(self, constellation: Constellation) -> None:
        self._constellation, self.num_bits = constellation, constellation.num_bits_per_symbol
        #: ``[point, bit]``.
        self._labels = np.arange(2**self.num_bits)[:, None] >> np.arange(self.num_bits)[::-1] & 1

    def posterior(
        self, z: tf.Tensor, precision: tf.Tensor, prior: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and variance of a symbol seen as ``z``, with the ``prior`` LLRs."""
        logits = self._logits(z, precision)
        return self._moments(logits if prior is None else logits + self._prior_logits(prior))

    def posterior_from_llr(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and variance from bit LLRs, ``[batch, symbol * bit]``."""
        return self._moments(self._prior_logits(llr))

    def llr(self, z: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
        """Exact ``log P(1) / P(0)``: ``[..., symbol]`` to ``[..., symbol * bit]``."""
        logits = self._logits(z, precision)

        def evidence(value: int) -> tf.Tensor:
            chosen = np.nonzero(np.equal(self._labels.T, value))[1].reshape(self.num_bits, -1)
            return tf.reduce_logsumexp(tf.gather(logits, chosen, axis=-1), -1)

        shape = [-1, *z.shape[1:-1], z.shape[-1] * self.num_bits]
        return tf.reshape(evidence(1) - evidence(0), shape)

    def _points(self, like: tf.Tensor) -> tf.Tensor:
        is_single = like.dtype.real_dtype == tf.float32
        return tf.cast(self._constellation(), tf.complex64 if is_single else tf.complex128)

    def _logits(self, z: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
        return -abs2(z[..., None] - self._points(z)) * precision[..., None]

    def _prior_logits(self, llr: tf.Tensor) -> tf.Tensor:
        bits = tf.reshape(llr, [-1, llr.shape[-1] // self.num_bits, self.num_bits])
        return tf.einsum("bsm,pm->bsp", bits, tf.constant(self._labels, llr.dtype))

    def _moments(self, logits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        weights, points = tf.nn.softmax(logits), self._points(logits)
        mean = tf.reduce_sum(scale(weights, points), -1)
        return mean, tf.reduce_sum(weights * abs2(points - mean[..., None]), -1)


Modulation: TypeAlias = SquareQAM | AnyConstellation
