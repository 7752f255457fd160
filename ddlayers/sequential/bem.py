"""The basis expansion model, fitted one symbol at a time."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import inner, ratio, scale, short_sum, swap_axes, transform_rows

#: An estimate with this error or more has no weight.
UNSEEN = 1e20


def default_basis_order(max_doppler: float, duration: float) -> int:
    """The paper's Q. The basis repeats after ``Q / (2 max_doppler)``: well past the frame's end."""
    return 2 * math.ceil(1.25 * max_doppler * duration + 4) if max_doppler > 0 else 0


def exponentials(dopplers: tf.Tensor, times: tf.Tensor) -> tf.Tensor:
    """The paper's Phi, transposed and scaled to unit norm at each time: ``[*times, doppler]``."""
    phase = 2 * np.pi * times[..., None] * tf.cast(dopplers, tf.float64)
    return scale(dopplers.shape[0] ** -0.5, tf.complex(tf.cos(phase), tf.sin(phase)))


def pseudo_inverse_weights(
    seen_phi: np.ndarray, wanted_phi: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """The paper's unregularised predictor, ``[symbol, block, seen symbol, seen block]``.

    Both ``phi`` are ``[symbol, block, doppler]``. Row ``n`` of the mask ``seen`` says which
    symbols are known when symbol ``n`` is predicted.
    """
    weights = np.zeros([*wanted_phi.shape[:2], *seen_phi.shape[:2]], complex)
    masks, rows = np.unique(seen, axis=0, return_inverse=True)
    for row, mask in enumerate(masks):
        inverse = np.linalg.pinv(seen_phi[mask].reshape(-1, seen_phi.shape[-1]))
        for symbol in np.flatnonzero(rows.ravel() == row):
            weights[symbol][:, mask] = (wanted_phi[symbol] @ inverse).reshape(
                wanted_phi.shape[1], mask.sum(), -1
            )
    return weights


class RidgeFit(NamedTuple):
    """Ridge regression on the basis as recursive least squares, in double precision.

    Rank-one updates keep factorisations out of the symbol loop, let the ridge differ between
    examples, and pass gradients to the basis and the ridge.
    """

    #: ``[batch, tap, doppler]``: the paper's A, transposed.
    gains: tf.Tensor
    #: ``[batch, doppler, doppler]``: their error covariance, relative to the channel's power. It
    #: is Hermitian, so the sum of its real and imaginary parts holds all of it in half the space.
    covariance: tf.Tensor

    @classmethod
    def empty(cls, batch_size: tf.Tensor, width: int, num_taps: int) -> "RidgeFit":
        """The fit before any estimate."""
        return cls(
            tf.zeros([batch_size, num_taps, width], tf.complex128),
            tf.eye(width, batch_shape=[batch_size], dtype=tf.float64),
        )

    def _cross(self, phi: tf.Tensor) -> tf.Tensor:
        """``phi`` times the covariance, ``[batch, block, doppler]``."""
        parts = tf.concat([tf.math.real(phi), tf.math.imag(phi)], 0)
        direct = (parts + tf.zeros_like(self.covariance[:, :1, :1])) @ self.covariance
        transposed = swap_axes(transform_rows(self.covariance, parts, adjoint=True), 1, 2)
        direct, transposed = (tf.complex(*tf.split(x, 2, 1)) for x in (direct, transposed))
        return (0.5 + 0.5j) * direct + (0.5 - 0.5j) * transposed

    def _taps(self, phi: tf.Tensor) -> tf.Tensor:
        return swap_axes(transform_rows(self.gains, tf.transpose(phi)), 1, 2)

    def add(self, phi: tf.Tensor, taps: tf.Tensor, weight: tf.Tensor) -> "RidgeFit":
        """Add ``taps [batch, block, tap]`` at ``phi [block, doppler]``.

        ``weight [batch]`` is the inverse of the ridge; zero ignores the estimate.
        """
        cross = self._cross(phi)
        root = tf.sqrt(weight + 1e-30)[:, None, None]
        num_blocks = phi.shape[0]
        # Eliminating block by block whitens the innovations and the gains together.
        rows = tf.concat(
            [
                scale(root**2, transform_rows(cross, phi, adjoint=True))
                + tf.eye(num_blocks, dtype=phi.dtype),
                scale(root, cross),
                scale(root, tf.cast(taps, phi.dtype) - self._taps(phi)),
            ],
            -1,
        )
        whitened = []
        for block in range(num_blocks):
            row = scale(tf.math.rsqrt(tf.math.real(rows[:, :1, block, None])), rows[:, :1])
            whitened.append(row[..., num_blocks:])
            rows = rows[:, 1:] - tf.linalg.adjoint(row[..., block + 1 : num_blocks]) * row
        factor, innovation = tf.split(tf.concat(whitened, 1), [phi.shape[1], taps.shape[-1]], -1)
        real, imaginary = tf.math.real(factor), tf.math.imag(factor)
        learnt = real[..., None] * (real + imaginary)[:, :, None]
        learnt += imaginary[..., None] * (imaginary - real)[:, :, None]
        gains = self.gains + short_sum(innovation[..., None] * tf.math.conj(factor)[:, :, None], 1)
        return RidgeFit(gains, self.covariance - short_sum(learnt, 1))

    def predict(self, phi: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Taps ``[batch, block, tap]`` and their relative error ``[batch, block]``."""
        return self._taps(phi), tf.maximum(inner(phi, self._cross(phi)), 0)


def in_band_power(taps: tf.Tensor, gram: np.ndarray) -> tf.Tensor:
    """The mean of ``|H|^2`` over the occupied band, for ``taps [..., tap]``."""
    weighted = tf.tensordot(taps, tf.constant(gram.T, taps.dtype), 1)
    return tf.math.real(tf.reduce_sum(tf.math.conj(taps) * weighted, -1))


def channel_power(power: tf.Tensor, error: tf.Tensor) -> tf.Tensor:
    """The power of noisy estimates less their error, kept positive."""
    return tf.maximum(power - error, 0.05 * error)


def block_model_error(cycles_per_block: float, taps_per_sample: float) -> float:
    """The LS error, relative to the channel's power, from its drift within a block."""
    return (2 * np.pi * cycles_per_block) ** 2 / 24 * taps_per_sample


def ridge_weight(
    power: tf.Tensor, error: tf.Tensor, model_error: float, regularization: tf.Tensor
) -> tf.Tensor:
    """The inverse of the ridge: the estimates' signal-to-error ratio, over ``regularization``."""
    noise_to_signal = tf.cast(ratio(error, power), tf.float64) + model_error + 1e-9
    weight = 1 / (tf.cast(regularization, tf.float64) * noise_to_signal)
    return tf.where(error >= UNSEEN, tf.zeros_like(weight), weight)
