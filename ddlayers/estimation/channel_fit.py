r"""The MAP estimate of one symbol's channel from soft decisions, by preconditioned EM steps.

With the symbols' means :math:`\bar x` and variances :math:`v`, the coefficients :math:`c` minimise

.. math::
    \frac{\|y - H(c)\, \bar x\|^2 + \sum_{p,k} v_k |g_{p,k}(c)|^2}{\sigma^2}
    + (c - m)^H P^{-1} (c - m)

The prior has the mean :math:`m` and the covariance :math:`P`. The estimate is stored as :math:`c =
m + P u`, so :math:`P` is never inverted. At the minimum, :math:`u` is the score of the likelihood.
Several streams are fitted jointly, each under its own prior, and their symbols' posterior
covariance then replaces :math:`v_k`.
"""

import copy
from typing import Any, NamedTuple

import tensorflow as tf

from ..kernels.bases import legendre_basis
from ..kernels.cfo import SymbolCFO
from ..kernels.numerics import abs2, double, inner, ratio, scale, short_sum
from ..kernels.operator import SymbolChannel
from ..kernels.small_matrices import times
from ..kernels.streams import by_stream, for_each_stream, into_batch, sum_streams
from .delay_profile import change_basis
from .kalman import KalmanState, per_antenna, shrinkage, trace
from .response_basis import ResponseBasis

#: The least share of the residual's degrees of freedom that the noise estimate assumes.
LEAST_FREEDOM = 1 / 8
#: The least noise variance. A covariance that fell further would be lost to rounding.
LEAST_NOISE = 1e-7
#: The longest channel step, in EM steps. EM is slow on unreliable decisions, but longer steps
#: overshoot.
LONGEST_STEP = 2.0


class SoftSymbols(NamedTuple):
    """The posterior of the transmitted symbols, ``[batch * stream, subcarrier]``."""

    mean: tf.Tensor
    variance: tf.Tensor
    #: ``[batch, stream, stream, subcarrier]``, or empty if the streams' errors are independent.
    covariance: tf.Tensor | tuple[()] = ()

    @classmethod
    def known(cls, pilots: tf.Tensor) -> "SoftSymbols":
        """Symbols with variance zero."""
        return cls(pilots, tf.zeros_like(tf.math.real(pilots)))

    def error_correlation(self, responses: tf.Tensor) -> tf.Tensor:
        """The symbols' posterior covariance times the streams' responses."""
        if isinstance(self.covariance, tuple):
            return scale(self.variance[:, None, None], responses)
        streams = by_stream(responses, self.covariance.shape[1])
        return into_batch(short_sum(self.covariance[:, :, :, None, None] * streams[:, :, None], 1))

    def uncertain_energy(self, responses: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, antenna]``: the received energy of each stream's symbol errors."""
        if isinstance(self.covariance, tuple):
            return tf.reduce_sum(self.variance[:, None] * short_sum(abs2(responses), 2), -1)
        return tf.reduce_sum(inner(responses, self.error_correlation(responses)), 2)


