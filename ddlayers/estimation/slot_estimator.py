r"""The MAP estimate of a slot's channel, from its pilots and its soft data at once.

A pilot is a symbol of variance zero. With the symbols' means :math:`\bar x` and their covariance
:math:`V`, the coefficients :math:`c` of ``slot_basis.py`` minimise

.. math::
    \frac{\|y - H(c)\, \bar x\|^2 + \operatorname{tr}\, H(c) V H(c)^H}{\sigma^2}
    + c^H \Lambda^{-1} c

The prior :math:`\Lambda` is the delay-Doppler spectrum of ``spectrum.py``. Conjugate gradients (CG)
solve this without a matrix. Their preconditioner treats the streams and the delay components as
independent, which leaves a small inverse for each; it also gives the estimate's error variance.
Each step learns the noise :math:`\sigma^2` and the spectrum afresh.
"""

import functools
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.layout import noise_per_antenna, received_spectra, signal_level
from ..kernels.conjugate_gradient import conjugate_gradient
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, double, scale, swap_axes
from ..kernels.streams import by_stream, for_each_stream, over_batch, sum_streams
from .channel_fit import LEAST_FREEDOM, LEAST_NOISE, LONGEST_STEP, SoftSymbols
from .doppler_hypotheses import DopplerHypotheses
from .slot_basis import LEADING_ORDERS, SlotBasis, SymbolSet, in_kl_basis
from .spectrum import Posterior, Spectrum, matrix_times

#: CG steps in a step on the pilots: for one stream, and for several, each of whose ICI resembles
#: the pilots on the next comb. Random data hardly couple the streams and the orders, and take one,
#: whose length only the leading orders decide.
PILOT_CG_STEPS, PILOT_CG_STEPS_OF_STREAMS = 4, 12


class Slot(NamedTuple):
    """The estimator's input. Estimates are those of the signal divided by its ``level``."""

    #: ``[batch, antenna, symbol, subcarrier]``, with a power of about 1.
    spectra: tf.Tensor
    #: ``[batch, pilot symbol, stream, subcarrier]``.
    pilots: tf.Tensor
    #: ``[batch, antenna]``.
    level: tf.Tensor
    least_noise: tf.Tensor


class SlotEstimate(NamedTuple):
    """What is known of a slot's channel."""

    coefficients: tf.Tensor
    spectrum: Spectrum
    #: ``[batch, antenna]``: the variance that the fit assumed, and that which the residual showed.
    noise: tf.Tensor
    measured_noise: tf.Tensor
    #: ``[batch * stream, mode, mode]``: the error's covariance on a subcarrier, over the noise.
    covariance: tf.Tensor
    #: ``[batch * stream]``: the degrees of freedom that the fit takes up on each antenna.
    absorbed: tf.Tensor


