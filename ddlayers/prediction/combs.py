"""From the SRS symbols to each stream's channel snapshots: a few coefficients in white noise.

The coefficients span what paths within the lags look like on the stream's comb, after the streams
on other cyclic shifts are projected out. What lies outside all those spans measures the noise.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.pilot_coverage import LEAST_SEPARATION
from ..grid.soundings import Soundings
from ..kernels.fft import fft
from ..kernels.numerics import abs2, rms_or_one, scale
from ..kernels.streams import into_batch

#: Directions with less of the strongest one's amplitude are left out of a span.
LEAST_AMPLITUDE = 1e-3
#: The latest snapshots that are used. The cost grows with the cube of their number.
MOST_SNAPSHOTS = 64
#: Symbols that count as one sounding. A longer burst is taken as several.
LONGEST_BURST = 4
#: The least noise, relative to the signal: what the spans leave out of a path.
LEAST_NOISE = LEAST_AMPLITUDE**2
#: Standard deviations by which the power outside the lags must exceed the noise to count.
SIGNIFICANCE = 2.0


def _span(columns: np.ndarray) -> np.ndarray:
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, strengths > LEAST_AMPLITUDE * strengths.max(initial=0)]


class Comb:
    """One stream's tables, for paths at every half sample from ``l_min`` to ``l_max``."""

    def __init__(self, soundings: Soundings, stream: int, l_min: int, l_max: int) -> None:
        self._name, self._lags = soundings.name(stream), f"l_min={l_min} and l_max={l_max}"
        self.l_min, self.fft_size = l_min, soundings.fft_size
        lags = np.arange(2 * l_min, 2 * l_max + 1) / 2
        #: ``[snapshot, symbol]``, among the soundings' symbols; and ``[snapshot]``, their times.
        self.symbols = self._snapshot_symbols(soundings, stream)
        self.times = soundings.times[self.symbols].mean(1)
        #: The time from a snapshot's first symbol to its last, and the snapshots of a sounding.
        self.snapshot_span = np.ptp(soundings.times[self.symbols[0]])
        firsts = soundings.symbols[self.symbols[:, 0]]
        self.burst = int(np.sum(firsts < firsts[0] + LONGEST_BURST))
        sent = soundings.pilots[:, self.symbols.ravel()]
        self.subcarriers = self._subcarriers(soundings, sent[stream], lags)
        sent = sent[..., self.subcarriers].astype(complex)
        amplitude = abs(sent[stream, 0])
        #: ``[snapshot * symbol, subcarrier]``: takes the sequence off.
        self.matched = np.exp(-1j * np.angle(sent[stream])) * (amplitude > 0)
        cycles = np.outer(soundings.frequencies[self.subcarriers], lags / soundings.sample_rate)
        paths = np.exp(-2j * np.pi * cycles)
        others = self._others_span(np.delete(sent, stream, 0), paths)
        paths *= amplitude[:, None]
        apart = paths - others @ (others.conj().T @ paths)
        if np.min(np.sum(abs(apart) ** 2, 0)) < LEAST_SEPARATION * np.sum(amplitude**2):
            raise ValueError(
                f"Between {self._lags}, the pilots cannot separate {self._name} from those that "
                "share its subcarriers. Use fewer lags, cyclic shifts further apart with one "
                "sequence, or different combs."
            )
        own = _span(apart)
        # Localised in delay, the basis is close to any power delay profile's eigenvectors.
        seen = np.linalg.svd(own.conj().T @ apart, full_matrices=False)
        own = own @ seen.U @ np.linalg.eigh(seen.Vh * lags @ seen.Vh.conj().T)[1]
        #: ``[coefficient, path]``: a snapshot of each path, with the gain of its symbols.
        self.paths = own.conj().T @ apart * np.sqrt(self.symbols.shape[1])
        #: A snapshot's power on a subcarrier, over the channel's.
        self.gain = self.symbols.shape[1] * np.mean(amplitude**2)
        #: ``[subcarrier, n]``: the stream's span, and then the others'.
        self.spans = np.hstack([own, others])
        room = amplitude.astype(bool).sum() - np.sum(abs(np.fft.fft(self.spans, axis=0)) ** 2, 1)
        is_free = room > len(room) / 2
        #: ``[delay]``: turns the residual's periodogram into the noise's power; zero within a span.
        self.free_delays = is_free / np.maximum(room, 1)

    def _snapshot_symbols(self, soundings: Soundings, stream: int) -> np.ndarray:
        """A burst of four gives two snapshots, whose difference tells a Doppler from its alias."""
        own = np.flatnonzero(soundings.pilots[stream].any(1))
        if not len(own):
            raise ValueError(
                f"The grid never sounds {self._name}. Use more slots, or other srs_slots."
            )
        starts = np.flatnonzero(np.diff(soundings.symbols[own], prepend=-2) > 1)
        bursts = np.diff(starts, append=len(own))
        is_paired = np.all((bursts % 2 == 0) & (bursts > 2))
        return own.reshape(-1, 2 if is_paired else 1)[-MOST_SNAPSHOTS:]

    def _subcarriers(self, soundings: Soundings, sent: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The whole comb, with a nulled DC."""
        if not np.allclose(abs(sent), abs(sent[0]), rtol=LEAST_AMPLITUDE, atol=0):
            raise ValueError(
                f"The pilots of {self._name} change their subcarriers or their power from symbol "
                "to symbol, but prediction needs the same ones throughout. Use an SRS without "
                "frequency hopping: b_hop at least b_srs."
            )
        used = np.flatnonzero(sent[0])
        if soundings.data[self.symbols.ravel()][:, used].any():
            raise ValueError(
                f"Another stream sends data on the pilots of {self._name}. Mask those elements "
                "for every stream."
            )
        comb = int(np.gcd.reduce(np.diff(used))) or soundings.fft_size
        if np.ptp(lags) + 1 > soundings.fft_size / comb:
            raise ValueError(
                f"{self._lags} span {np.ptp(lags) + 1:g} taps, but pilots on a comb of {comb} "
                f"resolve at most fft_size / comb = {soundings.fft_size // comb}. Use fewer lags, "
                "a denser comb or a larger FFT."
            )
        return np.arange(used[0], used[-1] + 1, comb)

    def _others_span(self, sent: np.ndarray, paths: np.ndarray) -> np.ndarray:
        covers = [_span((x * self.matched).T) for x in sent if (x * self.matched).any()]
        columns = [cover[:, None] * paths for each in covers for cover in each.T]
        return _span(np.hstack(columns)) if columns else paths[:, :0]

    def signature(self) -> tuple[object, ...]:
        """Equal for streams whose tables can be stacked, and whose snapshots are spaced alike."""
        spacing = np.round((self.times - self.times[-1]) * 1e10).astype(int)
        return spacing.tobytes(), self.matched.shape, self.paths.shape, self.spans.shape


class Snapshots(NamedTuple):
    """In double precision, with ``batch * stream`` on axis 0."""

    #: ``[., snapshot, antenna, coefficient]``, scaled so that their noise has the power 1.
    values: tf.Tensor
    #: ``[.]``: the noise's power on a subcarrier, and the channel's power outside the lags over it.
    noise: tf.Tensor
    outside: tf.Tensor

    @classmethod
    def of(cls, combs: list[Comb], y: tf.Tensor, no: tf.Tensor | None) -> "Snapshots":
        """``y`` is ``[batch, antenna, symbol, subcarrier]``, and ``no [batch]`` the least noise."""

        def table(name: str) -> np.ndarray:
            return np.stack([getattr(comb, name) for comb in combs])

        parts = [tf.gather(tf.gather(y, c.subcarriers, axis=3), c.symbols.T, axis=2) for c in combs]
        count, width = combs[0].symbols.shape
        matched = table("matched").reshape(len(combs), 1, count, width, -1).swapaxes(2, 3)
        x = tf.reduce_sum(tf.cast(tf.stack(parts, 1), tf.complex128) * (matched / width**0.5), 3)
        spans, free = table("spans"), table("free_delays")
        inside = tf.einsum("bsank,skr->bsanr", x, spans.conj())
        residual = x - tf.einsum("bsanr,skr->bsank", inside, spans)
        periodogram = tf.reduce_mean(abs2(fft(residual)), [2, 3]) * free
        least = LEAST_NOISE * rms_or_one(x, [2, 3, 4])[..., 0, 0] ** 2
        noise, outside = _noise_and_excess(periodogram + least, free > 0, count * y.shape[1])
        if no is not None:
            noise = tf.maximum(noise, tf.cast(no, noise.dtype)[:, None] + least[..., 0])
        own = tf.transpose(inside[..., : len(combs[0].paths)], [0, 1, 3, 2, 4])
        values = scale(tf.math.rsqrt(noise)[..., None, None, None], own)
        return cls(*map(into_batch, (values, noise, outside / (noise * table("gain")))))


def _noise_and_excess(
    periodogram: tf.Tensor, is_free: np.ndarray, num_draws: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Paths outside the lags fill few delays, so the harmonic mean hardly sees them."""
    counts = is_free.sum(1)
    if not counts.all():
        return (tf.zeros_like(periodogram[..., 0]),) * 2
    weights = is_free / counts[:, None]
    mean = tf.reduce_sum(weights * periodogram, -1)
    # The term added removes the harmonic mean's bias in white noise.
    noise = 1 / tf.reduce_sum(weights / (periodogram + mean[..., None] / num_draws), -1)
    scatter = noise / np.sqrt(num_draws * counts)
    return noise, tf.maximum(mean - noise - SIGNIFICANCE * scatter, 0) * is_free.mean(1)
