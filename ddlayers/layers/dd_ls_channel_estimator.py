"""Least-squares channel estimation, in the delay-Doppler domain."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments, inputs
from ..checks.inputs import require_noise
from ..grid.layout import noise_per_antenna, to_fft_order
from ..kernels.loops import repeat
from ..kernels.numerics import rms_or_one, scale
from ..kernels.streams import fold_symbols, for_each_stream, unfold_symbols
from ..sequential.least_squares import with_leakage
from .base.estimator import LSEstimator
from .base.layer import register


@register
class DDLSChannelEstimator(LSEstimator):
    r"""Least-squares block taps from each known symbol.

    .. math::
        \hat{\mathbf h}^{\mathrm{DD}} = \tilde{\boldsymbol\Gamma}^\dagger \mathbf y^{\mathrm{DD}}

    The problem is unitarily the same as one small problem a block, and is solved so. With guard
    bands it is solved in the tap combinations that the occupied band can see, so the taps match
    the channel's on that band, but not one by one.

    Parameters
    ----------
    rg
        A Sionna grid whose pilot symbols carry no data, and each separate the streams on them.
    l_min, l_max
        The first and last lag of the channel, in samples.
    num_blocks
        Impulse responses a symbol: the paper's :math:`N`. ``None`` takes the comb size, or up to
        4 where pilots fill the symbol, or the most that still separate the streams.
    num_iterations
        Conjugate-gradient steps for virtual pilots. The grid's own pilots are solved exactly.
    read_guards
        Also fit what arrives on the grid's empty subcarriers, as the paper's equation does. Anyone
        who transmits there then disturbs the estimate.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        From Sionna's ``OFDMDemodulator``. With ``x``, any number of symbols.
    no : scalar, or the leading axes of [batch, num_rx, num_rx_ant]
        Noise variance.
    x : [batch, num_tx, num_streams, symbols, fft_size], complex, optional
        What was sent on each symbol of ``y``, to use in place of the pilots.

    Output
    ------
    h : [batch, num_rx, num_rx_ant, num_tx, num_streams, symbols, num_blocks, l_tot], complex
        Block taps on :attr:`pilot_symbols`, or on each symbol of ``x``.
    err_var : like ``h``, real
        The error variance from noise; with ``x``, its mean over random data. It is 1e20 where
        a stream is silent.
    """

    def __init__(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        num_blocks: int | None = None,
        *,
        num_iterations: int = 48,
        read_guards: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.read_guards = checks.flag("read_guards", read_guards)
        self._set_up(rg, l_min, l_max, num_blocks, read_guards)
        self.num_blocks = self._pilots.num_blocks
        self.num_iterations = arguments.iterations("num_iterations", num_iterations)

    @classmethod
    def _migrate(cls, config: dict[str, Any], version: int) -> dict[str, Any]:
        # A stored estimator keeps its numbers.
        return config | {"read_guards": True} if version < 2 else config

    def call(
        self, y: tf.Tensor, no: tf.Tensor, x: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        return self._run(y, no, x)

    def _check(self, y: Any, no: Any, x: Any) -> None:
        require_noise(no, self)
        self._frame.check_received(y, no, self._frame.num_symbols if x is None else None)
        if x is not None:
            axes = [
                ("batch", None),
                *inputs.stream_axes(self._frame.stream_shape),
                ("symbols", y.shape[3]),
            ]
            hint = "Pass the grid that was sent, cut to the same symbols as y."
            inputs.complex_input("x", x, [*axes, ("fft_size", self._frame.fft_size)], hint)
            inputs.same_batch("x", x, y)

    def _compute(
        self, y: tf.Tensor, no: tf.Tensor, x: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        if x is None:
            return self._from_pilots(y, no)
        regression = self._pilots.regression
        count, num_symbols = self._frame.num_streams, y.shape[3]
        received = fold_symbols(self._spectra(y))
        known = fold_symbols(tf.reshape(to_fft_order(x), [-1, 1, *x.shape[3:]]), count)[:, 0]
        level = rms_or_one(received, [2])
        received, level = scale(1 / level, received), for_each_stream(level[..., None], count)

        def solve(_: tf.Tensor, taps: tf.Tensor) -> tf.Tensor:
            samples = with_leakage(received, known, taps, self._read, count)
            return regression.solve(known, samples, taps, self.num_iterations)

        start = tf.cast(
            tf.zeros_like(level) + np.zeros((self.num_blocks, regression.num_taps)), y.dtype
        )
        # A second refill would admit more noise than err_var allows for.
        h = repeat(solve, start, 1 + min(regression.leakage_iterations(self._read), 1))
        h = unfold_symbols(scale(level, h), num_symbols, count)
        gain = unfold_symbols(regression.noise_gain(known)[:, None], num_symbols, count)
        noise = for_each_stream(noise_per_antenna(no, y), count)
        err_var = (noise[..., None] * gain / regression.num_taps)[..., None, None]
        return self._split(h, y), self._split(err_var + tf.zeros_like(tf.math.real(h)), y)
