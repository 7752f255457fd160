"""Channel prediction from the periodic SRS, in angle, delay and Doppler."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments
from ..grid.frame import check_received
from ..grid.layout import noise_per_antenna
from ..grid.soundings import Soundings
from ..kernels.streams import by_stream, into_batch
from ..prediction.combs import Comb
from ..prediction.predictor import Forecast, Predictor
from .base.layer import Layer, register


@register
class ChannelPredictor(Layer):
    """Predicts each user's channel from its past soundings, for precoding and scheduling.

    It is told no Doppler, carrier frequency offset (CFO) or geometry. For each stream of each
    example it learns the power delay profile, the eigenbeams at each delay and a Doppler spectrum
    for each beam, and predicts with their Wiener filters. It uses the latest 64 SRS symbols of a
    stream, or 128 if they come in bursts of four.

    Soundings of one symbol cannot tell a Doppler from its aliases, which lie the sounding rate
    apart. The layer then takes the one nearest to zero, and ``err_var`` holds only if the Doppler
    and CFO together stay under half that rate. Two or four symbols reach further, though less so
    with a long period: see the manual's limits.

    Parameters
    ----------
    resource_grid
        An :class:`SRSResourceGrid` that ends with the latest sounding. It may have any number of
        users and ports, but no frequency hopping.
    l_min, l_max
        The first and last lag of the channel, in samples. Paths outside them are not predicted.
    ahead
        The times to predict, in seconds after the middle of the grid's last SRS symbol.
    return_details
        Also return what was learnt.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size], complex
        The whole grid, or its SRS symbols alone. Each receiver is treated alone.
    no : scalar, the leading axes of [batch, num_rx, num_rx_ant], or ``None``
        The least noise power. The predictor measures it, and takes the larger. It needs ``no``
        only if the lags fill all the delays that the pilots resolve.

    Output
    ------
    h_hat : [batch, num_rx, num_rx_ant, num_tx, num_streams, len(ahead), fft_size], complex
        The uplink's frequency response. It fades to zero where nothing can be predicted.
    err_var : the same shape, real
        Its error variance, which then rises to the channel's power.
    details : dict
        With ``return_details``. Each entry begins with ``[batch, num_rx, num_tx, num_streams]``.
        ``"doppler_centre"`` and ``"doppler_spread"`` are the centre and the half width of the
        strong paths' spectrum in Hz, and ``"no"`` is the noise power. ``"spectrum"`` adds the axes
        ``[delay, doppler]``: the power at each half sample from ``l_min`` to ``l_max``, in bands
        around the ``"dopplers"`` in Hz.
    """

    _compile_eager_calls = True

    def __init__(
        self,
        resource_grid: ResourceGrid,
        l_min: int,
        l_max: int,
        ahead: Sequence[float],
        *,
        return_details: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self._frame = soundings = Soundings(resource_grid)
        self.resource_grid = resource_grid
        self.l_min, self.l_max = arguments.lags(l_min, l_max)
        self.ahead = arguments.times_ahead(ahead)
        self.return_details = checks.flag("return_details", return_details)
        combs = [Comb(soundings, s, self.l_min, self.l_max) for s in range(len(soundings.pilots))]
        alike: dict[tuple[object, ...], list[int]] = {}
        for stream, comb in enumerate(combs):
            alike.setdefault(comb.signature(), []).append(stream)
        self._predictors = tuple(
            Predictor(
                [combs[s] for s in streams], soundings.subcarrier_spacing, np.array(self.ahead)
            )
            for streams in alike.values()
        )
        self._order = np.argsort(np.concatenate(list(alike.values())))
        self._counts = tuple(map(len, alike.values()))
        self._measures_noise = all(comb.free_delays.any() for comb in combs)

    def call(self, y: tf.Tensor, no: tf.Tensor | None = None) -> Any:
        return self._run(y, no)

    def _check(self, y: Any, no: Any) -> None:
        soundings = self._frame
        soundings.require_unchanged()
        count = len(soundings.symbols)
        is_srs_alone = len(checks.inputs.static_shape("y", y)) == 5 and y.shape[3] == count
        wanted = count if is_srs_alone else soundings.num_symbols
        check_received(y, no, wanted, soundings.fft_size, f"Or pass its {count} SRS symbols alone.")
        if no is None and not self._measures_noise:
            raise TypeError(
                f"no=None, but l_min={self.l_min} and l_max={self.l_max} leave the pilots no free "
                "delay at which to measure the noise. Pass no, or use fewer lags."
            )

    def _by_receiver(
        self, y: tf.Tensor, no: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The SRS symbols and the mean noise, with the receivers in the batch."""
        if no is not None:
            no = tf.reduce_mean(tf.reshape(noise_per_antenna(no, y), [-1, y.shape[2]]), 1)
        if y.shape[3] != len(self._frame.symbols):
            y = tf.gather(y, self._frame.symbols, axis=3)
        return into_batch(y), no

    def _compute(self, y: tf.Tensor, no: tf.Tensor | None) -> Any:
        soundings, num_rx = self._frame, y.shape[1]
        y, no = self._by_receiver(y, no)

        def joined(*parts: tf.Tensor) -> tf.Tensor:
            dtype = self.cdtype if parts[0].dtype.is_complex else self.rdtype
            x = tf.concat(list(map(by_stream, parts, self._counts)), 1)
            x = tf.gather(tf.cast(x, dtype), self._order, axis=1)
            return tf.reshape(x, [-1, num_rx, *soundings.stream_shape, *x.shape[2:]])

        found = Forecast(*map(joined, *(each(y, no) for each in self._predictors)))
        h_hat, err_var = (tf.transpose(x, [0, 1, 4, 2, 3, 5, 6]) for x in found[:2])
        if not self.return_details:
            return h_hat, err_var
        # Keras would sort the keys of a plain dictionary.
        return h_hat, err_var, OrderedDict(zip(Forecast._fields[2:], found[2:], strict=True))