class Evidence(NamedTuple):
    """What some symbols say about the channel. They lie in the batch."""

    #: The present estimate's, and the signal less these applied to the means of ``sent``.
    responses: tf.Tensor
    residual: tf.Tensor
    sent: SoftSymbols
    #: ``[batch * symbol * stream, subcarrier]``: each one's weight in the fit, and its Fisher
    #: information over a pilot's.
    admitted: tf.Tensor
    certainty: tf.Tensor
    #: ``[batch * symbol, 1]``: the noise over all that disturbs the symbol.
    weight: tf.Tensor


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
        return Slot(spectra, over_batch(pilots, y), level, tf.maximum(given, LEAST_NOISE))

    def from_pilots(self, slot: Slot, num_steps: int) -> SlotEstimate:
        """The first step takes the whole signal for noise, and each later one what is left.

        Several streams take one step before those, with no test of the Doppler. Until the others'
        pilots are fitted, they would pass for a stream's ICI.
        """
        symbols, untested = self._pilot_symbols, int(self.all_symbols.num_streams > 1)
        received = symbols.received(slot.spectra)
        sent = SoftSymbols.known(symbols.sent_pilots(slot.pilots))
        one, weight = tf.ones_like(sent.variance), tf.ones_like(tf.math.real(received[:, 0, :1]))

        def step(index: tf.Tensor, estimate: SlotEstimate) -> SlotEstimate:
            responses = self.responses(symbols, estimate)
            residual = received - symbols.channel(responses).apply(sent.mean)
            evidence = Evidence(responses, residual, sent, one, one, weight)
            return self._step(symbols, slot, estimate, evidence, index >= untested)

        return repeat(step, self._nothing_known(slot), untested + num_steps)

    def update(self, slot: Slot, estimate: SlotEstimate, evidence: Evidence) -> SlotEstimate:
        """One step on the ``evidence`` of all symbols."""
        return self._step(self.all_symbols, slot, estimate, evidence)

    def responses(self, symbols: SymbolSet, estimate: SlotEstimate) -> tf.Tensor:
        """``[batch * symbol * stream, antenna, order, subcarrier]``."""
        spectrum, is_single = estimate.spectrum, estimate.noise.dtype == tf.float32
        dtype = tf.complex64 if is_single else tf.complex128
        return symbols.responses(estimate.coefficients, spectrum.kl_basis, spectrum.gains, dtype)

    def error(self, estimate: SlotEstimate, num_orders: int | None = None) -> tf.Tensor:
        """``[batch * symbol * stream, antenna]``: the error variance on a subcarrier."""
        symbols = self.all_symbols
        by_order = symbols.variance(estimate.covariance, estimate.spectrum.gains)
        relative = tf.cast(tf.reduce_sum(by_order[..., :num_orders], -1), estimate.noise.dtype)
        noise = for_each_stream(estimate.noise, symbols.num_streams)
        return symbols.folded(relative[..., None] * noise[:, None])

    def _nothing_known(self, slot: Slot) -> SlotEstimate:
        one, count = tf.ones_like(slot.level), len(self.basis.lines)
        each = double(for_each_stream(one, self.all_symbols.num_streams))
        power = self._first_power * each[:, 0]
        spectrum = Spectrum.assumed(self.basis, power, self._hypotheses.prior_mean)
        zero = tf.zeros_like(each, tf.complex128)
        coefficients = zero[:, None, :, None] + np.zeros((count, 1, self.basis.delays.rank))
        covariance = zero[:, :1, None] + np.zeros((count, count))
        return SlotEstimate(coefficients, spectrum, one, one, covariance, 0 * power)

    def _step(
        self,
        symbols: SymbolSet,
        slot: Slot,
        last: SlotEstimate,
        evidence: Evidence,
        tests_doppler: tf.Tensor = False,
    ) -> SlotEstimate:
        """The noise; then the channel, in units of that noise; then its spectrum."""
        on_pilots, num_streams = symbols is self._pilot_symbols, symbols.num_streams
        mask = symbols.by_element(symbols.mask, slot.level, slot.level.dtype)
        measured = _residual_noise(symbols, last, evidence, mask)
        noise = tf.maximum(measured, slot.least_noise)
        amplitude = tf.sqrt(double(for_each_stream(noise, num_streams)))[:, None, :, None]
        old = scale(1 / amplitude, last.coefficients)
        spectrum = last.spectrum.scaled(_change_of_snr(last, noise, num_streams))

        weights = evidence.weight * mask
        score = scale(
            tf.cast(1 / amplitude, noise.dtype)[:, None], _score(symbols, evidence, weights)
        )
        energy = _energy(symbols, evidence)
        if on_pilots:
            fitted = scale(double(energy)[..., None, None], symbols.legendre(old, spectrum.gains))
            matched = in_kl_basis(tf.cast(score, old.dtype), spectrum.kl_basis) + fitted
            tested = self._hypotheses.test(spectrum, tf.cast(matched, score.dtype))
            spectrum = tf.nest.map_structure(
                functools.partial(tf.where, tests_doppler), tested, spectrum
            )
        posterior = spectrum.posterior(self.basis, symbols.information(energy, spectrum.gains))
        solver = _Newton(symbols, spectrum, posterior, evidence, weights, on_pilots)
        new = solver.step(old, symbols.in_modes(score, spectrum.kl_basis, spectrum.gains))

        learnt = spectrum.learn_delays(self.basis, posterior, new)
        if not on_pilots:
            learnt = learnt._replace(doppler=spectrum.learn_doppler(self.basis, posterior, new))
        rotation = tf.matmul(learnt.kl_basis, spectrum.kl_basis, transpose_b=True)
        return SlotEstimate(
            scale(amplitude, in_kl_basis(new, rotation)),
            learnt,
            noise,
            measured,
            tf.reduce_sum(posterior.covariance, -1),
            tf.reduce_sum(posterior.absorbed, -1),
        )


