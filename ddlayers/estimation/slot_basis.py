r"""A slot's channel as a few coefficients in delay and Doppler.

.. math::
    g_{n,p,k} = \sum_{q,r} c_{q,r}\, u_{n,p,q}\, v_{r,k}

Here :math:`g` is the frequency response of Legendre order :math:`p` in symbol :math:`n`, as in
``kernels/operator.py``. The Doppler modes :math:`u` span all tones up to about half a subcarrier
spacing, so a carrier frequency offset (CFO) needs no model of its own. The delay components
:math:`v` are the Karhunen-Loeve (KL) basis, within the span of ``stream_bases.py``.

Coefficients are complex and in double precision, ``[batch * stream, mode, antenna, component]``.
Whatever lies on subcarriers has its symbols in the batch: ``[batch * symbol * stream, ...]``.
"""

import numpy as np
import tensorflow as tf

from ..grid.frame import Frame
from ..grid.layout import demodulator_ramp
from ..kernels.bases import legendre_basis
from ..kernels.numerics import abs2, as_complex, double, scale, swap_axes
from ..kernels.operator import SymbolChannel
from ..kernels.streams import by_stream, fold_symbols, for_each_example, into_batch
from .delay_profile import change_basis
from .stream_bases import StreamBases

#: The largest Doppler with CFO, in subcarrier spacings.
LARGEST_DOPPLER = 0.55
#: The spectrum's lines within the Doppler resolution of a slot.
LINES_PER_RESOLUTION = 10
#: Modes with less of the strongest one's amplitude are left out.
LEAST_MODE = 1e-3
#: The Legendre orders that hold nearly all of a channel's energy: its mean and its slope.
LEADING_ORDERS = 2


def in_kl_basis(coefficients: tf.Tensor, kl_basis: tf.Tensor, back: bool = False) -> tf.Tensor:
    """``change_basis`` for complex coefficients."""
    parts = tf.stack([tf.math.real(coefficients), tf.math.imag(coefficients)], 1)
    parts = change_basis(parts, kl_basis, back)
    return tf.complex(parts[:, 0], parts[:, 1])


class SlotBasis:
    """The Doppler modes and delay components of a grid."""

    def __init__(
        self, frame: Frame, lags: tuple[int, int], window_lag: int, num_legendre: int
    ) -> None:
        self.frame, self.ramp = frame, demodulator_ramp(frame.fft_size, window_lag)
        self.delays = StreamBases(frame.bands, lags[1] - lags[0] + 1, lags[0] - window_lag)
        #: ``[path]``: the lag of each of ``delays.paths``.
        self.path_lags = lags[0] + self.delays.path_delays
        self.shapes = legendre_basis(frame.fft_size, num_legendre)
        count = LINES_PER_RESOLUTION * (max(frame.num_symbols, 14) + 2)
        half = round(LARGEST_DOPPLER * count)
        #: ``[line]``: the Dopplers at which a spectrum has its power, in subcarrier spacings.
        self.dopplers = np.arange(-half, half + 1) / count
        starts = (frame.starts - frame.starts.mean()) / frame.fft_size
        samples = (np.arange(frame.fft_size) + 0.5) / frame.fft_size - 0.5
        between, within = (
            np.exp(2j * np.pi * np.outer(t, self.dopplers)) for t in (starts, samples)
        )
        #: ``[symbol, order, line]``: each line's Legendre coefficients.
        self.tones = between[:, None] * (self.shapes @ within / frame.fft_size)
        modes, strengths, lines = np.linalg.svd(np.concatenate(self.tones), full_matrices=False)
        is_kept = strengths > LEAST_MODE * strengths[0]
        #: ``[symbol, order, mode]``, orthonormal; and ``[mode, line]``, each line in those modes.
        self.modes = modes[:, is_kept].reshape(*self.tones.shape[:2], -1)
        self.lines = (strengths[:, None] * lines)[is_kept]

    def sum_by_user(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, ...]``: for each stream, the sum over its user's layers."""
        users = self.frame.users
        is_own = tf.constant(users[:, None] == users, tf.bool)
        by_user = tf.einsum("st,bt...->bs...", tf.cast(is_own, x.dtype), by_stream(x, len(users)))
        return into_batch(by_user)


