r"""Each stream's delay-Doppler spectrum: a power delay profile times a Doppler spectrum.

Both are powers :math:`p_i` of independent paths or lines :math:`a_i`, and both are learnt by
MacKay's fixed point for the marginal likelihood. With :math:`C` the covariance of the measured
coefficients :math:`z`,

.. math::
    p_i \leftarrow p_i\, \frac{|a_i^H C^{-1} z|^2}{a_i^H C^{-1} a_i}

A slot holds few independent draws, so the numerator and the denominator are both averaged over
neighbouring paths. Powers count in units of each antenna's noise.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import as_complex, ratio, real_product, scale
from ..kernels.small_matrices import invert
from ..kernels.streams import for_each_example
from .delay_profile import rotated_towards
from .slot_basis import SlotBasis
from .stream_bases import StreamBases, times_table

#: A path's power is averaged over this share of its delay plus the band's resolution.
SMOOTHING = 0.3
#: The floor of a path's SNR after the slot's processing gain, and of a Doppler line's share of the
#: power. From zero, neither could grow again.
LEAST_POWER = 1e-7
#: The power of a component that only pads a basis.
NO_POWER = 1e-30


def matrix_times(matrix: tf.Tensor, coefficients: tf.Tensor) -> tf.Tensor:
    """``matrix [batch, mode, mode]``, or one for each component on a last axis, times these."""
    if matrix.shape.rank == 3:
        return tf.einsum("bqw,bwar->bqar", matrix, coefficients)
    return tf.reduce_sum(matrix[:, :, :, None] * coefficients[:, None], 2)


class Posterior(NamedTuple):
    """The coefficients' Gaussian posterior, if the delay components were measured independently."""

    #: ``[batch * stream, mode, mode]``: the measurement's Fisher information, and the inverse of
    #: the Doppler spectrum's covariance.
    information: tf.Tensor
    doppler_precision: tf.Tensor
    #: ``[batch * stream, mode, mode, component]``.
    covariance: tf.Tensor

    @property
    def absorbed(self) -> tf.Tensor:
        """``[batch * stream, component]``: the degrees of freedom that the fit takes up."""
        return tf.reduce_sum(real_product(self.covariance, self.information[..., None]), [1, 2])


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

    @classmethod
    def assumed(cls, basis: SlotBasis, total: tf.Tensor, doppler: np.ndarray) -> "Spectrum":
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
        )

    def scaled(self, factor: tf.Tensor) -> "Spectrum":
        """With its power multiplied by ``factor [batch * stream, 1]``."""
        return self._replace(paths=factor * self.paths, power=factor * self.power)

    def posterior(self, basis: SlotBasis, information: tf.Tensor) -> Posterior:
        """Under this prior."""
        lines = as_complex(self.doppler)
        doppler = tf.einsum("bl,qwl->bqw", lines, _line_products(basis))
        precision = invert(doppler + LEAST_POWER * np.eye(len(basis.lines)))
        prior = scale(1 / self.power[:, None, None], precision[..., None])
        return Posterior(information, precision, invert(prior + information[..., None]))

    def prior_times(self, posterior: Posterior, coefficients: tf.Tensor) -> tf.Tensor:
        """The prior's inverse covariance times the coefficients."""
        shaped = matrix_times(posterior.doppler_precision, coefficients)
        return scale(1 / self.power[:, None, None], shaped)

    def learn_delays(self, basis: SlotBasis, posterior: Posterior, mean: tf.Tensor) -> "Spectrum":
        """One step on the power delay profile, from the posterior's ``mean``."""
        pull, delays = self.prior_times(posterior, mean), basis.delays
        rows = (
            tf.reshape(
                tf.stack([tf.math.real(x), tf.math.imag(x)], 1),
                [-1, 2 * x.shape[1] * x.shape[2], x.shape[3]],
            )
            for x in (pull, mean)
        )
        moment = tf.matmul(*rows, transpose_a=True) / (mean.shape[2] * self.power[:, None])
        paths = times_table(self.kl_basis, delays.paths)
        seen = tf.maximum(tf.reduce_sum(paths * (moment @ paths), 1), 0)
        expected = tf.reduce_sum(paths**2 * (posterior.absorbed / self.power)[..., None], 1)
        growth = ratio(*(times_table(self.paths * x, _neighbours(basis)) for x in (seen, expected)))
        gain = tf.math.real(tf.linalg.trace(posterior.information))[:, None]
        return self._with_paths(delays, tf.maximum(self.paths * growth, LEAST_POWER / gain))

    def learn_doppler(self, basis: SlotBasis, posterior: Posterior, mean: tf.Tensor) -> tf.Tensor:
        """One step on the Doppler spectrum, which a user's layers share."""
        pull, information = self.prior_times(posterior, mean), posterior.information
        weighted = scale(self.power[:, None, None] / mean.shape[2], pull)
        seen = tf.einsum("bqar,bwar->bqw", weighted, tf.math.conj(pull))
        # G - G P G, written as a product, since the difference would cancel.
        expected = information @ tf.reduce_sum(posterior.covariance, -1)
        expected = expected @ posterior.doppler_precision
        products = tf.math.conj(_line_products(basis))
        seen, expected = (
            basis.sum_by_user(abs(tf.math.real(tf.einsum("bqw,qwl->bl", x, products))))
            for x in (seen, expected)
        )
        doppler = (self.doppler + LEAST_POWER) * (ratio(seen, expected) + LEAST_POWER)
        return doppler / tf.reduce_sum(doppler, -1, keepdims=True)

    def _with_paths(self, delays: StreamBases, power: tf.Tensor) -> "Spectrum":
        paths = times_table(self.kl_basis, delays.paths)
        covariance = tf.matmul(paths, power[:, None] * paths, transpose_b=True)
        kl_basis = rotated_towards(self.kl_basis, covariance, _component_powers(power, paths))
        components = _component_powers(power, times_table(kl_basis, delays.paths))
        return self._replace(paths=power, kl_basis=kl_basis, power=components)


def _component_powers(power: tf.Tensor, paths: tf.Tensor) -> tf.Tensor:
    """From the paths' ``power``, and the ``paths [batch * stream, component, path]``."""
    return tf.reduce_sum(power[:, None] * paths**2, -1) + NO_POWER


def _line_products(basis: SlotBasis) -> tf.Tensor:
    return tf.constant(basis.lines[:, None] * basis.lines.conj())


def _neighbours(basis: SlotBasis) -> np.ndarray:
    """``[stream or 1, path, path]``: a column averages around one. Later paths are more diffuse."""
    lags, resolution = basis.path_lags, 1 / basis.delays.bands.mean(1)[:, None, None]
    widths = SMOOTHING * (resolution + np.maximum(lags, 0))
    return np.exp(-0.5 * ((lags[:, None] - lags) / widths) ** 2)
