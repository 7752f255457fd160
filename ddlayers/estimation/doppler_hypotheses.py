r"""The Doppler spectrum from the pilots alone, as a posterior mean over hypotheses.

Two to four pilot symbols cannot shape a free spectrum, and they alias. So each hypothesis is a
Jakes spectrum of some width around some carrier frequency offset (CFO). The pilots measure each
symbol's mean channel and, through their ICI, its first-order change, which tells the aliases apart.
A hypothesis with the covariance :math:`T` gives the measurements :math:`z_r` of a delay component
with the power :math:`\lambda_r` the likelihood

.. math::
    \mathcal{CN}(z_r;\ 0,\ I + \lambda_r T)

The pilots' energy is known beforehand, so :math:`T` is diagonalised once.
"""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from ..kernels.numerics import double, scale, short_sum, swap_axes
from ..kernels.streams import by_stream, into_batch
from .slot_basis import LEADING_ORDERS, SymbolSet
from .spectrum import Spectrum

#: The widest Doppler spread, in subcarrier spacings. It also decides the Legendre order.
WIDEST = 0.35
#: The ratio of one hypothesis's spread to the next one's. Prediction depends on the band's edge.
SPREAD_RATIO = 1.13
#: The CFO's prior is half at zero, and otherwise falls off beyond this many subcarrier spacings.
USUAL_CFO = 0.02
#: The prior odds of block fading, with no ICI, which only a simulation has.
BLOCK_FADING_ODDS = 0.25
#: The strongest delay components, on which the test is made.
NUM_COMPONENTS = 10


def _jakes(dopplers: np.ndarray, cfo: float, spread: float) -> np.ndarray:
    """The spectrum on these lines. Its width is kept even where that is less than their step."""
    angles = np.pi * (np.arange(len(dopplers)) + 0.5) / len(dopplers)
    places = (cfo + spread * np.cos(angles) - dopplers[0]) / (dopplers[1] - dopplers[0])
    nearest = np.rint(places).astype(int)
    beside, share = nearest + np.sign(places - nearest).astype(int), (places - nearest) ** 2
    lines = np.bincount(np.r_[nearest, beside], np.r_[1 - share, share], len(dopplers))
    return lines / lines.sum()


def _hypotheses(dopplers: np.ndarray, widest: float) -> Iterator[tuple[np.ndarray, float, bool]]:
    """Each one's spectrum, its prior weight, and whether the channel varies within a symbol."""
    step, middle = dopplers[1] - dopplers[0], len(dopplers) // 2
    cfo_prior = 1 / (abs(dopplers) + USUAL_CFO) ** 2
    cfo_prior[middle] += cfo_prior.sum()
    spread = widest
    while True:
        # A wide spectrum hardly changes with a small CFO, so it needs fewer of them.
        stride = max(2, int(spread / step / 3))
        for line in range(middle % stride, len(dopplers), stride):
            weight = cfo_prior[abs(np.arange(len(dopplers)) - line) <= stride / 2].sum()
            if weight and abs(dopplers[line]) + spread < dopplers[-1] - step:
                spectrum = _jakes(dopplers, dopplers[line], spread)
                yield spectrum, weight, True
                # Without ICI, nothing would tell a large CFO from its aliases.
                if abs(dopplers[line]) <= 2 * USUAL_CFO:
                    yield spectrum, BLOCK_FADING_ODDS * weight, False
        if spread < step / 8:
            return
        # The spreads that a slot cannot resolve need only coarse steps.
        spread /= SPREAD_RATIO if spread > 4 * step else 2


class DopplerHypotheses:
    """For pilots of this ``energy [stream, symbol, order]``. ``max_doppler`` is in spacings."""

    def __init__(
        self, pilots: SymbolSet, energy: np.ndarray, max_doppler: float | None, tempering: float
    ) -> None:
        basis, widest = pilots.basis, WIDEST if max_doppler is None else min(max_doppler, WIDEST)
        self._spectra, weights, varies = map(
            np.array, zip(*_hypotheses(basis.dopplers, widest), strict=True)
        )
        self._prior, self._basis = weights / weights.sum(), basis
        self._gains = np.maximum(varies[:, None], np.arange(len(basis.shapes)) == 0).astype(float)
        self._amplitudes, self._tempering = np.sqrt(energy[..., :LEADING_ORDERS]), tempering

        tones = np.concatenate(basis.tones[pilots.symbols, :LEADING_ORDERS])
        covariance = np.tensordot(self._spectra, tones[:, None] * tones.conj(), (1, 2))
        distinct, streams = np.unique(self._amplitudes.round(4), axis=0, return_inverse=True)
        scales = distinct[:, None] * self._gains[:, None, :LEADING_ORDERS]
        scales = scales.reshape(*scales.shape[:2], -1)
        powers, vectors = np.linalg.eigh(scales[..., None] * covariance * scales[..., None, :])
        #: ``[stream, eigenvector, hypothesis]``, and ``[stream, measurement, ...]`` likewise.
        self._powers = np.maximum(powers, 0).swapaxes(1, 2)[streams.ravel()]
        self._vectors = vectors.conj().transpose(0, 2, 3, 1)[streams.ravel()]

    @property
    def prior_mean(self) -> np.ndarray:
        """``[line]``: the Doppler spectrum before any pilot."""
        return self._prior @ self._spectra

    def test(self, spectrum: Spectrum, matched: tf.Tensor, beam_gains: tf.Tensor) -> Spectrum:
        """``matched [batch * stream, symbol, order, beam, component]`` is in white noise."""
        num_streams, dtype = len(self._powers), matched.dtype
        power, strongest = tf.math.top_k(spectrum.power, min(NUM_COMPONENTS, matched.shape[-1]))
        chosen = tf.gather(matched[:, :, :LEADING_ORDERS], strongest, axis=4, batch_dims=1)
        whitening = 1 / np.where(self._amplitudes > 1e-3, self._amplitudes, np.inf)
        whitening = tf.constant(whitening[..., None, None], dtype.real_dtype)
        white = scale(whitening, by_stream(chosen, num_streams))
        white = tf.reshape(white, [-1, num_streams, self._vectors.shape[1], *chosen.shape[3:]])
        power = beam_gains[..., None] * power[:, None]
        power = tf.cast(swap_axes(by_stream(power, num_streams), 0, 1), dtype.real_dtype)
        # In real numbers, with the hypotheses last, XLA vectorises all of this.
        parts = tf.concat([tf.math.real(white), tf.math.imag(white)], 2)
        rows = np.concatenate([self._vectors, 1j * self._vectors], 1)
        real, imaginary = (
            tf.einsum("bsjar,sjeh->sbareh", parts, tf.constant(x, parts.dtype))
            for x in (rows.real, rows.imag)
        )
        variance = 1 + power[..., None, None] * self._powers[:, None, None, None]
        misfit = short_sum(
            (tf.square(real) + tf.square(imaginary)) / variance + tf.math.log(variance), 4
        )
        misfit = into_batch(swap_axes(tf.reduce_sum(misfit, [2, 3]), 0, 1))
        misfit = self._tempering * self._basis.sum_by_user(double(misfit))
        posterior = tf.nn.softmax(np.log(self._prior) - misfit)
        return spectrum._replace(doppler=posterior @ self._spectra, gains=posterior @ self._gains)
