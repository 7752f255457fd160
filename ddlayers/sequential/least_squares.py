"""The delay-Doppler LS estimate: one small problem for each block of a symbol.

Streams are fitted together. What was sent and the taps have them in the batch.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import tensorflow as tf

from ..kernels.bases import TapBasis, band_gram
from ..kernels.conjugate_gradient import conjugate_gradient
from ..kernels.fft import fft, ifft
from ..kernels.loops import repeat
from ..kernels.numerics import abs2, pad_to, ratio, transform_rows
from ..kernels.operator import SymbolChannel
from ..kernels.streams import (
    by_stream,
    fold_symbols,
    for_each_stream,
    into_batch,
    sum_streams,
    unfold_symbols,
)

#: Pilots that excite a tap combination this weakly, relative to the mean, do not estimate it.
EXCITED = 1e-2
#: Iterations of filling in the ICI on empty subcarriers. More remove more bias, and admit more
#: noise.
LEAKAGE_ITERATIONS = 2


class PilotInverse(NamedTuple):
    """What LS needs of one known symbol."""

    #: ``[block, stream, tap, stream, tap]``: turns the correlation with the symbol into taps.
    matrices: np.ndarray
    #: ``[stream, block, tap]``: error variance at unit noise; zero for a stream that is silent.
    noise_gain: np.ndarray
    #: ``[block, component]``: the Gram matrices' eigenvalues, over their mean.
    excitation: np.ndarray


def invert_pilot(
    pilot: np.ndarray, num_blocks: int, basis: TapBasis, occupied: np.ndarray
) -> PilotInverse:
    """Factor the LS problem of ``pilot [stream, subcarrier]``, in double precision."""
    (count, size), num_taps = pilot.shape, basis.to_taps.shape[1]
    delayed = np.fft.ifft(pilot)[:, (np.arange(size)[:, None] - np.arange(num_taps)) % size]
    # At equal strength, so that a weak stream is not taken for one that is not excited.
    strengths = np.linalg.norm(pilot, axis=1)
    to_taps = np.kron(np.diag(1 / strengths.clip(1e-150))[strengths > 0], basis.to_taps)
    regressors = (np.hstack(list(delayed)) @ to_taps.T).reshape(num_blocks, size // num_blocks, -1)
    energies, vectors = np.linalg.eigh(regressors.conj().swapaxes(1, 2) @ regressors)
    excitation = energies / energies.mean()
    inverses = (excitation > EXCITED) / np.maximum(energies, 1e-300)
    directions = to_taps.T @ vectors
    matrices = (directions * inverses[:, None]) @ directions.conj().swapaxes(1, 2)
    matrices = matrices.reshape(num_blocks, count, num_taps, count, num_taps)
    # Taps also hold error outside the band, which no receiver sees: count the part inside.
    per_tap = np.einsum("bslsl->sbl", matrices).real
    in_band = np.einsum("lk,bsksl->sb", band_gram(occupied * 1.0, num_taps), matrices).real
    noise_gain = per_tap * (in_band / per_tap.sum(2).clip(1e-300))[..., None] / size
    return PilotInverse(matrices, noise_gain, excitation)


def with_leakage(
    received: tf.Tensor,
    x: tf.Tensor,
    block_taps: tf.Tensor,
    occupied: np.ndarray,
    num_streams: int = 1,
) -> tf.Tensor:
    """A masked spectrum as samples, with the ICI that these taps put on the empty subcarriers.

    Zeros there would tell LS that the channel stands still at the band's edges.
    """
    if not occupied.all():
        empty = tf.constant(1.0 * ~occupied, x.dtype.real_dtype)
        received += SymbolChannel.from_blocks(block_taps, empty, num_streams).apply(x)
    return ifft(received)


class BlockRegression:
    """Taps that are constant over each block, regressed on a known symbol by overlap-save."""

    def __init__(self, fft_size: int, num_blocks: int, basis: TapBasis, num_streams: int) -> None:
        self.num_streams = num_streams
        self.fft_size, self.num_blocks, self.basis = fft_size, num_blocks, basis
        self.block_size = fft_size // num_blocks
        self.num_taps = basis.to_taps.shape[1]
        self.length = scipy.fft.next_fast_len(self.block_size + self.num_taps - 1, real=True)

    def _blocks(self, samples: tf.Tensor) -> tf.Tensor:
        return tf.reshape(samples, [-1, samples.shape[1], self.num_blocks, self.block_size])

    def _segments(self, x: tf.Tensor) -> tf.Tensor:
        """Each block of the symbol, with the samples before it wrapped to the segment's end."""
        blocks = self._blocks(ifft(x)[:, None])
        spare = self.length - self.block_size
        if not spare:
            return blocks
        reach = -(-spare // self.block_size)
        earlier = tf.concat([tf.roll(blocks, k, 2) for k in range(reach, 0, -1)], -1)
        return tf.concat([blocks, earlier[..., earlier.shape[-1] - spare :]], -1)

    def _spectra(self, x: tf.Tensor, other: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return fft(self._segments(x)), fft(pad_to(other, self.length))

    def _correlate(self, symbol: tf.Tensor, spectrum: tf.Tensor) -> tf.Tensor:
        return ifft(tf.math.conj(symbol) * for_each_stream(spectrum, self.num_streams))[
            ..., : self.num_taps
        ]

    def correlate(self, x: tf.Tensor, samples: tf.Tensor) -> tf.Tensor:
        """``[batch, antenna, block, tap]``: each block's correlation with the delayed symbol."""
        return self._correlate(*self._spectra(x, self._blocks(samples)))

    def solve(
        self, x: tf.Tensor, samples: tf.Tensor, start: tf.Tensor, num_steps: int
    ) -> tf.Tensor:
        """LS block taps from ``x [batch, subcarrier]``, iterating from ``start``."""
        to_taps = tf.constant(self.basis.to_taps, x.dtype)
        is_identity = np.allclose(self.basis.atoms.T @ self.basis.atoms, np.eye(self.num_taps))

        def taps(coefficients: tf.Tensor) -> tf.Tensor:
            return coefficients if is_identity else transform_rows(coefficients, to_taps)

        def output(spectrum: tf.Tensor) -> tf.Tensor:
            return ifft(sum_streams(symbol * spectrum, self.num_streams))[..., : self.block_size]

        def adjoint(blocks: tf.Tensor) -> tf.Tensor:
            lags = self._correlate(symbol, fft(pad_to(blocks, self.length)))
            return lags if is_identity else transform_rows(lags, to_taps, adjoint=True)

        def gram(coefficients: tf.Tensor) -> tf.Tensor:
            return adjoint(output(fft(pad_to(taps(coefficients), self.length))))

        symbol, spectrum = self._spectra(x, start)
        residual = adjoint(self._blocks(samples) - output(spectrum))
        zero = tf.zeros_like(residual)
        step, _ = conjugate_gradient(
            [(gram, num_steps)], zero, residual, num_streams=self.num_streams
        )
        return start + taps(step)

    def leakage_iterations(self, is_read: np.ndarray) -> int:
        """How often to fill in the ICI on the subcarriers that are not read."""
        return LEAKAGE_ITERATIONS if self.num_blocks > 1 and not is_read.all() else 0

    def noise_gain(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch]``: the expected in-band error of :meth:`solve` at unit noise, for data."""
        rank = len(self.basis.to_taps)
        energy = tf.reduce_sum(abs2(x), -1)
        excited = tf.reduce_sum(tf.cast(abs2(x) > 0, energy.dtype), -1) / self.num_blocks
        # Random symbols are not quite orthogonal to their delays; the blocks' sum is.
        load = tf.minimum(ratio(rank * self.num_streams, excited), 1)
        crowding = 1 - (1 - 1 / (self.num_blocks * self.num_streams)) * load
        return ratio(rank * self.num_blocks, energy * crowding)


def solve_pilots(
    regression: BlockRegression,
    pilots: tf.Tensor,
    inverses: tf.Tensor,
    spectra: tf.Tensor,
    is_read: np.ndarray,
) -> tf.Tensor:
    """LS for ``pilots [symbol, stream, :]`` and ``spectra [batch, antenna, symbol, :]``.

    It is exact if every subcarrier ``is_read``. Otherwise the others' ICI is filled in from the
    last estimate, a few times over.
    """
    sent = into_batch(tf.tile(pilots, [tf.shape(spectra)[0], 1, 1]))
    received, count = fold_symbols(spectra), regression.num_streams

    def solve(samples: tf.Tensor) -> tf.Tensor:
        lags = unfold_symbols(regression.correlate(sent, samples), spectra.shape[2], count)
        return into_batch(tf.einsum("snulvk,bvasnk->buasnl", inverses, by_stream(lags, count)))

    def refill(_: tf.Tensor, taps: tf.Tensor) -> tf.Tensor:
        return solve(with_leakage(received, sent, fold_symbols(taps, count), is_read, count))

    return repeat(refill, solve(ifft(received)), regression.leakage_iterations(is_read))
