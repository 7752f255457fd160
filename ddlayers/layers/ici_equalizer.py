"""Linear MMSE equalisation that accounts for inter-carrier interference."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ..checks import arguments, inputs
from ..checks.inputs import check_block_taps, check_error_variance, require_noise
from ..grid.frame import Frame
from ..grid.layout import (
    demodulator_ramp,
    merge_streams,
    noise_per_antenna,
    received_spectra,
    signal_level,
    total_error,
)
from ..kernels.equalization import Equalized, equalize
from ..kernels.loops import scan_symbols
from ..kernels.numerics import scale, working_noise
from ..kernels.operator import SymbolChannel
from ..kernels.streams import for_each_example, for_each_stream, sum_streams
from .base.layer import Layer, register


@register
class ICIEqualizer(Layer):
    r"""Equalises each data symbol with its full time-varying channel.

    .. math::
        \tilde{\mathbf x} = (\mathbf H^H \mathbf H + \sigma^2 \mathbf I)^{-1} \mathbf H^H \mathbf y,
        \qquad \hat x_k = (1 + n_k)\, \tilde x_k

    :math:`\mathbf H` is never formed. :math:`\sigma^2` is ``no`` plus the channel's error. The
    effective noise :math:`n_k`, which also removes the bias, is exact for a static channel.
    Otherwise it is an approximation: within 0.3 dB on nine subcarriers of ten (0.7 dB with several
    streams), and a few dB off on the worst at high SNR. ``x_hat / (1 + no_eff)`` is always the MMSE
    solution.

    Parameters
    ----------
    rg
        Any Sionna grid. Its streams are equalised together, and pilots between data are taken out.
    l_min, l_max
        The first and last lag of the channel, in samples.
    num_iterations
        Conjugate-gradient steps.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        From Sionna's ``OFDMDemodulator``.
    h : [batch, num_rx, num_rx_ant, num_tx, num_streams, num_ofdm_symbols, num_blocks, l_tot]
        Block taps.
    err_var : scalar, or broadcastable to ``h``
        The error variance of each tap.
    no : scalar, or the leading axes of [batch, num_rx, num_rx_ant]
        Noise variance.

    Output
    ------
    x_hat : [batch, num_tx, num_streams, num_data_symbols], complex
        Unbiased estimates.
    no_eff : like ``x_hat``, real
        Their error variance, for Sionna's ``Demapper``.
    """

    _compile_eager_calls = True

    def __init__(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        *,
        num_iterations: int = 64,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._frame = Frame(rg)
        self._frame.require_data()
        if len(self._frame.multiplexed_symbols):
            self._frame.require_fixed_pilots()
        self.rg = rg
        self.l_min, self.l_max = arguments.lags(l_min, l_max)
        self._frame.require_room(self.l_max - self.l_min + 1)
        self.num_iterations = arguments.iterations("num_iterations", num_iterations)
        self._ramp = demodulator_ramp(self._frame.fft_size, self.l_min)
        self._frame.warn_of_short_prefix(self.l_min, self.l_max)

    def call(
        self, y: tf.Tensor, h: tf.Tensor, err_var: tf.Tensor, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        return self._run(y, h, err_var, no)

    def _check(self, y: Any, h: Any, err_var: Any, no: Any) -> None:
        require_noise(no, self)
        self._frame.check_received(y, no, self._frame.num_symbols)
        check_block_taps(
            "h", h, self._frame.stream_shape, self._frame.num_symbols, self.l_max - self.l_min + 1
        )
        arguments.block_count(h.shape[-2], self._frame.fft_size)
        inputs.same_batch("h", h, y)
        if tuple(h.shape[1:3]) != tuple(y.shape[1:3]):
            raise ValueError(
                f"h has {list(h.shape[1:3])} receivers and antennas, but y has "
                f"{list(y.shape[1:3])}. Pass the channel of the same link."
            )
        check_error_variance(err_var, h)
        self._frame.warn_of_few_antennas(y)

    def _compute(
        self, y: tf.Tensor, h: tf.Tensor, err_var: tf.Tensor, no: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        frame = self._frame
        spectra = received_spectra(y, self._ramp, frame.occupied)
        level = signal_level(spectra)
        spectra = scale(1 / level[..., None, None], spectra)
        count, symbols = frame.num_streams, frame.data_symbols
        taps = scale(1 / for_each_stream(level, count)[..., None, None, None], merge_streams(h, 3))
        noise = noise_per_antenna(no, y)[..., None] + sum_streams(total_error(err_var, h), count)
        noise = working_noise(noise / level[..., None] ** 2)
        occupied = tf.constant(frame.occupied * 1.0, self.rdtype)

        def step(index: tf.Tensor, _: tuple[()]) -> tuple[tuple[()], Equalized]:
            symbol = tf.gather(symbols, index)
            received, own_taps, variance = (
                tf.gather(x, symbol, axis=2) for x in (spectra, taps, noise)
            )
            channel, data = SymbolChannel.from_blocks(own_taps, occupied, count), occupied
            if len(frame.multiplexed_symbols):
                pilots, data = self._between_data(index, y)
                received -= channel.apply(pilots)
            return (), equalize(channel, received, variance, self.num_iterations, data)

        row = for_each_stream(spectra[:, 0, 0], count)
        _, results = scan_symbols(step, (), len(symbols), Equalized(row, tf.math.real(row)))
        x_hat, precision = (frame.data_elements(x, symbols) for x in results)
        return x_hat, 1 / precision

    def _between_data(self, index: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The pilots of the data symbol ``index``, and its mask of data."""
        frame = self._frame
        pilots = np.zeros(frame.data.shape, complex)
        pilots[frame.pilot_symbols] = frame.pilots
        pilots, data = (
            for_each_example(tf.gather(tf.constant(table[frame.data_symbols], dtype), index), y)
            for table, dtype in ((pilots, self.cdtype), (frame.data * 1.0, self.rdtype))
        )
        return pilots, data
