r"""QAM symbols that a unitary map :math:`x = U s` spreads over one OFDM symbol's subcarriers.

Each symbol meets the whole band, so all share one variance, and the prior on the subcarriers is
white: the means :math:`m_k` and one variance :math:`v`. From unbiased estimates :math:`z_k` of
precision :math:`\gamma_k`, linear MMSE without a symbol's own prior then gives

.. math::
    \hat s = U^H \left( m_k + \frac{\gamma_k e_k}{\overline{\gamma e}} (z_k - m_k) \right), \qquad
    \gamma_s = \frac{\overline{\gamma e}}{\bar e}, \qquad e_k = \frac1{1 + v \gamma_k}

Tensors are ``[row, subcarrier]``. QAM symbols keep the places that they would have unspread.
"""

import numpy as np
import tensorflow as tf

from .bases import quadrature
from .equalization import NUM_NODES, Equalized, Instants
from .numerics import scale, short_sum
from .transform import from_delay_doppler, to_delay_doppler

#: The Doppler bins of each spreading. With one, the delay-Doppler transform is a plain DFT.
DOPPLER_BINS = {"dft": 1, "dd": 4}


def _take(x: tf.Tensor, places: np.ndarray) -> tf.Tensor:
    """Columns of ``x``, and zero for a negative place. The few slices are faster than a gather."""
    goes_on = np.where(places[1:] < 0, places[:-1] < 0, (np.diff(places) == 1) & (places[1:] > 0))
    runs = np.split(places, np.flatnonzero(~goes_on) + 1)
    parts = [
        x[:, run[0] : run[-1] + 1] if run[0] >= 0 else tf.pad(x[:, :0], [(0, 0), (0, len(run))])
        for run in runs
    ]
    return tf.concat(parts, 1)


class Spreading:
    """``bins`` are the places of the occupied subcarriers among ``size``, from the lowest up."""

    def __init__(self, kind: str, bins: np.ndarray, size: int) -> None:
        self._num_blocks, self._bins = DOPPLER_BINS[kind], bins
        # NR's DFT begins at the lowest subcarrier, and the OTFS modulator at the band's centre.
        self._outputs = bins if kind == "dft" else np.roll(bins, -(len(bins) // 2))
        self._from_bins, self._from_outputs = np.full((2, size), -1)
        self._from_bins[bins] = self._from_outputs[self._outputs] = np.arange(len(bins))
        self._shares = (self._from_bins >= 0) / len(bins)
        # A symbol is sent at its delay, in each block.
        nodes, times = quadrature(len(bins), 1, NUM_NODES)[0], np.arange(len(bins))
        near = np.stack([np.interp(times, nodes, unit) for unit in np.eye(NUM_NODES)])
        near = near.reshape(NUM_NODES, self._num_blocks, -1).mean(1)
        self._instants = np.tile(near, self._num_blocks)[:, self._from_bins]

    def spread(self, symbols: tf.Tensor) -> tf.Tensor:
        """``U s``, and zero on the empty subcarriers."""
        shape = [-1, self._num_blocks, len(self._bins) // self._num_blocks]
        subcarriers = from_delay_doppler(tf.reshape(_take(symbols, self._bins), shape))
        return _take(subcarriers, self._from_outputs)

    def despread(self, subcarriers: tf.Tensor) -> tf.Tensor:
        """``U^H x``."""
        grid = to_delay_doppler(_take(subcarriers, self._outputs), self._num_blocks)
        return _take(tf.reshape(grid, [-1, len(self._bins)]), self._from_bins)

    def mean(self, x: tf.Tensor) -> tf.Tensor:
        """The mean over the occupied subcarriers, repeated on every one."""
        return tf.reduce_sum(x * self._shares, -1, keepdims=True) + tf.zeros_like(x)

    def moments(self, mean: tf.Tensor, variance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The subcarriers' means and variance, from those of the QAM symbols."""
        return self.spread(mean), self.mean(variance)

    def whitened(self, estimates: Equalized, mean: tf.Tensor, variance: tf.Tensor) -> Equalized:
        """The symbols' estimates under this prior, while they are still on the subcarriers."""
        errors = 1 / (1 + variance * estimates.precision)
        gains = estimates.precision * errors
        gain = self.mean(gains)
        return Equalized(
            mean + scale(gains / gain, estimates.symbols - mean), gain / self.mean(errors)
        )

    def symbols(self, whitened: Equalized) -> Equalized:
        """The result of :meth:`whitened`, despread."""
        return whitened._replace(symbols=self.despread(whitened.symbols))

    def in_time(
        self, whitened: Equalized, mean: tf.Tensor, variance: tf.Tensor, instants: Instants
    ) -> Equalized:
        """As :meth:`symbols`, for a channel that fades within the OFDM symbol."""
        errors = 1 / (1 + variance[:, None] * instants.snr)

        def relative(x: tf.Tensor) -> tf.Tensor:
            x = tf.reduce_sum(x * self._shares, -1, keepdims=True) + 1e-20
            return short_sum(x * self._instants, 1) / short_sum(x * instants.shares, 1)

        gain, prior = relative(instants.snr * errors), self.despread(mean)
        symbols = prior + scale(1 / gain, self.despread(whitened.symbols) - prior)
        return Equalized(symbols, whitened.precision * gain / relative(errors))