class SymbolSet:
    """Some of the slot's ``symbols``, on the resource elements in ``mask [symbol, subcarrier]``."""

    def __init__(self, basis: SlotBasis, symbols: np.ndarray, mask: np.ndarray) -> None:
        self.basis, self.symbols, self.mask = basis, symbols, mask
        self.num_streams, self._modes = basis.frame.num_streams, basis.modes[symbols]
        self._products = np.einsum("npq,npw->npqw", self._modes.conj(), self._modes)
        spill = np.fft.fft(abs(np.fft.fft(basis.shapes) / mask.shape[1]) ** 2)
        #: ``[symbol, order, subcarrier]``: the share of a subcarrier's energy within the mask.
        self.reach = np.maximum(np.fft.ifft(np.fft.fft(mask)[:, None] * spill).real, 0)

    def each_symbol(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch, ...]`` to ``[batch * symbol, ...]``."""
        ones = np.ones((len(self.symbols), *[1] * (x.shape.rank - 1)))
        return into_batch(x[:, None] * ones)

    def folded(self, x: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, symbol, ...]`` to ``[batch * symbol * stream, ...]``."""
        return tf.reshape(swap_axes(by_stream(x, self.num_streams), 1, 2), [-1, *x.shape[2:]])

    def unfolded(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`folded`."""
        split = tf.reshape(x, [-1, len(self.symbols), self.num_streams, *x.shape[1:]])
        return into_batch(swap_axes(split, 1, 2))

    def by_element(self, table: np.ndarray, like: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        """``table [symbol, ..., subcarrier]`` as rows, for each example of ``like``."""
        return for_each_example(tf.constant(1.0 * table.reshape(-1, table.shape[-1]), dtype), like)

    def received(self, spectra: tf.Tensor) -> tf.Tensor:
        """From the slot's ``[batch, antenna, symbol, subcarrier]``."""
        return fold_symbols(tf.gather(spectra, self.symbols, axis=2))

    def sent_pilots(self, pilots: tf.Tensor) -> tf.Tensor:
        """From the slot's ``[batch, pilot symbol, stream, subcarrier]``; zero on other symbols."""
        rows = {symbol: row for row, symbol in enumerate(self.basis.frame.pilot_symbols)}
        padded = tf.pad(pilots, [(0, 0), (0, 1), (0, 0), (0, 0)])
        chosen = tf.gather(padded, [rows.get(symbol, len(rows)) for symbol in self.symbols], axis=1)
        return tf.reshape(chosen, [-1, pilots.shape[-1]])

    def channel(self, responses: tf.Tensor) -> SymbolChannel:
        """The operator of all symbols."""
        dtype = responses.dtype.real_dtype
        shapes = tf.constant(self.basis.shapes[: responses.shape[2]], dtype)
        occupied = self.basis.frame.occupied.astype(dtype.as_numpy_dtype)
        return SymbolChannel(shapes, responses, occupied, self.num_streams)

    def legendre(self, coefficients: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, symbol, order, antenna, component]``.

        ``gains [batch * stream, order]`` scale the orders, and say how many there are.
        """
        modes = tf.constant(self._modes[:, : gains.shape[1]], coefficients.dtype)
        by_order = tf.einsum("npq,bqar->bnpar", modes, coefficients)
        return scale(tf.cast(gains, by_order.dtype.real_dtype)[:, None, :, None, None], by_order)

    def responses(
        self, coefficients: tf.Tensor, kl_basis: tf.Tensor, gains: tf.Tensor, dtype: tf.DType
    ) -> tf.Tensor:
        """``[batch * symbol * stream, antenna, order, subcarrier]``."""
        prolate = tf.cast(in_kl_basis(coefficients, kl_basis, back=True), dtype)
        by_order = self.folded(self.legendre(prolate, gains))
        parts = tf.stack([tf.math.real(by_order), tf.math.imag(by_order)], 2)
        return self.basis.delays.responses(parts)

    def correlate(self, spectra: tf.Tensor) -> tf.Tensor:
        """The adjoint of ``ResponseBasis.responses``, laid out like :meth:`legendre`."""
        parts = self.basis.delays.correlate(spectra)
        return self.unfolded(tf.complex(parts[:, :, 0], parts[:, :, 1]))

    def in_modes(self, by_order: tf.Tensor, kl_basis: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        """After :meth:`correlate`, this completes the adjoint of :meth:`responses`."""
        modes = tf.constant(self._modes[:, : gains.shape[1]].conj(), by_order.dtype)
        by_order = scale(tf.cast(gains, modes.dtype.real_dtype)[:, None, :, None, None], by_order)
        prolate = tf.einsum("npq,bnpar->bqar", modes, by_order)
        return in_kl_basis(tf.cast(prolate, tf.complex128), kl_basis)

    def information(self, energy: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, mode, mode]``, from ``energy [batch * stream, symbol, order]``."""
        weights = as_complex(double(energy) * gains[:, None] ** 2)
        return tf.einsum("bnp,npqw->bqw", weights, tf.constant(self._products))

    def energies(self, vectors: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        """``[batch * stream, symbol, order, vector]``, of column ``vectors`` over the modes."""
        by_order = tf.einsum("npq,bqw->bnpw", tf.constant(self._modes), vectors)
        return abs2(by_order) * gains[:, None, :, None] ** 2
