"""Chooses where the FFT window opens, from each stream's power delay profile on the DMRS.

A path that outlasts the prefix by :math:`d` of a symbol's :math:`N` samples loses about :math:`2 d
/ N` of its power to interference. A path outside the fitted lags is lost entirely.
"""

import numpy as np
import tensorflow as tf

from ..grid.frame import Frame
from ..kernels.fft import ifft
from ..kernels.numerics import abs2, ratio

#: A late path's loss over an early one's. Under 1, noise alone always keeps the window where it is.
LATE_LOSS = 0.5
#: The loss that is added for a delay of a whole symbol, so that a tie goes to the earliest window.
DELAY_PENALTY = 0.01


class WindowSearch:
    """Taps count from the start of the earliest window. A slot's may open up to a prefix later."""

    def __init__(self, frame: Frame, first_tap: int, last_tap: int) -> None:
        size, prefix = frame.fft_size, int(frame.prefixes.min())
        self.delays = np.arange(prefix + 1)
        self._taps = np.arange(min(max(last_tap, prefix) + 2, size // 2))
        late = self._taps[:, None] - self.delays
        losses = np.where(late > last_tap, LATE_LOSS, 2 * np.maximum(late - prefix, 0) / size)
        self._losses = np.where(late < first_tap, 1.0, losses) + DELAY_PENALTY * self.delays / size
        # Without a taper, a path's sidelobes would look like earlier paths.
        self._taper = np.zeros(size)
        self._taper[frame.bins] = np.hanning(len(frame.bins) + 2)[1:-1]

    def best(self, spectra: tf.Tensor, pilots: tf.Tensor) -> tf.Tensor:
        """``[batch]``: one of ``delays``, from ``[batch, antenna, pilot symbol, subcarrier]``.

        ``pilots`` is ``[batch or 1, pilot symbol, stream, subcarrier]``.
        """
        tapered = tf.math.conj(pilots) * tf.constant(self._taper, pilots.dtype)
        matched = tf.stop_gradient(spectra)[:, :, :, None] * tapered[:, None]
        power = tf.reduce_sum(abs2(ifft(matched)[..., : len(self._taps)]), [1, 2])
        # A weak user counts as much as a strong one.
        shares = tf.reduce_sum(ratio(power, tf.reduce_sum(power, -1, keepdims=True)), 1)
        return tf.argmin(shares @ tf.constant(self._losses, shares.dtype), 1, tf.int32)
