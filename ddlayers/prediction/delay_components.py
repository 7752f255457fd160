"""A stream's power delay profile, and the Karhunen-Loeve (KL) components that follow from it.

As in ``estimation/spectrum.py``, the paths' powers are learnt by MacKay's fixed point, averaged
over neighbouring paths. The profile also says how a component continues between the pilots.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..estimation.spectrum import LEAST_POWER
from ..kernels.fft import fft
from ..kernels.jacobi import eigh
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, pad_to, ratio, real_product, scale, shifted, transform_rows
from ..kernels.small_matrices import invert, whitener
from ..kernels.streams import by_stream, for_each_example
from .combs import Comb

NUM_STEPS = 8
#: A path's power is averaged over this share of the band's delay resolution.
SMOOTHING = 0.5
#: Jacobi sweeps. The weak components at the band's edges need the last ones.
NUM_SWEEPS = 5
#: Components under this share of the noise fade out, since continuing them would amplify it.
#: With a hundredth of it, the error beside a sounded band is up to 2 dB larger.
FAINT = 1e-2


class DelayComponents(NamedTuple):
    """With ``batch * stream`` on axis 0. Powers are in units of the snapshots' noise."""

    #: ``[., path]``: the power delay profile.
    profile: tf.Tensor
    #: ``[., coefficient, component]``, unitary; and ``[., component]``, the power along each.
    kl_basis: tf.Tensor
    power: tf.Tensor
    #: ``[., component, path]``: each path in that basis.
    paths: tf.Tensor

    @classmethod
    def learn(cls, snapshots: tf.Tensor, combs: list[Comb]) -> "DelayComponents":
        """From the values of those streams' ``Snapshots``."""
        paths = tf.constant(np.stack([comb.paths for comb in combs]))
        paths = for_each_example(paths, by_stream(snapshots, len(combs)))
        spacing = np.ptp(combs[0].subcarriers) / (2 * combs[0].fft_size)
        size, count = paths.shape[1:]
        rows = tf.reshape(snapshots, [-1, snapshots.shape[1] * snapshots.shape[2], size])
        sample = tf.matmul(rows, tf.math.conj(rows), transpose_a=True) / rows.shape[1]
        distances = np.subtract.outer(*[np.arange(count)] * 2) * spacing
        neighbours = tf.constant(np.exp(-0.5 * (distances / SMOOTHING) ** 2))
        gain = tf.reduce_sum(abs2(paths), [1, 2])[:, None]

        def covariance(profile: tf.Tensor) -> tf.Tensor:
            return tf.matmul(scale(profile[:, None], paths), paths, adjoint_b=True)

        def step(_: tf.Tensor, profile: tf.Tensor) -> tf.Tensor:
            filters = invert(covariance(profile) + np.eye(size)) @ paths
            seen, expected = (
                transform_rows(profile * tf.reduce_sum(real_product(filters, x), 1), neighbours)
                for x in (sample @ filters, paths)
            )
            return profile * ratio(seen, expected) + LEAST_POWER / gain

        excess = tf.math.real(tf.linalg.trace(sample))[:, None] - size
        # The excess over the noise scatters by this much, so a channel of that power could hide.
        total = tf.maximum(excess, (size / rows.shape[1]) ** 0.5)
        profile = repeat(step, total / gain * np.ones(count), NUM_STEPS)
        kl_basis = eigh(covariance(profile), NUM_SWEEPS)[1]
        paths = tf.matmul(kl_basis, paths, adjoint_a=True)
        return cls(profile, kl_basis, tf.reduce_sum(profile[:, None] * abs2(paths), -1), paths)

    def analyse(self, snapshots: tf.Tensor) -> tf.Tensor:
        """``[., component, snapshot, antenna]``."""
        return tf.einsum("bnac,bcr->brna", snapshots, tf.math.conj(self.kl_basis))

    @property
    def shares(self) -> tf.Tensor:
        """``[., component, path]``: the share of a component's power that each path gives."""
        return self.profile[:, None] * abs2(self.paths) / self.power[..., None]

    def responses(self, comb: Comb) -> tuple[tf.Tensor, tf.Tensor]:
        """``[., component, subcarrier]``: the mean response, given a component of 1.

        Also ``[., subcarrier]``, the power that the components leave unexplained.
        """
        fft_size, weighted = comb.fft_size, scale(self.profile[:, None], self.paths)
        covariance = tf.matmul(weighted, self.paths, adjoint_b=True)
        white = whitener(covariance + FAINT * np.eye(covariance.shape[1]))
        # Paths lie half a sample apart, so a transform of twice the size sums them.
        summed = fft(pad_to(tf.math.conj(white @ weighted), 2 * fft_size))
        subcarriers = np.arange(fft_size) - fft_size // 2
        delay = np.exp(-2j * np.pi * subcarriers * comb.l_min / fft_size)
        summed = shifted(summed, fft_size // 2)[..., :fft_size] * delay
        unexplained = tf.reduce_sum(self.profile, -1)[:, None] - tf.reduce_sum(abs2(summed), 1)
        responses = tf.matmul(white, summed, transpose_a=True)
        # The loading counted as noise on the components, which they do not have.
        return responses, tf.maximum(unexplained - FAINT * tf.reduce_sum(abs2(responses), 1), 0)
