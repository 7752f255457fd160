r"""The MAP estimate of a slot's channel, from its pilots and its soft data at once.

A pilot is a symbol of variance zero. With the symbols' means :math:`\bar x` and their covariance
:math:`V`, the coefficients :math:`c` of ``slot_basis.py`` minimise

.. math::
    \|y - H(c)\, \bar x\|^2_{R^{-1}} + \operatorname{tr}\, R^{-1} H(c) V H(c)^H + c^H \Lambda^{-1} c

The prior :math:`\Lambda` is that of ``spectrum.py``, and :math:`R` that of ``noise_covariance.py``.
Each step learns both afresh. Conjugate gradients (CG) solve this without a matrix. Their
preconditioner is the diagonal posterior of ``posterior.py``, which also gives the error variance.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.layout import noise_per_antenna, received_spectra, signal_level
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, double, ratio, scale
from ..kernels.steps import Run, directly
from ..kernels.streams import for_each_stream, over_batch, sum_streams
from .channel_fit import SoftSymbols
from .doppler_hypotheses import DopplerHypotheses
from .evidence import Evidence
from .likelihood import Likelihood
from .noise_covariance import NoiseCovariance
from .posterior import Eigenbasis, Posterior
from .slot_basis import SlotBasis, SymbolSet, in_kl_basis
from .spectrum import Spectrum
from .spectrum_prior import SpectrumPrior


class Slot(NamedTuple):
    """The estimator's input. Estimates are those of the signal divided by its ``level``."""

    #: ``[batch, antenna, symbol, subcarrier]``, with a power of about 1.
    spectra: tf.Tensor
    #: ``[batch, pilot symbol, stream, subcarrier]``.
    pilots: tf.Tensor
    #: ``[batch, antenna]``: that level; and the least power of noise and interference together.
    level: tf.Tensor
    least_noise: tf.Tensor


class SlotEstimate(NamedTuple):
    """What is known of a slot's channel."""

    coefficients: tf.Tensor
    spectrum: Spectrum
    noise: NoiseCovariance
    posterior: Posterior
    #: ``[batch * stream, beam]``: each eigenbeam's share of the whitened channel's power.
    beam_shares: tf.Tensor


