"""A slot's estimate in Sionna's layout, and in physical units."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.layout import split_streams, to_centred
from ..kernels.numerics import abs2, as_complex, inner, pad_to, scale, swap_axes
from ..kernels.small_matrices import invert, on_last_axes
from ..kernels.streams import by_stream, for_each_example, for_each_stream, into_batch
from .slot_estimator import Slot, SlotEstimate, SlotEstimator
from .spectrum import NO_POWER
from .tiles import WIDTH


def _in_db(power: tf.Tensor) -> tf.Tensor:
    return 10 / np.log(10) * tf.math.log(power + np.finfo(power.dtype.as_numpy_dtype).tiny)


def _effective_count(powers: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(powers, -1) ** 2 / tf.reduce_sum(powers**2, -1)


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
        error = level**2 * tf.cast(self._error(), level.dtype)[..., None]
        bands = tf.constant(np.fft.fftshift(basis.frame.bands, 1)[:, None, None] * 1.0, error.dtype)
        error *= for_each_example(bands, self.y)
        shape = basis.frame.stream_shape
        return tuple(
            split_streams(into_batch(into_batch(self._by_layer(x))), self.y, shape)
            for x in (h, error)
        )

    def noise(self) -> tf.Tensor:
        """Sionna's ``no``, as measured, without the interference."""
        no = self.estimate.noise.floor * self.slot.level**2
        return tf.reshape(no, [-1, *self.y.shape[1:3]])

    def interference(self) -> tf.Tensor:
        """``[batch, num_rx, num_rx_ant, PRB]``: the residual's power above the noise floor."""
        noise, bins = self.estimate.noise, self.estimator.basis.frame.bins
        power = tf.reduce_mean(tf.gather(noise.power, bins.reshape(-1, 12), axis=2), -1)
        excess = tf.maximum(power - noise.floor[..., None], 0) * self.slot.level[..., None] ** 2
        return tf.reshape(excess, [-1, *self.y.shape[1:3], excess.shape[-1]])

    def noise_covariance(self) -> tf.Tensor:
        """``[batch, antenna, antenna, PRB]``: the mean over each PRB's tiles."""
        by_tile, level = on_last_axes(invert, self.estimate.noise.precision), self.slot.level
        shape = [-1, by_tile.shape[1], len(self.estimator.basis.frame.bins) // 12, 12 // WIDTH]
        mean = tf.reduce_mean(tf.reshape(by_tile, [*shape, *by_tile.shape[3:]]), [1, 3])
        return scale(
            (level[:, None] * level[..., None])[..., None], tf.transpose(mean, [0, 2, 3, 1])
        )

    def sinr_db(self, precision: tf.Tensor) -> tf.Tensor:
        """``[batch, user]``, the constant SINR with the capacity of the data's ``precision``."""
        frame = self.estimator.basis.frame
        counts = np.bincount(frame.users, frame.data.sum((0, 2)))[frame.users, None, None]
        shares = tf.constant(frame.data.swapaxes(0, 1) / counts, precision.dtype)
        capacity = tf.reduce_sum(
            for_each_example(shares, self.y) * tf.math.log1p(precision), [1, 2]
        )
        return _in_db(tf.math.expm1(self._by_user(capacity)))

    def snr_db(self) -> tf.Tensor:
        """``[batch, user]``: the power of all layers over the noise, averaged over antennas."""
        estimator, frame = self.estimator, self.estimator.basis.frame
        power = abs2(estimator.responses(estimator.all_symbols, self.estimate))
        shares = frame.is_sending / (frame.is_sending.sum(0) * frame.bands.sum(1))
        shares = estimator.all_symbols.by_element(shares[..., None], self.y, power.dtype)
        power = tf.reduce_sum(self._by_antenna(shares * tf.reduce_sum(power, [2, 3])), -1)
        tiny = np.finfo(power.dtype.as_numpy_dtype).tiny
        noise = for_each_stream(self.estimate.noise.floor, frame.num_streams)
        return _in_db(self._by_user(tf.reduce_mean(power / (noise + tiny), 1)))

    def doppler_and_cfo(self) -> dict[str, tf.Tensor]:
        """The spectrum's centre and width in Hz, and their standard errors.

        The width is that of a Jakes spectrum with the same mean deviation. Faint lines far out
        would dominate the variance. The errors follow from the number of independent draws in the
        slot, and from the Cramér-Rao bound of a tone in noise.
        """
        basis, spectrum = self.estimator.basis, self.estimate.spectrum
        frame, posterior = basis.frame, self.estimate.posterior
        lines = self._by_user(spectrum.doppler) / np.bincount(frame.users)[:, None]
        centre = tf.reduce_sum(lines * basis.dopplers, -1)
        width = np.pi / 2 * tf.reduce_sum(lines * abs(basis.dopplers - centre[..., None]), -1)
        gains = posterior.beams.gains + NO_POWER
        resolved, strong, snr = (
            self._by_user(x) + 1e-9
            for x in (
                posterior.degrees_of_freedom,
                _effective_count(spectrum.power) * _effective_count(gains),
                tf.reduce_sum(spectrum.power, -1) * tf.reduce_sum(gains, -1),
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

    def _error(self) -> tf.Tensor:
        """``[batch * stream, antenna, symbol]``: the error variance of the mean response.

        The posterior's own beams average the noise's precision over the band. That suits the
        detector, which nulls a neighbour, but hides the error that lies in the null.
        """
        symbols, (_, spectrum, noise, posterior, _) = self.estimator.all_symbols, self.estimate
        bands = symbols.basis.frame.bands
        shares = np.tile(bands / bands.sum(1, keepdims=True), (len(symbols.symbols), 1))
        shares = noise.tiles(symbols).sums(tf.constant(shares), len(bands))[0]
        shares = as_complex(tf.reduce_sum(shares, 0) / len(symbols.symbols))
        by_column = tf.cast(tf.reduce_mean(noise.precision, 1, keepdims=True), shares.dtype)
        covariance = into_batch(
            tf.einsum("sc,brcij->bsij", shares, on_last_axes(invert, by_column))
        )
        beams = posterior.beams
        gains = 1 / inner(beams.inverse, beams.inverse @ covariance)
        posterior = posterior._replace(beams=beams._replace(gains=gains))
        variance = posterior.beam_variance(symbols, spectrum.gains)[:, :, 0]
        return tf.matmul(abs2(beams.vectors), variance, transpose_b=True)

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
