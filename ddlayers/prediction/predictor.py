"""From the SRS to the channel ahead, for streams that are sounded alike.

1. ``combs`` reduces each sounding to snapshots, and measures the noise.
2. ``delay_components`` learns the power delay profile, and decorrelates the snapshots in delay.
3. ``doppler_support`` finds where the Doppler spectrum lies.
4. ``wiener`` learns a spectrum for each component, which its antennas share, and predicts.
5. ``beams`` does the same for each component's eigenbeams.
6. ``validation`` mixes the two predictions, and corrects the error variance.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.numerics import abs2, scale
from ..kernels.streams import for_each_example
from .beams import predict_in_beams
from .combs import LONGEST_BURST, Comb, Snapshots
from .delay_components import DelayComponents
from .doppler_support import DopplerSupport
from .validation import calibrated_error, mixing_weight
from .wiener import TINY, Bands, WienerPredictor

#: MacKay's steps on the spectra of the delay components.
DELAY_STEPS = 8
#: With many antennas, a component takes this share of each step without the others.
DELAY_SHARE = 0.5
#: With fewer soundings, none can be spared for validation.
FEWEST_SOUNDINGS = 4


class Forecast(NamedTuple):
    """As ``ChannelPredictor`` returns it, but with ``batch * stream`` on axis 0."""

    #: ``[., antenna, time, subcarrier]``.
    h: tf.Tensor
    err_var: tf.Tensor
    #: ``[., path, band]``, and ``[., band]``.
    spectrum: tf.Tensor
    dopplers: tf.Tensor
    #: ``[.]``.
    doppler_centre: tf.Tensor
    doppler_spread: tf.Tensor
    no: tf.Tensor


class Predictor:
    """For ``combs`` of one signature. ``ahead`` is in seconds after the grid's last SRS symbol."""

    def __init__(self, combs: list[Comb], subcarrier_spacing: float, ahead: np.ndarray) -> None:
        self.combs, first = combs, combs[0]
        self._times = first.times - first.times[-1]
        # The validation also needs the error at the latest snapshot.
        self._ahead = np.stack([np.r_[0, ahead - comb.times[-1]] for comb in combs])
        self._support = DopplerSupport(self._times, first.burst, subcarrier_spacing)
        self._sounding_rate = 1 / np.diff(self._times).max(
            initial=LONGEST_BURST / subcarrier_spacing
        )
        gaps = np.diff(self._times) * self._sounding_rate
        self._has_equal_aliases = first.burst == 1 and np.allclose(gaps, 1)
        self._num_held = first.burst if FEWEST_SOUNDINGS * first.burst <= len(self._times) else 0

    def __call__(self, y: tf.Tensor, no: tf.Tensor | None) -> Forecast:
        """``y`` is ``[batch, antenna, symbol, subcarrier]``, and ``no`` is ``[batch]``."""
        snapshots = Snapshots.of(self.combs, y, no)
        delays = DelayComponents.learn(snapshots.values, self.combs)
        data = delays.analyse(snapshots.values)
        support = self._support(data, delays.power)
        bands = Bands.around(*support, self._sounding_rate)
        if self._has_equal_aliases:
            bands = bands.folded(support[1], self._sounding_rate)
        span, ahead = self.combs[0].snapshot_span, for_each_example(tf.constant(self._ahead), y)
        wiener = WienerPredictor(bands, self._times, span, self._num_held, ahead)
        mean, error, spectrum = _predict(wiener, data, delays, bands)

        noise = snapshots.noise[:, None, None]
        responses, unexplained = delays.responses(self.combs[0])
        h = tf.einsum("brta,brk->batk", mean[:, :, 1:], responses)
        err_var = tf.einsum("brt,brk->btk", error[:, :, 1:], abs2(responses))
        err_var += (unexplained + snapshots.outside[:, None])[:, None]
        by_antenna = tf.reduce_mean(abs2(data), [1, 2]) + TINY
        by_antenna /= tf.reduce_mean(by_antenna, 1, keepdims=True)
        by_path = tf.einsum("brp,brj->bpj", delays.shares, spectrum)
        return Forecast(
            scale(tf.sqrt(noise)[..., None], h),
            by_antenna[..., None, None] * (noise * err_var)[:, None],
            noise * by_path / tf.reduce_sum(abs2(delays.paths), 1)[..., None],
            bands.centres,
            *support,
            snapshots.noise,
        )


def _predict(
    wiener: WienerPredictor, data: tf.Tensor, delays: DelayComponents, bands: Bands
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Each component's prediction, its error and its spectrum."""
    num_antennas = data.shape[3]
    own = DELAY_SHARE * (1 - 1 / num_antennas)
    spectra = (delays.power[..., None] * bands.jakes[:, None])[:, None]
    spectra = wiener.learn(data[:, None], spectra, DELAY_STEPS, own)
    plain, spectrum = wiener.predict(data[:, None], spectra).of_the_only_group(), spectra[:, 0]
    power = tf.reduce_sum(spectrum, -1, keepdims=True)
    # The likeliest power of a band is under that of a narrower line within it.
    shortfall = tf.reduce_mean(abs2(data), [2, 3])[..., None] / (power + 1)
    if not wiener.num_held:
        return plain.mean, plain.error, shortfall * spectrum
    mean, missed = plain.mean, data[:, :, : wiener.num_held] - plain.held_mean
    if num_antennas > 1:
        ahead, held = predict_in_beams(wiener, data, spectrum, delays.shares)
        weight = mixing_weight(missed, held - plain.held_mean)
        mean += scale(weight, ahead - mean)
        missed -= scale(weight, held - plain.held_mean)
    return mean, calibrated_error(plain, power, shortfall, missed), shortfall * spectrum