class SlotEstimator:
    """``max_doppler`` is in Hz, and bounds the first estimate of the Doppler spread.

    ``tempering`` is the exponent on the pilots' likelihood in that estimate.
    """

    def __init__(self, basis: SlotBasis, max_doppler: float | None, tempering: float = 1.0) -> None:
        self.basis, frame = basis, basis.frame
        data_free = (frame.occupied & ~frame.data.any(1))[frame.pilot_symbols]
        self._pilot_symbols = SymbolSet(basis, frame.pilot_symbols, data_free)
        everything = np.tile(frame.occupied, (frame.num_symbols, 1))
        self.all_symbols = SymbolSet(basis, np.arange(frame.num_symbols), everything)
        energy = np.einsum("nsk,npk->snp", abs(frame.pilots) ** 2, self._pilot_symbols.reach)
        self._first_power = frame.fft_size * len(data_free) / energy[..., 0].sum()
        widest = max_doppler and max_doppler / frame.subcarrier_spacing
        self._hypotheses = DopplerHypotheses(self._pilot_symbols, energy, widest, tempering)

    def read(self, y: tf.Tensor, no: tf.Tensor | None, pilots: tf.Tensor | None = None) -> Slot:
        """From Sionna's ``y`` and ``no``. ``pilots`` replace the values of the grid's."""
        frame = self.basis.frame
        spectra = received_spectra(y, self.basis.ramp, frame.occupied)
        level = signal_level(tf.gather(spectra, frame.pilot_symbols, axis=2))
        given = tf.zeros_like(level) if no is None else noise_per_antenna(no, y) / level**2
        pilots = tf.constant(frame.pilots[None], y.dtype) if pilots is None else pilots
        spectra = scale(1 / level[..., None, None], spectra)
        # An antenna that gives only zeros is not a perfect one.
        is_silent = tf.cast(tf.reduce_all(spectra == 0, [2, 3]), level.dtype)
        least_noise = tf.maximum(given, is_silent)
        return Slot(spectra, over_batch(pilots, y), level, least_noise)

    def from_pilots(
        self, slot: Slot, num_steps: int, prior: SpectrumPrior | None = None, run: Run = directly
    ) -> SlotEstimate:
        """The first step takes the whole signal for noise, and each later one what is left.

        Several streams take one step before those, with no test of the Doppler. Until the others'
        pilots are fitted, they would pass for a stream's ICI.
        """
        untested = int(self.all_symbols.num_streams > 1)

        def step(index: tf.Tensor, estimate: SlotEstimate) -> SlotEstimate:
            return run(self._pilot_step, slot, estimate, prior, index >= untested)

        return repeat(step, run(self._nothing_known, slot), untested + num_steps)

    def update(
        self,
        slot: Slot,
        estimate: SlotEstimate,
        evidence: Evidence,
        prior: SpectrumPrior,
        step_size: tf.Tensor,
    ) -> SlotEstimate:
        """One step on the ``evidence`` of all symbols."""
        return self._step(self.all_symbols, slot, estimate, evidence, prior, double(step_size))

    def responses(self, symbols: SymbolSet, estimate: SlotEstimate) -> tf.Tensor:
        """``[batch * symbol * stream, antenna, order, subcarrier]``."""
        spectrum, dtype = estimate.spectrum, estimate.noise.whitener.dtype
        return symbols.responses(estimate.coefficients, spectrum.kl_basis, spectrum.gains, dtype)

    def beam_errors(self, estimate: SlotEstimate) -> tf.Tensor:
        """``[batch * stream, symbol, beam]``: a subcarrier's error variance over the noise."""
        posterior = estimate.posterior
        variance = posterior.beam_variance(self.all_symbols, estimate.spectrum.gains)
        return posterior.beams.gains[:, None] * tf.reduce_sum(variance, 2)

    def _nothing_known(self, slot: Slot) -> SlotEstimate:
        symbols, num_modes = self.all_symbols, len(self.basis.lines)
        one = double(for_each_stream(tf.ones_like(slot.level), symbols.num_streams))
        power, doppler = self._first_power * one[:, 0], self._hypotheses.prior_mean
        spectrum = Spectrum.assumed(self.basis, power, doppler, one.shape[1])
        modes = Eigenbasis.isotropic(0 * power, num_modes)
        beams = Eigenbasis.isotropic(one[:, 0], one.shape[1])
        posterior = Posterior(modes, beams, spectrum.power[:, None, None])
        noise = NoiseCovariance.white(symbols, slot.level)
        zero = tf.zeros_like(posterior.variance, tf.complex128)
        return SlotEstimate(zero, spectrum, noise, posterior, one)

    def _pilot_step(
        self, slot: Slot, last: SlotEstimate, prior: SpectrumPrior | None, tests_doppler: tf.Tensor
    ) -> SlotEstimate:
        symbols = self._pilot_symbols
        received, responses = symbols.received(slot.spectra), self.responses(symbols, last)
        sent = SoftSymbols.known(symbols.sent_pilots(slot.pilots))
        one, weight = tf.ones_like(sent.variance), tf.ones_like(tf.math.real(received[:, 0, :1]))
        residual = received - symbols.channel(responses).apply(sent.mean)
        evidence = Evidence(responses, residual, sent, one, one, weight)
        return self._step(symbols, slot, last, evidence, prior, 1.0, tests_doppler)

    def _learn_noise(
        self, symbols: SymbolSet, slot: Slot, last: SlotEstimate, evidence: Evidence
    ) -> NoiseCovariance:
        by_symbol = tf.reduce_sum(self.beam_errors(last), -1, keepdims=True)
        error = symbols.folded(tf.gather(by_symbol, symbols.symbols, axis=1))
        error *= symbols.by_element(
            self.basis.frame.is_sending[symbols.symbols, :, None], slot.level, error.dtype
        )
        absorbed, error = (
            sum_streams(tf.cast(x, slot.level.dtype), symbols.num_streams)
            for x in (last.posterior.degrees_of_freedom / slot.level.shape[1], error)
        )
        return last.noise.learn(symbols, evidence, absorbed, error, slot.least_noise)

    def _step(
        self,
        symbols: SymbolSet,
        slot: Slot,
        last: SlotEstimate,
        evidence: Evidence,
        prior: SpectrumPrior | None,
        step_size: tf.Tensor,
        tests_doppler: tf.Tensor = False,
    ) -> SlotEstimate:
        """The noise; then the channel; then its prior."""
        on_pilots, spectrum, basis = symbols is self._pilot_symbols, last.spectrum, self.basis
        noise = self._learn_noise(symbols, slot, last, evidence)
        likelihood = Likelihood(symbols, noise, evidence, last.coefficients, on_pilots)
        over_antennas, energy = likelihood.information(spectrum)
        beams = Eigenbasis.of(spectrum.spatial, over_antennas)
        if on_pilots:
            matched = likelihood.matched(spectrum, beams)
            tested = self._hypotheses.test(spectrum, matched, beams.gains)
            tested = tested.with_doppler(basis, tested.doppler, prior)
            spectrum = tf.nest.map_structure(
                functools.partial(tf.where, tests_doppler), tested, spectrum
            )
        posterior = spectrum.posterior(basis, symbols.information(energy, spectrum.gains), beams)
        white = likelihood.newton_step(spectrum, posterior, step_size)

        learnt = spectrum.learn_delays(basis, posterior, white, prior)
        learnt = learnt.learn_spatial(posterior, white)
        if on_pilots:
            learnt = learnt.learn_power(posterior, white)
        else:
            doppler = spectrum.learn_doppler(basis, posterior, white)
            learnt = learnt.with_doppler(basis, doppler, prior)
        rotation = tf.matmul(learnt.kl_basis, spectrum.kl_basis, transpose_b=True)
        coefficients = in_kl_basis(posterior.from_white(white), rotation)
        power = tf.reduce_sum(posterior.information * abs2(white), [1, 3])
        shares = ratio(power, tf.reduce_sum(power, -1, keepdims=True))
        return SlotEstimate(coefficients, learnt, noise, posterior, shares)
