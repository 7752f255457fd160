"""Many slots of one continuing channel, at the SRS symbols alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.channel import AWGN
from sionna.phy.mimo import rzf_precoding_matrix
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..channel.responses import draw_responses, highest_dopplers
from ..checks import inputs
from ..kernels.numerics import abs2, ratio, scale
from ..layers.channel_predictor import ChannelPredictor
from .predictors import PEERS, Peers


class SoundingLink:
    """Users send the SRS, and a base station predicts their channels and precodes the downlink.

    Each example is one drop: a channel that continues through all soundings and the times
    ``ahead``. It is applied to each subcarrier, with no ICI.

    Parameters
    ----------
    channel_model
        A Sionna uplink model with the grid's transmitters, such as ``UMi`` or ``UMa`` with a
        topology; or a list with one model for each, such as ``CDL`` or ``TDL``. Each port is sent
        from an antenna of its own.
    resource_grid, l_min, l_max, ahead
        As for :class:`ChannelPredictor`. The channel keeps its paths outside the lags.
    frequency_offset
        The CFO in Hz, for all users or for each. The true channel includes its rotation.
    normalize_channel
        Scale each user's channel to unit mean power in each drop, as power control does.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.
    """

    def __init__(
        self,
        channel_model: Any,
        resource_grid: ResourceGrid,
        l_min: int,
        l_max: int,
        ahead: Sequence[float],
        *,
        frequency_offset: float | Sequence[float] = 0.0,
        normalize_channel: bool = False,
        precision: str | None = None,
    ) -> None:
        is_list = isinstance(channel_model, list | tuple)
        self._models = list(channel_model) if is_list else [channel_model]
        if not self._models or not all(map(callable, self._models)):
            raise TypeError(
                f"channel_model={channel_model!r:.60} cannot be called. Pass a Sionna channel "
                "model, or a list with one for each user, before the grid."
            )
        self._predictor = ChannelPredictor(resource_grid, l_min, l_max, ahead, precision=precision)
        self._soundings = soundings = self._predictor._frame
        self._peers = Peers(self._predictor)
        self._times = np.r_[soundings.times, self._predictor.ahead]
        num_users, spacing = soundings.stream_shape[0], soundings.subcarrier_spacing
        cfos = checks.frequency_offsets(frequency_offset, num_users, spacing)
        self._rotation = np.exp(2j * np.pi * np.outer(cfos, self._times))[:, None, :, None]
        self._normalize = checks.flag("normalize_channel", normalize_channel)

    def transmit(self, batch_size: int, no: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """New drops, from ``sionna.phy.config``, with the noise variance ``no``.

        Returns the SRS symbols ``y`` and the true channel ``h`` ahead, in the shapes of
        :class:`ChannelPredictor`'s input and output.
        """
        soundings, dtype = self._soundings, self._predictor.cdtype
        batch_size = checks.integer("batch_size", batch_size, 1)
        inputs.variance_input("no", no := tf.convert_to_tensor(no, dtype_hint=dtype.real_dtype))
        drawn = [draw_responses(m, batch_size, soundings, self._times, dtype) for m in self._models]
        found = (sum(h.shape[3] for h in drawn), *{h.shape[4] for h in drawn})
        if found != soundings.stream_shape:
            raise ValueError(
                f"The channel models have (transmitters, antennas of each) = {found}, but the grid "
                f"has (users, ports) = {soundings.stream_shape}. Pass one model with all users, or "
                "a list with a model for each, and give each user an antenna for each port."
            )
        h = tf.concat(drawn, 3) * self._rotation
        if self._normalize:
            h = scale(ratio(1.0, tf.sqrt(tf.reduce_mean(abs2(h), [2, 4, 5, 6], True))), h)
        count = len(soundings.times)
        pilots = soundings.pilots.reshape(*soundings.stream_shape, count, -1)
        y = tf.reduce_sum(h[..., :count, :] * pilots, [3, 4])
        inputs.noise_shape(no, y)
        return AWGN(precision=self._predictor.precision)(y, no), h[..., count:, :]

    def predict(
        self, y: tf.Tensor, predictor: str = "channel_predictor", no: Any = None
    ) -> tf.Tensor:
        """The channel ahead, by :class:`ChannelPredictor` or one of its peers.

        ``"last"`` holds the last sounding. ``"wiener"`` assumes Jakes' spectrum, and ``"bem"``
        fits the exponentials of :class:`BEMPredictor`; both are given each user's highest Doppler,
        but no CFO. They read it from the model, so predict before you set a new topology. All three
        share our noise estimate, for which ``no`` is optional, and our filter over frequency.
        """
        if checks.choice("predictor", predictor, ["channel_predictor", *PEERS]) not in PEERS:
            return self._predictor(y, no)[0]
        # Holding a sounding assumes no Doppler.
        dopplers = np.zeros((len(y), self._soundings.stream_shape[0]))
        if predictor != "last":
            found = (highest_dopplers(model, self._soundings) for model in self._models)
            stated = [x for x in found if x is not None]
            if len(stated) < len(self._models):
                raise ValueError(
                    f"predictor={predictor!r} must be given the Doppler, which this channel model "
                    "does not state. Use a TDL, CDL, UMi, UMa or RMa, and call it eagerly."
                )
            dopplers = np.hstack([np.broadcast_to(x, (len(y), x.shape[1])) for x in stated])
        return self._peers.predict(predictor, y, no, dopplers)

    def downlink_rate(self, h: tf.Tensor, h_hat: tf.Tensor, no: float) -> tf.Tensor:
        """``[batch, num_rx]``: the streams' summed bit/s/Hz, over the times ahead and subcarriers.

        Each base station precodes by regularised zero forcing from ``h_hat``, and shares the
        power 1 equally among the streams. The downlink is the transpose of ``h``. Each stream is
        received at its own antenna, with the noise variance ``no`` and with no other cell.
        """
        no, precision = checks.number("no", no, 1e-12), self._predictor.precision
        if h.shape != h_hat.shape or len(h.shape) != 7:
            raise ValueError(
                f"h has shape {list(h.shape)}, and h_hat has {list(h_hat.shape)}. Pass them as "
                "transmit and predict return them."
            )
        count = h.shape[3] * h.shape[4]
        true, told = (
            tf.transpose(
                tf.reshape(x, [-1, *h.shape[1:3], count, *h.shape[5:]]), [0, 1, 4, 5, 3, 2]
            )
            for x in (h, h_hat)
        )
        precoder = rzf_precoding_matrix(told, count * no, precision)
        powers = abs2(tf.cast(true, precoder.dtype) @ precoder) / count
        own = tf.linalg.diag_part(powers)
        rates = tf.math.log1p(own / (tf.reduce_sum(powers, -1) - own + no)) / np.log(2)
        return tf.reduce_mean(tf.reduce_sum(rates, -1), [2, 3])