class Fit(NamedTuple):
    """A channel estimate, of shape ``[batch * stream, order, part, antenna, component]``."""

    #: The estimate is the prior's mean plus its covariance times this.
    score: tf.Tensor
    #: ``[batch * stream, antenna, order, subcarrier]``: the estimate's frequency responses.
    responses: tf.Tensor
    #: ``[batch, antenna, subcarrier]``: the signal minus the estimate applied to the symbols'
    #: means.
    residual: tf.Tensor
    #: ``[batch, antenna]``: the noise variance, from the residual before the last step.
    noise: tf.Tensor
    #: ``[batch * stream, antenna]``: the Fisher information on a coefficient, given the symbols.
    information: tf.Tensor
    #: ``[batch * stream, antenna]``: the estimate's error variance on one subcarrier.
    error: tf.Tensor

    def coefficients(self, prior: KalmanState) -> tf.Tensor:
        """The estimate."""
        return prior.mean + times(prior.covariance, self.score)

    def extrinsic(
        self, prior: KalmanState, certainty: tf.Tensor = 1.0
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The estimate without the prior's shrinkage, and its variance on each antenna."""
        variance = ratio(tf.constant(1.0, tf.float64), double(certainty) * self.information)
        measured = self.coefficients(prior) + per_antenna(variance) * self.score
        return tf.cast(measured, self.noise.dtype), tf.cast(variance, self.noise.dtype)


class ChannelFitter:
    """Maps between coefficients in the Karhunen-Loeve basis and a symbol's subcarriers."""

    def __init__(
        self,
        basis: ResponseBasis,
        num_legendre: int,
        dtype: tf.DType,
        num_streams: int = 1,
        num_layers: int = 1,
    ) -> None:
        self.basis, self.num_legendre = basis, num_legendre
        self.num_streams, self.num_layers = num_streams, num_layers
        self.fft_size, self.num_occupied = len(basis.occupied), float(basis.occupied.sum())
        self.occupied = basis.occupied.astype(dtype.as_numpy_dtype)
        self.shapes = tf.constant(legendre_basis(self.fft_size, num_legendre), dtype)
        self.cfo: SymbolCFO | None = None
        self._centres: tf.Tensor | None = None

    def _with(self, **changes: Any) -> "ChannelFitter":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def joining(self, centres: tf.Tensor) -> "ChannelFitter":
        """A fitter of one constant channel to several symbols, at the times ``[batch, symbol]``."""
        basis, streams = self.basis.repeated(centres.shape[1]), (self.num_streams, self.num_layers)
        return ChannelFitter(basis, 1, centres.dtype, *streams)._with(_centres=centres)

    def reading(self, subcarriers: tf.Tensor) -> "ChannelFitter":
        """A fitter that uses only the subcarriers in this mask, ``[batch, subcarrier]``."""
        count = tf.maximum(tf.reduce_sum(subcarriers, -1, keepdims=True), 1)
        return self._with(occupied=subcarriers[:, None], num_occupied=count)

    def _symbol_cfo(self, values: tf.Tensor, num_users: int, num_layers: int) -> SymbolCFO:
        centres = tf.zeros([1, 1], values.dtype)
        if self._centres is not None:
            centres = for_each_stream(self._centres, num_users)
        return SymbolCFO.of(values, num_layers, self.fft_size // centres.shape[1], centres)

    def with_cfos(self, cfo: tf.Tensor) -> "ChannelFitter":
        """A fitter for streams with these CFOs, ``[batch * stream]``."""
        users = (self.num_streams // self.num_layers, self.num_layers)
        return self._with(cfo=self._symbol_cfo(tf.cast(cfo, self.shapes.dtype), *users))

    def centred(self, spectrum: tf.Tensor) -> tuple["ChannelFitter", tf.Tensor]:
        """The fitter and a received ``spectrum``, with the users' mean CFO removed from both.

        This returns the pilots to their own subcarriers. It is exact only without empty
        subcarriers.
        """
        if self.cfo is None:
            return self, spectrum
        mean = self.total(self.cfo.values) / self.num_streams
        common = self._symbol_cfo(mean, 1, 1)
        spectrum = common.to_spectra(common.removed(common.to_samples(spectrum)))
        if self.num_streams == self.num_layers:
            return self._with(cfo=None), spectrum
        return self.with_cfos(self.cfo.values - self.shared(mean)), spectrum

    def decorrelated(self, covariance: tf.Tensor) -> tf.Tensor:
        """The streams' error ``covariance``, decorrelated over a symbol by their unequal CFOs."""
        if self.cfo is None or self.num_streams == self.num_layers:
            return covariance
        values = by_stream(self.cfo.values, self.num_streams)
        half = tf.maximum(abs(values[:, None] - values[:, :, None]) / 2, 1e-6)
        return scale((tf.sin(half) / half)[..., None], covariance)

    def total(self, x: tf.Tensor) -> tf.Tensor:
        """The sum over each example's streams."""
        return sum_streams(x, self.num_streams)

    def shared(self, x: tf.Tensor) -> tf.Tensor:
        """An example's value for each of its streams."""
        return for_each_stream(x, self.num_streams)

    def responses(self, coefficients: tf.Tensor, kl_basis: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, antenna, order, subcarrier]``."""
        return self.basis.responses(
            change_basis(tf.cast(coefficients, kl_basis.dtype), kl_basis, back=True)
        )

    def channel(self, responses: tf.Tensor) -> SymbolChannel:
        """The operator with these responses."""
        return SymbolChannel(self.shapes, responses, self.occupied, self.num_streams, self.cfo)

    def energy(self, spectrum: tf.Tensor, responses: tf.Tensor, sent: SoftSymbols) -> tf.Tensor:
        """``[batch, antenna]``: the energy of ``spectrum``, plus that of the symbol errors."""
        return inner(spectrum, spectrum) + self.total(sent.uncertain_energy(responses))

    def residual_noise(self, fit: Fit, sent: SoftSymbols) -> tf.Tensor:
        """``[batch, antenna]``: the noise variance, allowing for the part that the fit absorbed."""
        absorbed = self.total(tf.cast(fit.information, fit.error.dtype) * fit.error)
        free = tf.maximum(self.num_occupied - absorbed, LEAST_FREEDOM * self.num_occupied)
        return self.energy(fit.residual, fit.responses, sent) / free

    def start(self, prior: KalmanState, responses: tf.Tensor, residual: tf.Tensor) -> Fit:
        """The fit that equals the prior, whose responses and residual are given."""
        error = tf.cast(trace(prior.covariance), self.shapes.dtype)
        nothing = tf.zeros_like(error)
        score = tf.zeros_like(prior.mean)
        return Fit(score, responses, residual, self.total(nothing), double(nothing), error)

    def step(
        self,
        fit: Fit,
        prior: KalmanState,
        kl_basis: tf.Tensor,
        sent: SoftSymbols,
        least_noise: tf.Tensor,
        certainty: tf.Tensor = 1.0,
    ) -> Fit:
        """One EM step towards the most probable channel, with an exact line search.

        Data excite all coefficients about equally and independently. The step is the Kalman
        update under that assumption, and repeating it on the residual corrects the assumption.
        A ``certainty [batch * stream, 1]`` under 1 lengthens it towards Newton's.
        """

        def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(a * b, [1, 2, 4])

        misfit = self.energy(fit.residual, fit.responses, sent)
        noise = tf.maximum(misfit / self.num_occupied, least_noise)
        weight = self.shared(1 / double(noise))
        sent_energy = tf.reduce_sum(abs2(sent.mean) + sent.variance, -1, keepdims=True)
        information = weight * double(sent_energy)
        shrink = shrinkage(prior.covariance, double(certainty) * information)

        # Without the covariance term, unreliable decisions would inflate the channel in its fades.
        projected = self.channel(fit.responses).project(fit.residual)
        score = tf.math.conj(sent.mean)[:, None, None] * projected - sent.error_correlation(
            fit.responses
        )
        gradient = (
            per_antenna(weight) * double(change_basis(self.basis.correlate(score), kl_basis))
            - fit.score
        )
        direction = times(shrink, gradient)
        change = times(prior.covariance, direction)

        responses = self.responses(change, kl_basis)
        effect = self.channel(responses).apply(sent.mean)
        softness = self.total(certainty + tf.zeros_like(sent_energy)) / self.num_streams
        curvature = double(softness * self.energy(effect, responses, sent)) / double(noise)
        curvature += self.total(dot(change, direction))
        length = ratio(self.total(dot(change, gradient)), curvature, 1e-12)
        rounded_length = tf.cast(length, noise.dtype)[:, :, None]
        return Fit(
            fit.score + per_antenna(self.shared(length)) * direction,
            fit.responses + scale(self.shared(rounded_length)[..., None], responses),
            fit.residual - scale(rounded_length, effect),
            noise,
            information,
            tf.cast(dot(prior.covariance, shrink), noise.dtype),
        )


def zeroth_order_only(
    prior: KalmanState, resolves_first_order: tf.Tensor
) -> tuple[KalmanState, tf.Tensor]:
    """The prior for a symbol that may observe each subcarrier at one instant, as a chirp does.

    Where ``resolves_first_order [batch]`` is 0, only order 0 is fitted, and it takes on the
    variance of the other orders. The second result is a row with 1 for each fitted order.
    """
    constant = tf.one_hot(0, prior.mean.shape[1], dtype=tf.float64)[:, None, None]
    fitted = tf.maximum(constant, double(resolves_first_order)[:, None, None, None])
    variances = tf.stack([prior.covariance[:, i, i] for i in range(prior.mean.shape[1])], 1)
    absorbed = constant * tf.reduce_sum((1 - fitted) * variances, 1, keepdims=True)
    covariance = fitted[:, None] * fitted[:, :, None] * prior.covariance
    covariance += constant[:, None] * absorbed[:, None]
    return prior._replace(covariance=covariance), fitted[:, None]
