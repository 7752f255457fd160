r"""Each stream's prior: a power delay profile, a Doppler spectrum, and a spatial covariance.

The first two are powers :math:`p_i` of independent paths or lines :math:`a_i`, and are learnt by
MacKay's fixed point for the marginal likelihood. With :math:`C` the covariance of the measured
coefficients :math:`z`,

.. math::
    p_i \leftarrow p_i\, \frac{|a_i^H C^{-1} z|^2}{a_i^H C^{-1} a_i}

A slot holds few independent draws, so the numerator and the denominator are both averaged over
neighbouring paths. The spatial covariance takes the same step as a matrix, with no geometry.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import abs2, as_complex, ratio, real_product, scale, transform_rows
from ..kernels.streams import for_each_example
from .delay_profile import rotated_towards
from .posterior import Eigenbasis, Posterior
from .shrinkage import scatter, shrunk
from .slot_basis import SlotBasis
from .spectrum_prior import SpectrumPrior
from .stream_bases import StreamBases, times_table

#: A path's power is averaged over this share of its delay plus the band's resolution.
SMOOTHING = 0.3
#: The floor of a path's SNR after the slot's processing gain, and of a Doppler line's share of the
#: power. From zero, neither could grow again.
LEAST_POWER = 1e-7
#: The power of a component that only pads a basis.
NO_POWER = 1e-30
#: The strength of the spatial covariance's shrinkage. With less, an array takes noise for beams.
SHRINKAGE = 30.0
#: The longest step on the total power, in MacKay's steps.
LONGEST_POWER_STEP = 4.0


class Spectrum(NamedTuple):
    """All in double precision, with ``batch * stream`` on axis 0."""

    #: ``[..., path]``: the power delay profile.
    paths: tf.Tensor
    #: Its Karhunen-Loeve basis, a row for each component, and ``[..., component]`` their powers.
    kl_basis: tf.Tensor
    power: tf.Tensor
    #: ``[..., line]``: the Doppler spectrum, which sums to 1.
    doppler: tf.Tensor
    #: ``[..., order]``: 1 for each order; with block fading, 0 for all but the first.
    gains: tf.Tensor
    #: ``[..., antenna, antenna]``: the spatial covariance, whose diagonal has the mean 1.
    spatial: tf.Tensor

    @classmethod
    def assumed(
        cls, basis: SlotBasis, total: tf.Tensor, doppler: np.ndarray, num_antennas: int
    ) -> "Spectrum":
        """Before anything is learnt, for streams of the power ``total [batch * stream]``."""
        delays, total = basis.delays, total[:, None]
        one, tables = tf.ones_like(total), tf.constant(delays.initial_kl_basis)
        kl_basis = for_each_example(tables, total[:: tables.shape[0]])
        paths = total * delays.initial_profile
        return cls(
            paths,
            kl_basis,
            _component_powers(paths, times_table(kl_basis, delays.paths)),
            one * doppler,
            one * np.ones(len(basis.shapes)),
            as_complex(one[:, None] * np.eye(num_antennas)),
        )

    def posterior(self, basis: SlotBasis, information: tf.Tensor, beams: Eigenbasis) -> Posterior:
        """Under this prior, given the Fisher ``information`` on the Doppler modes."""
        weighted = scale(self.doppler[:, None], tf.constant(basis.lines))
        doppler = transform_rows(weighted, tf.constant(basis.lines.conj().T))
        return Posterior(Eigenbasis.of(doppler, information), beams, self.power[:, None, None])

    def learn_delays(
        self, basis: SlotBasis, posterior: Posterior, white: tf.Tensor, prior: SpectrumPrior | None
    ) -> "Spectrum":
        """One step on the power delay profile, from the posterior's mean in ``white`` form."""
        pull, delays = scale(1 / posterior.power, white), basis.delays
        parts = tf.stack([tf.math.real(pull), tf.math.imag(pull)], 1)
        rows = tf.reshape(parts, [-1, parts.shape[1:-1].num_elements(), parts.shape[-1]])
        paths = times_table(self.kl_basis, delays.paths)
        moment = tf.matmul(rows, rows, transpose_a=True)
        seen = tf.maximum(tf.reduce_sum(paths * (moment @ paths), 1), 0)
        absorbed = tf.reduce_sum(posterior.absorbed, [1, 2])
        expected = tf.reduce_sum(tf.square(paths) * (absorbed / self.power)[..., None], 1)
        growth = ratio(*(times_table(self.paths * x, _neighbours(basis)) for x in (seen, expected)))
        learnt, gain = self.paths * growth, tf.reduce_sum(posterior.information, [1, 2])
        if prior is not None:
            learnt = prior.on_paths(learnt, basis.path_lags / basis.frame.fft_size)
        return self._with_paths(delays, tf.maximum(learnt, LEAST_POWER / gain))

    def with_doppler(
        self, basis: SlotBasis, learnt: tf.Tensor, prior: SpectrumPrior | None
    ) -> "Spectrum":
        """With this Doppler spectrum, pooled with the ``prior``."""
        return self._replace(
            doppler=learnt if prior is None else prior.on_lines(learnt, basis.dopplers)
        )

    def learn_doppler(self, basis: SlotBasis, posterior: Posterior, white: tf.Tensor) -> tf.Tensor:
        """One step on the Doppler spectrum, which a user's layers share."""
        moment = tf.einsum("bqar,bwar->bqw", scale(1 / posterior.power, white), tf.math.conj(white))
        lines = transform_rows(posterior.modes.inverse, tf.constant(basis.lines))
        absorbed = tf.reduce_sum(posterior.absorbed, [2, 3])[..., None]
        seen, expected = (
            basis.sum_by_user(abs(tf.reduce_sum(x, 1)))
            for x in (real_product(lines, moment @ lines), absorbed * abs2(lines))
        )
        doppler = (self.doppler + LEAST_POWER) * (ratio(seen, expected) + LEAST_POWER)
        return doppler / tf.reduce_sum(doppler, -1, keepdims=True)

    def learn_spatial(self, posterior: Posterior, white: tf.Tensor) -> "Spectrum":
        """One step on the spatial covariance. Its floor is the power of the weakest beams."""
        beams, absorbed, count = posterior.beams, posterior.absorbed, white.shape[2]
        seen = tf.einsum("bqar,bqcr->bac", scale(1 / posterior.power, white), tf.math.conj(white))
        expected = tf.reduce_sum(absorbed, [1, 3]) + NO_POWER
        # Only the shape is learnt here, and the power with the delays.
        seen = scale(ratio(tf.reduce_sum(expected, -1), _trace(seen))[:, None, None], seen)
        vectors = scale(tf.math.rsqrt(expected)[:, None], beams.vectors)
        sample = tf.matmul(vectors @ seen, vectors, adjoint_b=True)

        # Each beam counts towards the floor by the inverse of its power.
        precision = tf.matmul(beams.inverse, beams.inverse, adjoint_b=True)
        weakness = tf.math.real(tf.linalg.diag_part(precision))
        growth = _trace(precision @ seen) / tf.reduce_sum(weakness * expected, -1)
        floor = growth * _trace(precision) / _trace(precision @ precision) + LEAST_POWER
        draws = tf.reduce_sum(weakness[:, None, :, None] * absorbed, 2)
        num_draws = ratio(tf.reduce_sum(draws, [1, 2]) ** 2, tf.reduce_sum(draws**2, [1, 2]))
        spatial = shrunk(
            sample, floor[:, None] * np.ones(count), SHRINKAGE * scatter(count, num_draws)
        )
        factor = _trace(spatial)[:, None] / count
        spatial = scale(1 / factor[:, None], spatial)
        return self._replace(paths=factor * self.paths, power=factor * self.power, spatial=spatial)

    def learn_power(self, posterior: Posterior, white: tf.Tensor) -> "Spectrum":
        """Lengthen the step on the total power to Fisher's. MacKay's is short at low SNR."""
        seen, expected, curvature = (
            tf.reduce_sum(x, [1, 2, 3])[:, None] + NO_POWER
            for x in (abs2(white) / posterior.power, posterior.absorbed, posterior.absorbed**2)
        )
        length = expected / (curvature + (expected - curvature) / LONGEST_POWER_STEP)
        factor = (seen / expected + LEAST_POWER) ** (length - 1)
        return self._replace(paths=factor * self.paths, power=factor * self.power)

    def _with_paths(self, delays: StreamBases, power: tf.Tensor) -> "Spectrum":
        paths = times_table(self.kl_basis, delays.paths)
        covariance = tf.matmul(paths, power[:, None] * paths, transpose_b=True)
        kl_basis = rotated_towards(self.kl_basis, covariance, _component_powers(power, paths))
        components = _component_powers(power, times_table(kl_basis, delays.paths))
        return self._replace(paths=power, kl_basis=kl_basis, power=components)


def _component_powers(power: tf.Tensor, paths: tf.Tensor) -> tf.Tensor:
    """From the paths' ``power``, and the ``paths [batch * stream, component, path]``."""
    return tf.reduce_sum(power[:, None] * tf.square(paths), -1) + NO_POWER


def _trace(matrix: tf.Tensor) -> tf.Tensor:
    return tf.math.real(tf.linalg.trace(matrix))


def _neighbours(basis: SlotBasis) -> np.ndarray:
    """``[stream or 1, path, path]``: a column averages around one. Later paths are more diffuse."""
    lags, resolution = basis.path_lags, 1 / basis.delays.bands.mean(1)[:, None, None]
    widths = SMOOTHING * (resolution + np.maximum(lags, 0))
    return np.exp(-0.5 * ((lags[:, None] - lags) / widths) ** 2)
