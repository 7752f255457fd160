"""A slot's first channel estimate, from its pilots alone."""

import numpy as np
import tensorflow as tf

from ..grid.layout import noise_per_antenna, received_spectra, signal_level
from ..kernels.loops import repeat
from ..kernels.numerics import scale
from ..kernels.streams import for_each_stream, over_batch
from .channel_fit import LEAST_NOISE, SoftSymbols
from .doppler_hypotheses import DopplerHypotheses
from .slot_basis import SymbolSet
from .slot_estimator import Evidence, Slot, SlotEstimate, SlotEstimator


class PilotFit:
    """``max_doppler`` is in Hz, and bounds the first estimate of the Doppler spread."""

    def __init__(self, estimator: SlotEstimator, max_doppler: float | None) -> None:
        self._estimator, frame = estimator, estimator.basis.frame
        data_free = (frame.occupied & ~frame.data.any(1))[frame.pilot_symbols]
        symbols = SymbolSet(estimator.basis, frame.pilot_symbols, data_free)
        energy = np.einsum("nsk,npk->snp", abs(frame.pilots) ** 2, symbols.reach)
        self._first_power = frame.fft_size * len(data_free) / energy[..., 0].sum()
        widest = max_doppler and max_doppler / frame.subcarrier_spacing
        self._hypotheses = DopplerHypotheses(symbols, energy, widest)

    def read(self, y: tf.Tensor, no: tf.Tensor | None, pilots: tf.Tensor | None = None) -> Slot:
        """From Sionna's ``y`` and ``no``. ``pilots`` replace the values of the grid's."""
        frame = self._estimator.basis.frame
        spectra = received_spectra(y, self._estimator.basis.ramp, frame.occupied)
        level = signal_level(tf.gather(spectra, frame.pilot_symbols, axis=2))
        given = tf.zeros_like(level) if no is None else noise_per_antenna(no, y) / level**2
        pilots = tf.constant(frame.pilots[None], y.dtype) if pilots is None else pilots
        return Slot(
            scale(1 / level[..., None, None], spectra),
            over_batch(frame.on_symbols(pilots, np.arange(frame.num_symbols)), y),
            over_batch(tf.constant(1.0 * frame.data[None], level.dtype), y),
            level,
            tf.maximum(given, LEAST_NOISE),
        )

    def estimate(self, slot: Slot, num_steps: int) -> SlotEstimate:
        """The first step takes the whole signal for noise, and each later one what is left."""
        estimator, symbols = self._estimator, self._hypotheses.symbols
        received, sent = (
            symbols.received(slot.spectra),
            SoftSymbols.known(symbols.sent(slot.pilots)),
        )
        one, weight = tf.ones_like(sent.variance), tf.ones_like(tf.math.real(received[:, 0, :1]))

        def step(_: tf.Tensor, estimate: SlotEstimate) -> SlotEstimate:
            responses = estimator.responses(symbols, estimate)
            residual = received - symbols.channel(responses).apply(sent.mean)
            evidence = Evidence(responses, residual, sent, one, one, weight)
            return estimator.update(slot, estimate, evidence, self._hypotheses)

        noise = tf.ones_like(slot.level)
        snr = self._first_power * for_each_stream(noise[:, 0], symbols.num_streams)
        return repeat(
            step, estimator.no_channel(noise, snr, self._hypotheses.prior_mean), num_steps
        )
