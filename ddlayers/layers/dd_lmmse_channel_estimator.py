"""Linear MMSE channel estimation from the pilots, under a learnt delay-Doppler spectrum."""

from typing import Any

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ..checks import arguments
from ..estimation.slot_basis import SlotBasis
from ..estimation.slot_estimator import SlotEstimator
from ..estimation.slot_outputs import SlotOutputs
from ..grid.frame import Frame
from ..grid.pilot_coverage import USUAL_FIRST_LAG, fitted_lags
from .base.layer import Layer, register

#: Steps of the estimator. Each sharpens the spectrum, and more than ten overfit it.
NUM_STEPS = 10
#: The Legendre orders of the ICI that the pilots cause.
NUM_LEGENDRE = 3
#: The longest grid. The cost grows with the cube of its length.
MOST_SYMBOLS = 28
#: The last lag of a grid without a cyclic prefix, as a share of a symbol.
NO_PREFIX_SHARE = 1 / 8


@register
class DDLMMSEChannelEstimator(Layer):
    """A Sionna channel estimator that needs no covariances, and copes with high Doppler.

    It fits a few coefficients in delay and Doppler to all of a slot's pilots at once. From the same
    pilots it learns each stream's power delay profile, Doppler spread, carrier frequency offset and
    spatial covariance, and the covariance of the interference, separately for each example. It
    takes the place of Sionna's ``LSChannelEstimator``, and is a ``channel_estimator`` for Sionna's
    ``PUSCHReceiver``.

    Parameters
    ----------
    resource_grid
        A Sionna grid of up to 28 symbols and 8 streams, with pilots in any pattern that separates
        the streams.
    l_min
        The channel's first lag in samples, which is that of your ``OFDMDemodulator`` if you have
        one. ``None`` is Sionna's usual -6.
    l_max
        The last lag. ``None`` is the end of the cyclic prefix, or an eighth of a symbol if there is
        none; or as far as the pilots resolve. Later paths count as noise.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        All receivers' antennas share one spectrum.
    no : scalar, the leading axes of [batch, num_rx, num_rx_ant], or ``None``
        The least power of noise and interference. The estimator measures it, and takes the larger.

    Output
    ------
    h_hat : [batch, num_rx, num_rx_ant, num_tx, num_streams, num_ofdm_symbols, subcarriers], complex
        Each symbol's mean response on the effective subcarriers.
    err_var : the same shape, real
        Its error variance, averaged over the band. It does not include the power of the ICI.
    """

    _compile_eager_calls = True

    def __init__(
        self,
        resource_grid: ResourceGrid,
        l_min: int | None = None,
        l_max: int | None = None,
        *,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.resource_grid = resource_grid
        self._frame = frame = Frame(resource_grid)
        if frame.num_symbols > MOST_SYMBOLS:
            raise ValueError(
                f"The grid has {frame.num_symbols} symbols, but this estimator fits at most "
                f"{MOST_SYMBOLS} at once. Make a grid for one slot, and put the slots in the "
                "batch; or use TrackingDetector."
            )
        self.l_min = USUAL_FIRST_LAG if l_min is None else arguments.first_lag(l_min)
        self.l_max = l_max if l_max is None else arguments.lags(self.l_min, l_max)[1]
        usual = frame.prefixes.min() or NO_PREFIX_SHARE * frame.fft_size
        lags = fitted_lags(frame, self.l_min, self.l_max, int(usual) + 1)
        self._estimator = SlotEstimator(SlotBasis(frame, lags, self.l_min, NUM_LEGENDRE), None)

    def call(self, y: tf.Tensor, no: tf.Tensor | None = None) -> tuple[tf.Tensor, tf.Tensor]:
        return self._run(y, no)

    def _check(self, y: Any, no: Any) -> None:
        self._frame.check_received(y, no, self._frame.num_symbols)

    def _compute(self, y: tf.Tensor, no: tf.Tensor | None) -> tuple[tf.Tensor, ...]:
        frame, estimator = self._frame, self._estimator
        slot = estimator.read(y, no)
        found = SlotOutputs(estimator, slot, estimator.from_pilots(slot, NUM_STEPS), y)
        return tuple(map(frame.effective, found.channel()))
