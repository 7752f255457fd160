"""A slot's estimate in Sionna's layout, and in physical units."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.layout import split_streams, to_centred
from ..kernels.numerics import abs2, pad_to, scale, swap_axes
from ..kernels.streams import by_stream, for_each_example, for_each_stream, into_batch
from .slot_estimator import Slot, SlotEstimate, SlotEstimator


class SlotOutputs(NamedTuple):
    """``y`` is the received grid, from which ``slot`` was read."""

    estimator: SlotEstimator
    slot: Slot
    estimate: SlotEstimate
    y: tf.Tensor

    def channel(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's ``h_freq``, the mean response over each symbol, and its error variance."""
        basis, estimator, estimate = self.estimator.basis, self.estimator, self.estimate
        level = for_each_stream(self.slot.level, basis.frame.num_streams)[..., None, None]
        h = self._by_antenna(estimator.responses(estimator.all_symbols, estimate)[:, :, 0])
        h = to_centred(scale(level, h), basis.ramp)
        error = level**2 * self._by_antenna(estimator.error(estimate, num_orders=1)[..., None])
        bands = tf.constant(np.fft.fftshift(basis.frame.bands, 1)[:, None, None] * 1.0, error.dtype)
        error *= for_each_example(bands, self.y)
        shape = basis.frame.stream_shape
        return tuple(
            split_streams(into_batch(into_batch(self._by_layer(x))), self.y, shape)
            for x in (h, error)
        )

    def noise(self) -> tf.Tensor:
        """Sionna's ``no``, as measured."""
        no = self.estimate.measured_noise * self.slot.level**2
        return tf.reshape(no, [-1, *self.y.shape[1:3]])

    def snr_db(self) -> tf.Tensor:
        """``[batch, user]``: the power of all layers over the noise, averaged over antennas."""
        estimator, frame = self.estimator, self.estimator.basis.frame
        power = abs2(estimator.responses(estimator.all_symbols, self.estimate))
        shares = frame.is_sending / (frame.is_sending.sum(0) * frame.bands.sum(1))
        shares = estimator.all_symbols.by_element(shares[..., None], self.y, power.dtype)
        power = tf.reduce_sum(self._by_antenna(shares * tf.reduce_sum(power, [2, 3])), -1)
        tiny = np.finfo(power.dtype.as_numpy_dtype).tiny
        noise = for_each_stream(self.estimate.measured_noise, frame.num_streams)
        snr = self._by_user(tf.reduce_mean(power / (noise + tiny), 1))
        return 10 / np.log(10) * tf.math.log(snr + tiny)

    def doppler_and_cfo(self) -> dict[str, tf.Tensor]:
        """The spectrum's centre and width in Hz, and their standard errors.

        The width is that of a Jakes spectrum with the same mean deviation. Faint lines far out
        would dominate the variance. The errors follow from the number of independent draws in the
        slot, and from the Cramér-Rao bound of a tone in noise.
        """
        basis, spectrum = self.estimator.basis, self.estimate.spectrum
        frame, num_antennas = basis.frame, self.slot.level.shape[1]
        lines = self._by_user(spectrum.doppler) / np.bincount(frame.users)[:, None]
        centre = tf.reduce_sum(lines * basis.dopplers, -1)
        width = np.pi / 2 * tf.reduce_sum(lines * abs(basis.dopplers - centre[..., None]), -1)
        power = tf.reduce_sum(spectrum.power, -1)
        resolved, strong, snr = (
            num_antennas * self._by_user(x) + 1e-9
            for x in (
                self.estimate.absorbed,
                power**2 / tf.reduce_sum(spectrum.power**2, -1),
                power,
            )
        )
        firsts = np.unique(frame.users, return_index=True)[1]
        symbols, subcarriers = frame.is_sending.sum(0)[firsts], frame.bands.sum(1)[firsts]
        duration = (frame.num_samples - frame.prefixes[0]) / frame.fft_size
        duration *= symbols / frame.num_symbols
        bound = 6 / (snr * (2 * np.pi * duration) ** 2 * symbols * subcarriers)
        # Every resolved coefficient shows the width, but the strongest fades shift the centre.
        fades = strong * (1 + 2 * width * duration)
        found = {
            "user_max_doppler": width,
            "user_max_doppler_std": tf.sqrt(width**2 / resolved + bound),
            "user_frequency_offset": centre,
            "user_frequency_offset_std": tf.sqrt(width**2 / fades + bound),
        }
        dtype = self.slot.level.dtype
        return {name: tf.cast(frame.subcarrier_spacing * x, dtype) for name, x in found.items()}

    def _by_antenna(self, x: tf.Tensor) -> tf.Tensor:
        """With the symbols taken out of the batch: ``[batch * stream, antenna, symbol, ...]``."""
        return swap_axes(self.estimator.all_symbols.unfolded(x), 1, 2)

    def _by_layer(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch, user, layer, ...]``, with zeros for the layers that a user lacks."""
        frame = self.estimator.basis.frame
        streams = np.full(frame.stream_shape, frame.num_streams)
        has_layer = np.arange(streams.shape[1]) < np.bincount(frame.users)[:, None]
        streams[has_layer] = range(frame.num_streams)
        padded = pad_to(by_stream(x, frame.num_streams), frame.num_streams + 1, axis=1)
        return tf.gather(padded, streams, axis=1)

    def _by_user(self, x: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self._by_layer(x), 2)