def _residual_noise(
    symbols: SymbolSet, estimate: SlotEstimate, evidence: Evidence, mask: tf.Tensor
) -> tf.Tensor:
    """The residual's power, mostly on the symbols whose channel and data are well known."""
    num_streams, sent = symbols.num_streams, evidence.sent
    energy = tf.reduce_sum(mask[:, None] * abs2(evidence.residual), -1)
    energy += sum_streams(sent.uncertain_energy(evidence.responses), num_streams)
    trust = tf.reduce_mean(by_stream(evidence.admitted * evidence.certainty, num_streams), [1, 2])
    weight = evidence.weight * trust[:, None]
    energy, count = (
        tf.reduce_sum(by_stream(weight * x, len(symbols.symbols)), 1)
        for x in (energy, tf.reduce_sum(mask, -1, keepdims=True))
    )
    absorbed = tf.cast(sum_streams(estimate.absorbed, num_streams), count.dtype)[:, None]
    return energy / tf.maximum(count - absorbed, LEAST_FREEDOM * count)


def _change_of_snr(last: SlotEstimate, noise: tf.Tensor, num_streams: int) -> tf.Tensor:
    """``[batch * stream, 1]``: the factor on the spectrum, which counts in units of noise."""
    energy = tf.reduce_sum(abs2(last.coefficients), [1, 3]) + LEAST_NOISE**3
    new, old = (
        tf.reduce_sum(energy / double(for_each_stream(x, num_streams)), 1, keepdims=True)
        for x in (noise, last.noise)
    )
    return new / old


def _score(symbols: SymbolSet, evidence: Evidence, weights: tf.Tensor) -> tf.Tensor:
    """The likelihood's gradient, by symbol and order."""
    responses, residual, sent, admitted, *_ = evidence
    projected = symbols.channel(responses).project(scale(weights[:, None], residual))
    score = scale(admitted, tf.math.conj(sent.mean))[:, None, None] * projected
    # Without the covariance term, unreliable decisions would inflate the channel in its fades.
    each = admitted * for_each_stream(weights, symbols.num_streams)
    return symbols.correlate(score - scale(each[:, None, None], sent.error_correlation(responses)))


def _energy(symbols: SymbolSet, evidence: Evidence) -> tf.Tensor:
    """``[batch * stream, symbol, order]``: the Fisher information on one coefficient."""
    sent, weight = evidence.sent, for_each_stream(evidence.weight, symbols.num_streams)
    power = weight * evidence.admitted * evidence.certainty * (abs2(sent.mean) + sent.variance)
    return tf.reduce_sum(symbols.unfolded(power)[:, :, None] * symbols.reach, -1)


class _Newton(NamedTuple):
    """The quadratic model of one step. Each antenna is a system of its own."""

    symbols: SymbolSet
    spectrum: Spectrum
    posterior: Posterior
    evidence: Evidence
    weights: tf.Tensor
    on_pilots: bool

    def step(self, start: tf.Tensor, score: tf.Tensor) -> tf.Tensor:
        """The coefficients after CG from ``start``, where the likelihood has this ``score``."""
        _, num_modes, num_antennas, rank = start.shape

        def flat(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(swap_axes(x, 1, 2), [-1, num_antennas, num_modes * rank])

        def shaped(x: tf.Tensor) -> tf.Tensor:
            return swap_axes(tf.reshape(x, [-1, num_antennas, num_modes, rank]), 1, 2)

        num_steps = PILOT_CG_STEPS if self.symbols.num_streams == 1 else PILOT_CG_STEPS_OF_STREAMS
        new, _ = conjugate_gradient(
            [(lambda x: flat(self._curvature(shaped(x))), num_steps if self.on_pilots else 1)],
            flat(start),
            flat(score - self.spectrum.prior_times(self.posterior, start)),
            lambda x: flat(matrix_times(self.posterior.covariance, shaped(x))),
            self.symbols.num_streams,
        )
        return shaped(new)

    def _curvature(self, change: tf.Tensor) -> tf.Tensor:
        symbols, spectrum, sent = self.symbols, self.spectrum, self.evidence.sent
        share = self.evidence.admitted * tf.maximum(self.evidence.certainty, 1 / LONGEST_STEP)
        mean = scale(tf.sqrt(share + LEAST_NOISE), sent.mean)
        basis = spectrum.kl_basis, spectrum.gains[:, : None if self.on_pilots else LEADING_ORDERS]
        channel = symbols.channel(symbols.responses(change, *basis, mean.dtype))
        effect = channel.project(scale(self.weights[:, None], channel.apply(mean)))
        effect *= tf.math.conj(mean)[:, None, None]
        if not self.on_pilots:
            each = share * for_each_stream(self.weights, symbols.num_streams)
            effect += scale(each[:, None, None], sent.error_correlation(channel.responses))
        likelihood = symbols.in_modes(symbols.correlate(effect), *basis)
        return likelihood + spectrum.prior_times(self.posterior, change)
