"""The receivers that a link can choose from, each from a received frame to LLRs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator, ResourceGrid

from ..grid.timing import Timing
from ..kernels.numerics import combine
from ..kernels.qam import SquareQAM
from ..layers.despreader import Despreader
from ..layers.fd_ls_channel_estimator import FDLSChannelEstimator
from ..layers.ici_equalizer import ICIEqualizer
from ..layers.sequential_detector import SequentialDetector
from ..layers.tracking_detector import TrackingDetector


class Detected(NamedTuple):
    """What a receiver makes of a batch."""

    llr: tf.Tensor
    #: ``[batch, symbol]``, from a receiver that can tell when it has lost the channel.
    lost: tf.Tensor | None = None


#: Takes ``(y, no, true block taps)``. Only ``perfect_csi`` looks at the taps.
Receiver = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], Detected]


class LinkFacts(NamedTuple):
    """What a link tells its receivers."""

    rg: ResourceGrid
    l_min: int
    l_max: int
    max_doppler: float
    num_bits_per_symbol: int
    encoder: LDPC5GEncoder | None
    precision: str
    spreading: str | None


def linear_weights(times: np.ndarray, known_times: np.ndarray) -> np.ndarray:
    """``[time, known time]``: linear interpolation that holds the first and last values."""
    return np.stack([np.interp(times, known_times, unit) for unit in np.eye(len(known_times))], -1)


def _demapped(link: LinkFacts, equalize: Callable[..., tuple[tf.Tensor, tf.Tensor]]) -> Receiver:
    qam, shape = (
        SquareQAM(link.num_bits_per_symbol),
        [None, link.rg.num_tx, link.rg.num_streams_per_tx, int(link.rg.num_data_symbols)],
    )
    despreader = link.spreading and Despreader(link.rg, link.spreading, precision=link.precision)

    def receive(y: tf.Tensor, no: tf.Tensor, h: tf.Tensor) -> Detected:
        x_hat, no_eff = (tf.ensure_shape(x, shape) for x in equalize(y, no, h))
        if despreader:
            x_hat, no_eff = despreader(x_hat, no_eff)
        return Detected(qam.llr(x_hat, 1 / no_eff))

    return receive


def _sionna(link: LinkFacts, options: dict[str, Any]) -> Receiver:
    estimator = LSChannelEstimator(link.rg, **{"interpolation_type": "lin", **options})
    streams = StreamManagement(np.ones((1, link.rg.num_tx), int), link.rg.num_streams_per_tx)
    equalizer = LMMSEEqualizer(link.rg, streams, precision=link.precision)
    return _demapped(link, lambda y, no, _: equalizer(y, *estimator(y, no), no))


def _frequency_domain(link: LinkFacts, options: dict[str, Any]) -> Receiver:
    lags = (link.rg, link.l_min, link.l_max)
    estimator = FDLSChannelEstimator(*lags, precision=link.precision)
    # With one response a symbol there is no ICI to model, and one step solves it exactly.
    equalizer = ICIEqualizer(*lags, **{"num_iterations": 1, **options})
    starts = Timing(link.rg).starts
    weights = tf.constant(linear_weights(starts, starts[estimator.pilot_symbols]), equalizer.rdtype)

    def equalize(y: tf.Tensor, no: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        h, err_var = estimator(y, no)
        h, err_var = combine(weights, h[..., 0, :]), combine(weights**2, err_var[..., 0, :])
        return equalizer(y, h[..., None, :], err_var[..., None, :], no)

    return _demapped(link, equalize)


def make_receiver(name: str, link: LinkFacts, options: dict[str, Any]) -> Receiver:
    """``options`` are keyword arguments for the receiver's main layer."""
    options = {"precision": link.precision, **options}
    lags = (link.rg, link.l_min, link.l_max)
    if name == "ls_lmmse":
        return _sionna(link, options)
    if name == "fd":
        return _frequency_domain(link, options)
    if name == "perfect_csi":
        equalizer = ICIEqualizer(*lags, **options)
        return _demapped(link, lambda y, no, h: equalizer(y, h, 0.0, no))

    settings: dict[str, Any] = {
        "max_doppler": link.max_doppler,
        "num_bits_per_symbol": link.num_bits_per_symbol,
    }
    if name in ("bem", "sequential"):
        if link.spreading is not None:
            raise ValueError(
                f"spreading={link.spreading!r} cannot be used with receiver={name!r}, which "
                "decides on each subcarrier alone. Use tracking, fd or perfect_csi."
            )
        detector = SequentialDetector(*lags, **{**settings, "data_aided": name != "bem", **options})
        return lambda y, no, h: Detected(detector(y, no))
    settings["spreading"] = link.spreading
    if name == "tracking_blind":
        blind = TrackingDetector(*lags, **{**settings, "max_doppler": None, **options})
        return lambda y, no, h: Detected(*blind._with_lock(y))
    if name == "tracking_decoded":
        if link.encoder is None:
            raise ValueError('receiver="tracking_decoded" needs a code. Pass a code_rate.')
        settings["encoder"] = link.encoder
    tracker = TrackingDetector(*lags, **{**settings, **options})
    return lambda y, no, h: Detected(*tracker._with_lock(y, no))
