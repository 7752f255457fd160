r"""Doppler spectra as powers on narrow bands, and the Wiener predictors that they give.

A band of the width :math:`w` around :math:`f` has the autocorrelation
:math:`k(\tau) = e^{j 2 \pi f \tau} \operatorname{sinc}(w \tau)`. Unlike a line's, that decays, so
a prediction fades to zero. The powers are learnt by MacKay's fixed point,

.. math::
    p_j \leftarrow p_j\, \frac{z^H C^{-1} K_j C^{-1} z}{\operatorname{tr} C^{-1} K_j}, \qquad
    C = I + \sum_j p_j K_j

A *series* is a channel over the snapshots, with independent draws that share its spectrum.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.cfo import phasor
from ..kernels.loops import repeat
from ..kernels.numerics import as_complex, ratio, real_product, scale, swap_axes
from ..kernels.small_matrices import invert, on_last_axes

#: Bands within the Doppler support, and on each side of it.
NUM_INNER, NUM_OUTER = 48, 24
#: The support over the spread that was found.
MARGIN = 1.1
#: The support fits the strong clusters, and a weak one beyond it would be taken for its alias. So
#: the outer bands reach this many times as far, and at least this many sounding rates.
OUTER_REACH, ALIASES = 8.0, 2.0
#: Their share of the power at first. It falls with the distance, or a still user would pay for it.
OUTER_SHARE = 5e-3
#: Keeps a quotient of vanishing powers at 1.
TINY = 1e-12


def _sinc(x: tf.Tensor) -> tf.Tensor:
    angle = np.pi * tf.where(x == 0, tf.constant(TINY, x.dtype), x)
    return tf.sin(angle) / angle


def _inverse(matrices: tf.Tensor) -> tf.Tensor:
    return on_last_axes(invert, matrices)


class Bands(NamedTuple):
    """``[batch * stream, band]``, in Hz."""

    centres: tf.Tensor
    widths: tf.Tensor
    #: Jakes' spectrum with its skirts, which sums to 1.
    jakes: tf.Tensor

    @classmethod
    def around(cls, cfo: tf.Tensor, spread: tf.Tensor, sounding_rate: float) -> "Bands":
        """For a Doppler support, and soundings that come at that rate in Hz."""
        inner, edge = np.linspace(-1, 1, NUM_INNER + 1), MARGIN * spread[:, None]
        reach = tf.maximum(OUTER_REACH * edge, ALIASES * sounding_rate)
        outer = edge * (reach / edge) ** (np.arange(1, NUM_OUTER + 1) / NUM_OUTER)
        edges = cfo[:, None] + tf.concat([-outer[:, ::-1], edge * inner, outer], 1)
        side = OUTER_SHARE / (2 * outer * tf.reduce_sum(1 / outer, 1, keepdims=True))
        jakes = tf.ones_like(edge) * (1 - OUTER_SHARE) * np.diff(np.arcsin(inner)) / np.pi
        lower, upper = edges[:, :-1], edges[:, 1:]
        return cls((lower + upper) / 2, upper - lower, tf.concat([side[:, ::-1], jakes, side], 1))

    def folded(self, spread: tf.Tensor, sounding_rate: float) -> "Bands":
        """Each band's alias nearest to 0 Hz, unless the support is wider than the sounding rate."""
        nearest = self.centres - sounding_rate * tf.round(self.centres / sounding_rate)
        return self._replace(
            centres=tf.where(2 * spread[:, None] < sounding_rate, nearest, self.centres)
        )

    def autocorrelation(self, lags: tf.Tensor) -> tf.Tensor:
        """``[., band, m, n]``, at ``lags [. or 1, m, n]`` in seconds."""
        centres, widths = (x[..., None, None] * lags[:, None] for x in self[:2])
        return scale(_sinc(widths), phasor(2 * np.pi * centres))


class Prediction(NamedTuple):
    """Of series ``[., group, series]``, at the times ahead and at the snapshots held out."""

    #: ``[..., time, draw]``, and ``[..., time]``.
    mean: tf.Tensor
    error: tf.Tensor
    #: The same for the snapshots held out, from the later ones. The error includes their noise.
    held_mean: tf.Tensor
    held_error: tf.Tensor

    def of_the_only_group(self) -> "Prediction":
        """Without the group's axis."""
        return Prediction(*(x[:, 0] for x in self))


class WienerPredictor:
    """For snapshots at ``times``, of which the first ``num_held`` are held out from the learning.

    A spectrum is ``[., group, series, band]``, and data are ``[., group, series, snapshot, draw]``.
    """

    def __init__(
        self, bands: Bands, times: np.ndarray, span: float, num_held: int, ahead: tf.Tensor
    ) -> None:
        """A snapshot is the mean of two symbols ``span`` apart. ``ahead`` is ``[., time]``."""
        self.num_held, gains = num_held, tf.cos(np.pi * span * bands.centres)[..., None, None]
        kernels = bands.autocorrelation(tf.constant(np.subtract.outer(times, times)[None]))
        # A Hermitian matrix's two parts are even and odd, so their sum holds both.
        self._kernels = gains**2 * (tf.math.real(kernels) + tf.math.imag(kernels))
        cross = bands.autocorrelation(ahead[..., None] - times)
        self._cross = scale(gains, cross)

    def _precision(self, spectrum: tf.Tensor, first: int) -> tf.Tensor:
        packed = tf.einsum("bgsj,bjmn->bgsmn", spectrum, self._kernels[..., first:, first:])
        mirrored, eye = swap_axes(packed, 3, 4), np.eye(packed.shape[-1])
        return _inverse(tf.complex((packed + mirrored) / 2 + eye, (packed - mirrored) / 2))

    def learn(self, data: tf.Tensor, spectrum: tf.Tensor, num_steps: int, own: float) -> tf.Tensor:
        """A series takes the share ``own`` of its step alone, and the rest with its group."""
        held = self.num_held
        data, kernels = data[..., held:, :], self._kernels[..., held:, held:]

        def by_band(matrices: tf.Tensor) -> tf.Tensor:
            packed = tf.math.real(matrices) + tf.math.imag(matrices)
            return tf.maximum(tf.einsum("bgsmn,bjmn->bgsj", packed, kernels), 0)

        def step(_: tf.Tensor, spectrum: tf.Tensor) -> tf.Tensor:
            precision = self._precision(spectrum, held)
            white = precision @ data
            moment = tf.matmul(white, white, adjoint_b=True) / data.shape[-1]
            seen, expected = (spectrum * by_band(x) + TINY for x in (moment, precision))

            def growth(*axes: int) -> tf.Tensor:
                return ratio(*(tf.reduce_sum(x, axes, keepdims=True) for x in (seen, expected)))

            return spectrum * growth() ** own * growth(2) ** (1 - own)

        return repeat(step, spectrum, num_steps)

    def predict(self, data: tf.Tensor, spectrum: tf.Tensor) -> Prediction:
        """From all snapshots."""
        precision, held = self._precision(spectrum, 0), self.num_held
        white = precision @ data
        cross = tf.einsum("bgsj,bjtn->bgstn", as_complex(spectrum), self._cross)
        explained = tf.reduce_sum(real_product(cross, cross @ precision), -1)
        error = tf.maximum(tf.reduce_sum(spectrum, -1, keepdims=True) - explained, 0)
        # A block of the precision is the inverse of those snapshots' conditional covariance.
        covariance = _inverse(precision[..., :held, :held])
        held_mean = data[..., :held, :] - covariance @ white[..., :held, :]
        return Prediction(
            cross @ white, error, held_mean, tf.math.real(tf.linalg.diag_part(covariance))
        )
