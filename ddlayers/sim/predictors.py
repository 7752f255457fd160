"""The peers of ``ChannelPredictor``: fixed linear predictors, on its own delay components."""

from collections.abc import Callable

import numpy as np
import scipy.special
import tensorflow as tf

from ..grid.soundings import Soundings
from ..layers.channel_predictor import ChannelPredictor
from ..prediction.combs import Comb, Snapshots
from ..prediction.delay_components import DelayComponents
from ..sequential.bem import default_basis_order


def _jakes(doppler: float, lags: np.ndarray) -> np.ndarray:
    return scipy.special.j0(2 * np.pi * doppler * lags)


def _exponentials(doppler: float, lags: np.ndarray) -> np.ndarray:
    """Ridge regression on the paper's basis is the Wiener filter of that line spectrum."""
    dopplers = np.linspace(-doppler, doppler, default_basis_order(doppler, lags.max()) + 1)
    return np.cos(2 * np.pi * lags[..., None] * dopplers).mean(-1)


#: The autocorrelation that each assumes, for a highest Doppler and at lags in seconds.
PEERS: dict[str, Callable[[float, np.ndarray], np.ndarray]] = {
    "last": _jakes,
    "wiener": _jakes,
    "bem": _exponentials,
}


def predict_as_peer(
    name: str,
    y: tf.Tensor,
    no: tf.Tensor | None,
    like: ChannelPredictor,
    soundings: Soundings,
    dopplers: np.ndarray,
) -> tf.Tensor:
    """What ``like`` predicts from ``y``, for ``dopplers [batch or 1, user]``."""
    batch_size, num_rx, num_antennas = y.shape[:3]
    y, no = like._by_receiver(*like._checked_inputs((y, no), {})[0])
    by_stream = np.broadcast_to(dopplers, (batch_size, dopplers.shape[1]))
    by_stream = by_stream.repeat(num_rx, 0).repeat(soundings.stream_shape[1], 1)
    streams = []
    for stream, own in enumerate(by_stream.T):
        comb = Comb(soundings, stream, like.l_min, like.l_max)
        snapshots = Snapshots.of([comb], y, no)
        delays = DelayComponents.learn(snapshots.values, [comb])
        used = np.s_[-comb.burst if name == "last" else 0 :]
        times, count = np.r_[comb.times[used], like.ahead], len(comb.times[used])
        lags = np.subtract.outer(times, times[:count])
        shapes = {doppler: PEERS[name](doppler, lags) for doppler in set(own)}
        prior = delays.power.numpy()[..., None, None] * np.stack([shapes[x] for x in own])[:, None]
        data = delays.analyse(snapshots.values)[:, :, used]
        mean = prior[:, :, count:] @ np.linalg.solve(prior[:, :, :count] + np.eye(count), data)
        h = np.einsum("brta,brk->batk", mean, delays.responses(comb)[0], optimize=True)
        streams.append(np.sqrt(snapshots.noise)[:, None, None, None] * h)
    shape = (batch_size, num_rx, num_antennas, *soundings.stream_shape, len(like.ahead), -1)
    return tf.constant(np.stack(streams, 2).reshape(shape), like.cdtype)
