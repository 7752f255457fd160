"""``causal=False``: after the tracker, the slot estimator detects the frame again.

It works on overlapping windows, one after another. Each starts from the tracker's channel and
decisions, and from the delay-Doppler spectrum of the window before it. A symbol keeps the result of
the window whose centre is nearest.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.data_detection import Decoder
from ..detection.slot_detection import SlotDetector
from ..estimation.channel_fit import LEAST_NOISE
from ..estimation.slot_basis import in_kl_basis
from ..estimation.slot_estimator import Slot, SlotEstimate
from ..estimation.spectrum import matrix_times
from ..kernels.cfo import with_cfo
from ..kernels.equalization import Equalized
from ..kernels.loops import scan_symbols
from ..kernels.numerics import double, pad_to
from ..kernels.small_matrices import invert
from ..kernels.streams import by_stream, for_each_stream, into_batch, over_batch
from .results import ChannelEstimate, Signal, SymbolResults

#: The symbols in a window, and the most by which it advances. A longer window averages more noise
#: out of a slow channel, and its cost is cubic.
WINDOW, HOP = 28, 22
#: Rounds of detection and channel estimation in each window.
NUM_ROUNDS = 3
#: Further runs on the first window, which has no spectrum to start from.
WARM_UP = 1


class Windows(NamedTuple):
    """``detector`` is made for one window."""

    detector: SlotDetector
    decoder: Decoder | None

    def refine(self, signal: Signal, tracked: SymbolResults) -> SymbolResults:
        """The tracker's results on a whole frame, with better data and a better channel."""
        estimator = self.detector.estimator
        frame, size = estimator.basis.frame, estimator.basis.num_symbols
        last = frame.num_symbols - size
        starts = np.linspace(0, last, 1 + -(-last // HOP)).round().astype(int)
        windows = np.pad(starts, (WARM_UP, 0))[:, None] + np.arange(size)

        def step(index: tf.Tensor, estimate: SlotEstimate) -> tuple[SlotEstimate, Any]:
            symbols = tf.gather(windows, index)
            own = tf.nest.map_structure(lambda x: tf.gather(x, symbols, axis=1), tracked)
            estimate, data = self._detect(self._slot(signal, symbols), estimate, own)
            return estimate, (data, self._channel(estimate))

        noise, lines = tracked.statistics.noise[:, size - 1], len(estimator.basis.dopplers)
        noise = tf.maximum(noise, LEAST_NOISE)
        snr = tracked.statistics.power[:, size - 1]
        snr *= for_each_stream(tf.reduce_mean(1 / noise, 1), frame.num_streams)
        first = estimator.no_channel(noise, snr, np.full(lines, 1 / lines))
        like = Equalized(*(x[:, :size] for x in tracked.data)), self._channel(first)
        _, found = scan_symbols(step, first, len(windows), like)

        symbols = np.arange(frame.num_symbols)
        nearest = abs(symbols[:, None] - starts - (size - 1) / 2).argmin(1)
        places = (WARM_UP + nearest) * size + symbols - starts[nearest]
        data, channel = tf.nest.map_structure(
            lambda x: tf.gather(tf.reshape(x, [-1, windows.size, *x.shape[3:]]), places, axis=1),
            found,
        )
        return tracked._replace(data=data, channel=channel)

    def _slot(self, signal: Signal, symbols: tf.Tensor) -> Slot:
        frame, level = self.detector.estimator.basis.frame, signal.level
        data = tf.cast(tf.gather(frame.data, symbols), level.dtype)
        given = tf.zeros_like(level) if signal.noise is None else signal.noise
        return Slot(
            tf.gather(signal.spectra, symbols, axis=2),
            over_batch(frame.on_symbols(signal.pilots.values, symbols), level),
            over_batch(data[None], level),
            level,
            tf.maximum(given, LEAST_NOISE),
        )

    def _detect(
        self, slot: Slot, last: SlotEstimate, tracked: SymbolResults
    ) -> tuple[SlotEstimate, Equalized]:
        guess = (1 - tracked.lock.lost[..., None]) * self.detector.detector.qam.llr(*tracked.data)
        prior = None
        if self.decoder is not None:
            prior = by_stream(self.decoder(into_batch(guess)), guess.shape[1])
            guess += prior
        return self.detector.iterate(slot, self._start(last, tracked), prior, NUM_ROUNDS, guess)

    def _start(self, last: SlotEstimate, tracked: SymbolResults) -> SlotEstimate:
        """The least-squares fit of the Doppler modes to the tracker's channel."""
        symbols, (coefficients, _, cfo) = self.detector.estimator.all_symbols, tracked.channel
        num_orders = last.spectrum.gains.shape[1]
        gains = tf.maximum(tracked.statistics.time_varying[:, -1:], np.eye(num_orders)[0])
        parts = with_cfo(pad_to(into_batch(coefficients), num_orders, axis=1), into_batch(cfo))
        by_order = by_stream(double(parts), cfo.shape[1])
        by_order = tf.complex(by_order[:, :, :, 0], by_order[:, :, :, 1])
        gram = symbols.information(tf.ones_like(cfo)[..., None], gains)
        inverse = invert(gram + LEAST_NOISE * np.eye(gram.shape[1]))
        modes = matrix_times(inverse, symbols.in_modes(by_order, last.spectrum.kl_basis, gains))
        return last._replace(coefficients=modes, spectrum=last.spectrum._replace(gains=gains))

    def _channel(self, estimate: SlotEstimate) -> ChannelEstimate:
        estimator, spectrum = self.detector.estimator, estimate.spectrum
        prolate = in_kl_basis(estimate.coefficients, spectrum.kl_basis, back=True)
        by_order = estimator.all_symbols.legendre(prolate, spectrum.gains)
        parts = tf.stack([tf.math.real(by_order), tf.math.imag(by_order)], 3)
        error = estimator.all_symbols.unfolded(estimator.error(estimate))
        no_cfo = tf.zeros_like(error[..., 0], tf.float64)
        return ChannelEstimate(tf.cast(parts, error.dtype), error, no_cfo)
