"""The quadratic model of a slot's likelihood, and Newton's step on it under the prior."""

import tensorflow as tf

from ..kernels.conjugate_gradient import conjugate_gradient
from ..kernels.numerics import abs2, as_complex, double, ratio, scale
from ..kernels.streams import by_stream, for_each_stream, into_batch, sum_by_user
from .channel_fit import LEAST_NOISE, LONGEST_STEP
from .evidence import Evidence
from .noise_covariance import NoiseCovariance
from .posterior import Eigenbasis, Posterior
from .slot_basis import LEADING_ORDERS, SymbolSet, in_kl_basis
from .spectrum import Spectrum

#: The most CG steps in a step on the pilots. Streams need them at high SNR, since each one's ICI
#: resembles the pilots on the next comb. Random data hardly couple the streams and the orders, and
#: take one, whose length only the leading orders decide.
PILOT_CG_STEPS = 12
#: CG stops once its own error seems to be this share of the estimate's. The residual understates it
#: for layers on one comb: at 0.005, their Doppler test fails in some slots.
TRUNCATION_SHARE = 1e-4


class Likelihood:
    """Around the ``coefficients`` that gave this ``evidence``."""

    def __init__(
        self,
        symbols: SymbolSet,
        noise: NoiseCovariance,
        evidence: Evidence,
        coefficients: tf.Tensor,
        on_pilots: bool,
    ) -> None:
        self._symbols, self._noise, self._evidence = symbols, noise, evidence
        self._coefficients, self._on_pilots = coefficients, on_pilots
        responses, residual, sent, admitted, certainty, weight = evidence
        self._unmasked = weight / symbols.each_symbol(noise.spikes)
        self._weights = self._unmasked * symbols.by_element(symbols.mask, noise.floor, weight.dtype)
        #: Of the pilots that would give the same Fisher information.
        self._power = admitted * certainty * (abs2(sent.mean) + sent.variance)
        projected = symbols.channel(responses).project(self._filtered(residual))
        score = scale(admitted, tf.math.conj(sent.mean))[:, None, None] * projected
        # Without the covariance term, unreliable decisions would inflate the channel in its fades.
        self._score = symbols.correlate(score - self._covariance_term(admitted, responses))

    def information(self, spectrum: Spectrum) -> tuple[tf.Tensor, tf.Tensor]:
        """The Fisher information's factors: over the antennas, and by symbol and order.

        The first is the tiles' mean precision. In the second, a tile counts by the stream's SINR.
        """
        count, tiles = self._symbols.num_streams, self._noise.tiles(self._symbols)
        precision = tiles.of_groups(self._noise.precision)
        shares = tiles.sums(for_each_stream(self._weights, count) * self._power, count)
        shares = ratio(shares, tf.reduce_sum(shares, [1, 3], keepdims=True))
        mean = tf.einsum("bgsc,bgcij->bsij", as_complex(shares), precision)
        spatial = tf.cast(by_stream(spectrum.spatial, count), precision.dtype)
        sinr = tf.math.real(tf.einsum("bsji,bgcij->bgsc", spatial, precision))
        relative = tiles.spread(ratio(sinr, tf.reduce_sum(shares * sinr, [1, 3], keepdims=True)))
        energy = self._energy(relative * for_each_stream(self._unmasked, count))
        return tf.cast(into_batch(mean), tf.complex128), energy

    def matched(self, spectrum: Spectrum, beams: Eigenbasis) -> tf.Tensor:
        """The pilots' matched filter on each eigenbeam, in noise of the variance 1."""
        fitted = self._symbols.legendre(self._coefficients, spectrum.gains)
        fitted = scale(double(self._energy(1.0))[..., None, None], fitted)
        score = in_kl_basis(tf.cast(self._score, fitted.dtype), spectrum.kl_basis)
        amplitudes = tf.sqrt(beams.gains + LEAST_NOISE**2)[:, None, None, :, None]
        fitted = tf.einsum("bca,bnpar->bnpcr", beams.inverse, fitted)
        score = tf.einsum("bac,bnpar->bnpcr", tf.math.conj(beams.vectors), score)
        return tf.cast(scale(amplitudes, fitted) + scale(1 / amplitudes, score), self._score.dtype)

    def newton_step(self, spectrum: Spectrum, posterior: Posterior, size: tf.Tensor) -> tf.Tensor:
        """The white coefficients after conjugate gradients (CG), whose step has a factor."""
        symbols, start = self._symbols, posterior.to_white(self._coefficients)

        def flat(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(x, [-1, start.shape[1:].num_elements()])

        def shaped(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(x, [-1, *start.shape[1:]])

        def with_prior(gradient: tf.Tensor, white: tf.Tensor) -> tf.Tensor:
            return flat(posterior.white_gradient(gradient) + scale(1 / posterior.power, white))

        def curvature(change: tf.Tensor) -> tf.Tensor:
            white = shaped(change)
            return with_prior(self._curvature(spectrum, posterior.from_white(white)), white)

        variance, count = flat(posterior.variance), symbols.num_streams
        freedom = sum_by_user(posterior.degrees_of_freedom, count)[:, None]
        new, _ = conjugate_gradient(
            [(curvature, PILOT_CG_STEPS if self._on_pilots else 1)],
            flat(start),
            with_prior(symbols.in_modes(self._score, spectrum.kl_basis, spectrum.gains), -start),
            lambda x: scale(variance, x),
            count,
            TRUNCATION_SHARE * freedom if self._on_pilots else None,
        )
        return start + scale(size, shaped(new) - start)

    def _energy(self, weights: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, symbol, order]``."""
        power = self._symbols.unfolded(weights * self._power)
        return tf.reduce_sum(power[:, :, None] * self._symbols.reach, -1)

    def _filtered(self, received: tf.Tensor) -> tf.Tensor:
        return scale(self._weights[:, None], self._noise.solve(self._symbols, received))

    def _covariance_term(self, share: tf.Tensor, responses: tf.Tensor) -> tf.Tensor:
        """The gradient of the cost's term in the symbols' covariance."""
        if self._on_pilots:
            return 0.0
        each = share * for_each_stream(self._weights, self._symbols.num_streams)
        errors = self._evidence.sent.error_correlation(responses)
        return scale(each[:, None, None], self._noise.solve(self._symbols, errors))

    def _curvature(self, spectrum: Spectrum, change: tf.Tensor) -> tf.Tensor:
        symbols, evidence = self._symbols, self._evidence
        share = evidence.admitted * tf.maximum(evidence.certainty, 1 / LONGEST_STEP)
        mean = scale(tf.sqrt(share + LEAST_NOISE), evidence.sent.mean)
        basis = spectrum.kl_basis, spectrum.gains[:, : None if self._on_pilots else LEADING_ORDERS]
        channel = symbols.channel(symbols.responses(change, *basis, mean.dtype))
        effect = channel.project(self._filtered(channel.apply(mean)))
        effect *= tf.math.conj(mean)[:, None, None]
        effect += self._covariance_term(share, channel.responses)
        return symbols.in_modes(symbols.correlate(effect), *basis)
