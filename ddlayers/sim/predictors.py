"""The peers of ``ChannelPredictor``: fixed linear predictors, on its own delay components."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf

from ..kernels.numerics import scale
from ..layers.channel_predictor import ChannelPredictor
from ..prediction.combs import Snapshots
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


class Peers:
    """With the grid, the lags and the times of ``like``."""

    def __init__(self, like: ChannelPredictor) -> None:
        self._like, self._combs = like, [each.combs for each in like._predictors]
        # Operation by operation, its loops would take ten times as long as tracing them.
        self._components = tf.function(self._analyse, autograph=False)

    def _analyse(self, y: tf.Tensor, no: tf.Tensor | None) -> list[tuple[tf.Tensor, ...]]:
        """For each stream: its components, their powers, and their responses."""
        streams: list[tuple[tf.Tensor, ...]] = []
        for combs in self._combs:
            snapshots = Snapshots.of(combs, *self._like._by_receiver(y, no))
            delays = DelayComponents.learn(snapshots.values, combs)
            responses = scale(
                tf.sqrt(snapshots.noise)[:, None, None], delays.responses(combs[0])[0]
            )
            parts = (delays.analyse(snapshots.values), delays.power, responses)
            streams += [tuple(x[s :: len(combs)] for x in parts) for s in range(len(combs))]
        return streams

    def predict(self, name: str, y: Any, no: Any, dopplers: np.ndarray) -> tf.Tensor:
        """``dopplers`` is ``[batch, user]``."""
        like, combs = self._like, [comb for group in self._combs for comb in group]
        y, no = (*like._checked_inputs((y, no), {})[0], None)[:2]
        found, stream_shape, streams = self._components(y, no), like._frame.stream_shape, []
        by_stream = dopplers.repeat(y.shape[1], 0).repeat(stream_shape[1], 1)
        for place, own in zip(like._order, by_stream.T, strict=True):
            comb, (data, power, responses) = combs[place], map(np.asarray, found[place])
            count = comb.burst if name == "last" else len(comb.times)
            times = np.r_[comb.times[-count:], like.ahead]
            shapes = {x: PEERS[name](x, np.subtract.outer(times, times[:count])) for x in set(own)}
            prior = power[..., None, None] * np.stack([shapes[x] for x in own])[:, None]
            white = np.linalg.solve(prior[:, :, :count] + np.eye(count), data[:, :, -count:])
            mean = prior[:, :, count:] @ white
            streams.append(np.einsum("brta,brk->batk", mean, responses, optimize=True))
        shape = (*y.shape[:3], *stream_shape, len(like.ahead), -1)
        return tf.constant(np.stack(streams, 2).reshape(shape), like.cdtype)
