"""OFDM demodulation of one slot's samples, in Sionna's layout or a radio's."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ..checks import inputs
from ..grid.frame import Contents, Frame
from ..grid.layout import demodulator_ramp, merge_antennas, to_centred
from ..grid.pilot_coverage import fitted_lags
from ..kernels.cfo import phasor
from ..kernels.fft import fft
from ..kernels.numerics import transform_rows
from ..nr.carrier import NR_FFT_SIZE_STEP
from ..nr.waveform import Waveform
from .fft_window import WindowSearch

#: The tracker's FFT over the allocation, if the radio's is wider. With less, the ICI would wrap.
WORKING_WIDTH = 1.5
#: Symbols that may follow the slot. More indicate a wrong rate, or several slots.
LONGEST_TAIL = 3.5


def _working_grid(rg: ResourceGrid, waveform: Waveform) -> ResourceGrid:
    """The allocation, centred in an FFT whose prefixes are still whole samples."""
    steps = math.ceil(WORKING_WIDTH * rg.fft_size / NR_FFT_SIZE_STEP)
    size = min(steps * NR_FFT_SIZE_STEP, waveform.fft_size)
    prefixes = waveform.prefixes[waveform.symbols] * size // waveform.fft_size
    grid = ResourceGrid(
        *(rg.num_ofdm_symbols, size, rg.subcarrier_spacing, rg.num_tx, rg.num_streams_per_tx),
        cyclic_prefix_length=int(prefixes.min()),
        num_guard_carriers=((size - rg.fft_size) // 2,) * 2,
        pilot_pattern=rg.pilot_pattern,
        precision=rg.precision,
    )
    grid.cyclic_prefix_lengths = prefixes
    return grid


class SlotReader:
    """``l_min`` and ``l_max`` count the input's samples, and the attributes those of ``frame``.

    Sionna's samples begin at the lag ``l_min`` of the first allocated symbol, and a radio's at the
    lag 0 of the slot.
    """

    def __init__(
        self,
        rg: ResourceGrid,
        contents: Contents | None,
        l_min: int,
        l_max: int | None,
        waveform: Waveform | None,
    ) -> None:
        working = rg if waveform is None else _working_grid(rg, waveform)
        self.frame = frame = Frame(working, contents)
        self._l_min, self._waveform = l_min, waveform
        if waveform is None:
            self._size, self._prefixes, self._starts = frame.fft_size, frame.prefixes, frame.starts
            self._subcarriers, phases = frame.frequencies[frame.bins], np.ones(frame.num_symbols)
        else:
            self._size, self._prefixes = waveform.fft_size, waveform.prefixes
            starts = np.cumsum(self._prefixes + self._size) - self._size
            starts += l_min * waveform.begins_at_lag_zero
            self._starts, self._subcarriers = starts[waveform.symbols], waveform.subcarriers
            phases = waveform.phases[waveform.symbols]
        self._scale = frame.fft_size / self._size
        self.window_lag = math.floor(l_min * self._scale)
        self.lags = fitted_lags(frame, self.window_lag, l_max and math.ceil(l_max * self._scale))
        self._search = WindowSearch(frame, *(lag - self.window_lag for lag in self.lags))
        self._bins = np.zeros(frame.fft_size, int)
        self._bins[frame.bins] = self._subcarriers % self._size
        # With fewer samples a symbol, their centre would move by half of the difference.
        centring = np.exp(1j * np.pi * frame.frequencies * (1 / frame.fft_size - 1 / self._size))
        self._factors = phases.conj()[:, None] * frame.occupied * centring / np.sqrt(self._size)
        self._ramp = demodulator_ramp(frame.fft_size, self.window_lag)
        self._undone = 1 / (centring * self._ramp)[frame.bins]

    def check(self, y: Any, no: Any, is_any_slot: bool) -> None:
        """``y`` is one slot, and perhaps a channel's tail. ``is_any_slot`` needs the longest."""
        self.frame.require_unchanged()
        axes = [(name, None) for name in ("batch", "num_rx", "num_rx_ant", "samples")]
        inputs.complex_input("y", y, axes, 'For a resource grid, use input_domain="freq".')
        lengths = self._prefixes
        if is_any_slot and self._waveform is not None:
            lengths = self._waveform.longest_prefixes
        count = int(np.sum(lengths + self._size))
        most = count + int(LONGEST_TAIL * self._size)
        if not count <= y.shape[3] <= most:
            is_radios = self._waveform and self._waveform.begins_at_lag_zero
            prefixes = " or ".join(map(str, np.unique(lengths)))
            other = "check sample_rate" if is_radios else "give a radio's rate as sample_rate"
            raise ValueError(
                f"y has {y.shape[3]} samples, but one slot has {count}: {len(self._prefixes)} "
                f"symbols of {self._size} with a prefix of {prefixes}, at "
                f"{self._size * self.frame.subcarrier_spacing / 1e6:g} MS/s. Pass {count} to "
                f"{most} samples, with each slot as an example of its own; or {other}."
            )
        inputs.optional_noise(no, y)

    def read(
        self,
        samples: tf.Tensor,
        slot_number: tf.Tensor | None = None,
        pilots: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's ``y`` on ``frame``, and the samples by which each slot's window was delayed.

        ``slot_number [batch or 1, 1]`` and its ``pilots`` replace those of the config.
        """
        if slot_number is not None and self._waveform is not None:
            samples = self._waveform.from_slot(samples, slot_number[:, 0])
        if pilots is None:
            pilots = tf.constant(self.frame.pilots[None], samples.dtype)
        sounded = self.frame.pilot_symbols
        windows = self._starts[:, None] + np.arange(self._size)
        on_pilots = self._spectra(tf.gather(samples, windows[sounded], axis=-1), sounded)
        delays = np.rint(self._search.delays / self._scale).astype(np.int32)
        delay = tf.gather(delays, self._search.best(merge_antennas(on_pilots, 2), pilots))
        padded = tf.pad(samples, [(0, 0), (0, 0), (0, 0), (0, delays[-1])])
        symbols = tf.gather(padded, delay[:, None, None] + windows, axis=3, batch_dims=1)
        symbols = tf.ensure_shape(symbols, [*samples.shape[:3], *windows.shape])
        return to_centred(self._spectra(symbols, slice(None)), self._ramp), delay

    def on_allocation(self, h: tf.Tensor, err_var: tf.Tensor, delay: tf.Tensor) -> tuple[Any, Any]:
        """Responses on ``frame``, as they are on the allocation for a window at the lag 0."""
        h, err_var = map(self.frame.effective, (h, err_var))
        return h * self._to_lag_zero(delay, h), err_var

    def responses(self, h_time: tf.Tensor, delay: tf.Tensor) -> tf.Tensor:
        """From Sionna's taps: each symbol's mean response, as :meth:`read` sees the allocation."""
        windows = delay[:, None, None] + self._starts[:, None] + np.arange(self._size)
        windows = tf.minimum(windows, h_time.shape[-2] - 1)
        taps = tf.reduce_mean(tf.gather(h_time, windows, axis=5, batch_dims=1), -2)
        taps = tf.ensure_shape(taps, [*h_time.shape[:5], len(self._starts), h_time.shape[-1]])
        lags = self._l_min + np.arange(taps.shape[-1])
        tones = np.exp(-2j * np.pi * np.outer(lags, self._subcarriers) / self._size)
        h = transform_rows(taps, tf.constant(tones, taps.dtype))
        return h / self._to_lag_zero(delay, h)

    def _to_lag_zero(self, delay: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        steps = (self._l_min + delay)[:, None] * self._subcarriers % self._size
        ramp = phasor(-2 * np.pi / self._size * tf.cast(steps, like.dtype.real_dtype))
        ramp *= tf.constant(self._undone, like.dtype)
        return ramp[(slice(None), *[None] * (like.shape.rank - 2))]

    def _spectra(self, symbols: tf.Tensor, which: Any) -> tf.Tensor:
        spectra = tf.gather(fft(symbols), self._bins, axis=-1)
        return spectra * tf.constant(self._factors[which], spectra.dtype)
