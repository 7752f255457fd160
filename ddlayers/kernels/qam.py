"""Decisions and LLRs for square QAM, one axis at a time.

Sionna's demapper compares with all ``2^m`` points. Its Gray labels split by axis, so
``2^(m/2)`` levels give the same LLRs in a small part of the memory.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import qam

from .numerics import short_max, short_sum
from .streams import by_stream


def _relative(logits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The likelihoods over the largest on axis 0, so that none overflows; and its logit."""
    most = tf.stop_gradient(short_max(logits, 0))
    return tf.exp(logits - most), most


class SquareQAM:
    """Sionna's unit-power QAM with ``num_bits`` bits a symbol."""

    def __init__(self, num_bits: int) -> None:
        self.num_bits = num_bits
        points = qam(num_bits, precision="double")
        labels = (np.arange(len(points))[:, None] >> np.arange(num_bits)[::-1]) & 1
        _, first = np.unique(points.real, return_index=True)
        self.levels: list[float] = points.real[first].tolist()
        #: ``[level, bit of the axis]``: even bits belong to the real axis, odd to the other.
        self.labels = labels[first, ::2].astype(bool)
        #: The distance between adjacent levels.
        self.spacing: Any = self.levels[1] - self.levels[0]

    def nearest(self, z: tf.Tensor) -> tf.Tensor:
        """Hard decisions. No gradient passes."""
        low, spacing = self.levels[0], self.spacing

        def slice_axis(part: tf.Tensor) -> tf.Tensor:
            index = tf.round((tf.stop_gradient(part) - low) / spacing)
            return low + spacing * tf.clip_by_value(index, 0, len(self.levels) - 1)

        return tf.complex(slice_axis(tf.math.real(z)), slice_axis(tf.math.imag(z)))

    def posterior(
        self, z: tf.Tensor, precision: tf.Tensor, prior: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and variance of a symbol seen as ``z`` in noise of variance ``1 / precision``.

        ``prior`` holds LLRs from elsewhere, ``[batch, symbol * bit]``.
        """
        parts = tf.stack([tf.math.real(z), tf.math.imag(z)], -2)
        precision = precision[..., None, :]
        if prior is not None:
            return self._moments(self._logits(parts, precision) + self._prior_logits(prior))
        if self.num_bits == 2:
            level = self.levels[1]
            sign = tf.tanh(2 * level * parts * precision)
            return self._join(level * sign, level**2 * (1 - sign**2))
        return self._moments(self._logits(parts, precision))

    def posterior_from_llr(self, llr: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Mean and variance from bit LLRs, ``[batch, symbol * bit]``."""
        return self._moments(self._prior_logits(llr))

    def llr(self, z: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
        """Exact ``log P(1) / P(0)``: ``[..., symbol]`` to ``[..., symbol * bit]``."""
        parts = tf.stack([tf.math.real(z), tf.math.imag(z)], -1)
        if self.num_bits == 2:
            llr = -4 * self.levels[1] * parts * precision[..., None]
        else:
            logits = self._logits(parts, precision[..., None])

            def evidence(chosen: np.ndarray) -> tf.Tensor:
                weights, most = _relative(tf.gather(logits, np.flatnonzero(chosen)))
                return most + tf.math.log(short_sum(weights, 0))

            llr = tf.concat([evidence(bit) - evidence(~bit) for bit in self.labels.T], -1)
        return tf.reshape(llr, [-1, *z.shape[1:-1], z.shape[-1] * self.num_bits])

    def _prior_logits(self, llr: tf.Tensor) -> tf.Tensor:
        bits = tf.reshape(llr, [-1, llr.shape[-1] // self.num_bits, self.num_bits // 2, 2])
        return tf.einsum("lm,bsma->lbas", tf.constant(self.labels * 1.0, llr.dtype), bits)

    def _column(self, like: tf.Tensor) -> tf.Tensor:
        """The levels on a new axis 0, for the rows of ``like``."""
        return tf.constant(self.levels, like.dtype, [len(self.levels)] + [1] * like.shape.rank)

    def _logits(self, parts: tf.Tensor, precision: tf.Tensor) -> tf.Tensor:
        return -tf.square(parts - self._column(parts)) * precision

    def _moments(self, logits: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        levels = self._column(logits[0])
        weights, _ = _relative(logits)
        total = short_sum(weights, 0)
        mean = short_sum(weights * levels, 0) / total
        return self._join(mean, short_sum(weights * tf.square(levels - mean), 0) / total)

    @staticmethod
    def _join(mean: tf.Tensor, variance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        joined = tf.complex(mean[..., 0, :], mean[..., 1, :])
        return joined, variance[..., 0, :] + variance[..., 1, :]


class MixedQAM(SquareQAM):
    """A QAM of ``num_bits [stream]`` for each stream, which must be last in the batch.

    All have the labels of the densest one. A sparser one's level depends only on a label's first
    bits, so the other bits get LLRs of zero.
    """

    def __init__(self, num_bits: Sequence[int]) -> None:
        super().__init__(max(num_bits))
        qams = [SquareQAM(own) for own in num_bits]
        self.spacing = np.array([own.spacing for own in qams])

        def levels(own: SquareQAM) -> np.ndarray:
            begins_with = self.labels[:, None, : own.num_bits // 2] == own.labels
            return begins_with.all(2) @ np.array(own.levels)

        self._by_stream = np.stack([levels(own) for own in qams], 1)

    def _column(self, like: tf.Tensor) -> tf.Tensor:
        count, ones = self._by_stream.shape[1], [1] * (like.shape.rank - 1)
        rows = by_stream(tf.zeros_like(like[(slice(None), *[0] * len(ones))]), count)
        return tf.reshape(rows + self._by_stream[:, None], [len(self.levels), -1, *ones])
