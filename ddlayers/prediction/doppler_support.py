r"""A stream's Doppler support: the CFO and the spread of the likeliest Jakes spectrum.

Soundings sample the channel too slowly for a free spectrum: each line has aliases that only the
change within a burst tells apart. One contiguous band is a far stronger hypothesis. The
log-likelihood of the spread :math:`f_D` around :math:`f_0` is

.. math::
    \sum_r z_r^H D (I - C_r^{-1}) D^H z_r - \log \det C_r, \qquad
    C_r = I + p_r J_0(2 \pi f_D (t_m - t_n)), \quad D = \operatorname{diag}(e^{j 2 \pi f_0 t_n})

over the delay components :math:`r` and the antennas. The same is added with each :math:`C_r` cut
to the blocks of single soundings.
"""

import math

import numpy as np
import scipy.special
import tensorflow as tf

from ..kernels.numerics import as_complex
from .combs import LONGEST_BURST

#: The largest spread, and the largest CFO, in subcarrier spacings.
LARGEST_DOPPLER = 0.125
#: The least spread in subcarrier spacings, and the ratio of neighbouring ones.
LEAST_SPREAD, SPREAD_RATIO = 1e-5, 1.12
#: CFOs within the soundings' Doppler resolution.
CFOS_PER_RESOLUTION = 8
#: In Hz. The prior has half its mass on no CFO, and half the rest within this one.
USUAL_CFO = 100.0
#: The weight of each sounding's likelihood by itself. That one has no aliases, and holds for a
#: spectrum of any shape; the joint one prefers whichever alias looks most like Jakes'.
BURST_WEIGHT = 20
#: The SNRs to which the components' are rounded, so that all covariances are known in advance.
LEVELS_DB = np.arange(-20.0, 71, 5)


class DopplerSupport:
    """For snapshots at ``times`` in seconds, of which each sounding has ``burst``."""

    def __init__(self, times: np.ndarray, burst: int, subcarrier_spacing: float) -> None:
        count = math.ceil(math.log(LARGEST_DOPPLER / LEAST_SPREAD, SPREAD_RATIO))
        self._spreads = subcarrier_spacing * np.geomspace(LEAST_SPREAD, LARGEST_DOPPLER, count)
        differences = np.subtract.outer(times, times)
        jakes = scipy.special.j0(2 * np.pi * self._spreads[:, None, None] * differences)
        sounding = np.arange(len(times)) // burst
        jakes = np.stack([jakes, jakes * np.equal.outer(sounding, sounding)], 1)
        energies, modes = np.linalg.eigh(jakes)
        snrs = 10 ** (LEVELS_DB[:, None] / 10) * np.maximum(energies, 0).reshape(count, 1, -1)
        weights = np.repeat([1, BURST_WEIGHT], len(times))
        #: ``[spread, snapshot, mode]``, with the modes of both likelihoods.
        self._modes = modes.swapaxes(1, 2).reshape(count, len(times), -1)
        #: ``[spread, level, mode]``, and ``[spread, level]``.
        self._gains, self._costs = weights * snrs / (1 + snrs), np.log1p(snrs) @ weights
        lags, index = np.unique(differences.round(10), return_inverse=True)
        self._to_lags = 1.0 * (index.reshape(-1, 1) == np.arange(len(lags)))

        # Whole periods put each CFO's aliases on the grid too, so that none fits better by chance.
        periods = max(times[-burst] - times[0], LONGEST_BURST / subcarrier_spacing)
        step = 1 / (CFOS_PER_RESOLUTION * periods)
        # A coarse and a fine part, since one table of lags by CFOs would be large.
        half = math.ceil(math.sqrt(LARGEST_DOPPLER * subcarrier_spacing / step / 2))
        fine = step * np.arange(-half, half + 1)
        coarse = len(fine) * fine
        self._coarse, self._fine = (np.exp(-2j * np.pi * np.outer(f, lags)) for f in (coarse, fine))
        self._cfos = np.add.outer(coarse, fine).ravel()
        prior = (abs(self._cfos) + USUAL_CFO) ** -2
        self._log_prior = np.log(prior / prior.sum() + (self._cfos == 0))

    def __call__(self, components: tf.Tensor, power: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """``[.]``, in Hz: the likeliest CFO, and the spread's posterior RMS value there.

        ``components [., component, snapshot, antenna]`` have the ``power [., component]``.
        """
        distances = abs(10 * tf.math.log(power)[..., None] / np.log(10) - LEVELS_DB)
        levels = tf.one_hot(tf.argmin(distances, -1), len(LEVELS_DB), dtype=power.dtype)
        moments = tf.matmul(components, components, adjoint_b=True)
        moments = tf.einsum("brl,brmn->blmn", as_complex(levels), moments)
        modes = tf.constant(self._modes)[:, None]
        filters = tf.matmul(modes * self._gains[:, :, None], modes, transpose_b=True)
        parts = tf.stack([tf.math.real(moments), tf.math.imag(moments)], 1)
        weighted = tf.einsum("wlmn,bplmn->bpwmn", filters, parts)
        by_lag = tf.reshape(weighted, [-1, *weighted.shape[1:3], len(self._to_lags)])
        by_lag = tf.einsum("bpwi,id->bpwd", by_lag, self._to_lags)
        rotated = tf.complex(by_lag[:, 0], by_lag[:, 1])[:, :, None] * self._coarse
        fit = tf.math.real(tf.einsum("bwcd,fd->bwcf", rotated, self._fine))
        cost = tf.einsum("brl,wl->bw", levels, self._costs) * components.shape[3]
        scores = tf.reshape(fit, [-1, len(self._spreads), len(self._cfos)]) - cost[..., None]
        best = tf.argmax(tf.reduce_max(scores, 1) + self._log_prior, -1)
        chosen = tf.one_hot(best, len(self._cfos), dtype=power.dtype)
        posterior = tf.nn.softmax(tf.reduce_sum(scores * chosen[:, None], -1))
        spread = tf.sqrt(tf.reduce_sum(posterior * self._spreads**2, -1))
        return tf.reduce_sum(chosen * self._cfos, -1), spread
