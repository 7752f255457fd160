"""The channels that a link can choose from."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel import AWGN
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMa

from .. import checks
from ..checks import arguments
from ..grid.frame import Frame
from ..kernels.streams import by_stream, into_batch, sum_streams
from ..layers.doubly_selective_channel import DoublySelectiveChannel
from ..nr.high_speed_train import HighSpeedTrain
from .sector import InTurn, UrbanMacro, bearing

Model: TypeAlias = TDL | CDL | HighSpeedTrain | InTurn | UrbanMacro
#: Lags kept on either side of the delays for the tails of sinc taps, as Sionna does.
SINC_MARGIN = 6


def doppler_from_speed(speed_kmh: float, carrier_frequency: float = 4.9e9) -> float:
    """The highest Doppler in Hz, for a speed in km/h and a carrier in Hz."""
    speed = checks.number("speed_kmh", speed_kmh, unit="km/h") / 3.6
    return speed * arguments.carrier(carrier_frequency) / SPEED_OF_LIGHT


class Fading(NamedTuple):
    """What every user's signal goes through, each with a draw of their own."""

    #: Such as ``"TDL-C"``.
    channel: str
    delay_spread: float
    carrier_frequency: float
    speed_kmh: float
    num_rx_ant: int
    #: Of a panel of cross-polarised sector antennas. ``None`` is a row of omnidirectional ones.
    panel_rows: int | None = None

    def model(self, num_layers: int, precision: str, places: Sequence[int] = (0,)) -> Model:
        """For one user in each example. On CDL they take the bearings of ``places`` in turn."""
        (kind, _, profile), frequency = self.channel.partition("-"), self.carrier_frequency
        sizes = (num_layers, checks.integer("num_rx_ant", self.num_rx_ant, 1, 1024))
        first = (profile, arguments.delay_spread(self.delay_spread), frequency)
        if self.panel_rows is not None and kind not in ("CDL", "UMa"):
            raise ValueError(
                f"panel_rows={self.panel_rows} would be ignored, since channel={self.channel} has "
                "no angles. Use a CDL or UMa, or leave it out."
            )
        if kind == "HST":
            return HighSpeedTrain(
                doppler_from_speed(self.speed_kmh, frequency),
                self.speed_kmh / 3.6,
                start_position=None,
                num_masts=int(profile),
                second_delay=2 * first[1],
                num_tx_ant=sizes[0],
                num_rx_ant=sizes[1],
                precision=precision,
            )
        common = {"min_speed": self.speed_kmh / 3.6, "precision": precision}
        if kind == "TDL":
            return TDL(*first, num_tx_ant=sizes[0], num_rx_ant=sizes[1], **common)
        arrays = self._row(num_layers, precision), self._base_station(precision)
        if kind == "UMa":
            make = functools.partial(
                UMa, frequency, "low", *arrays, "uplink", False, False, precision=precision
            )
            return UrbanMacro(make, self.speed_kmh / 3.6, precision)
        turns = (
            tf.constant([bearing(place), 0, 0], tf.float32) if place else None for place in places
        )
        models = [CDL(*first, *arrays, "uplink", bs_orientation=turn, **common) for turn in turns]
        return models[0] if len(models) == 1 else InTurn(models)

    def _row(self, count: int, precision: str) -> AntennaArray:
        return AntennaArray(
            1, count, "single", "V", "omni", self.carrier_frequency, precision=precision
        )

    def _base_station(self, precision: str) -> AntennaArray:
        if self.panel_rows is None:
            return self._row(self.num_rx_ant, precision)
        columns, spare = divmod(self.num_rx_ant, 2 * self.panel_rows)
        if spare:
            raise ValueError(
                f"num_rx_ant={self.num_rx_ant} does not fill panel_rows={self.panel_rows} with "
                f"cross-polarised pairs. Use a multiple of {2 * self.panel_rows} antennas."
            )
        element = ("dual", "cross", "38.901", self.carrier_frequency)
        return AntennaArray(self.panel_rows, columns, *element, precision=precision)

    def longest_delay(self, model: Model, frame: Frame) -> float:
        """The last path's delay, in samples. UMa's are random, and are cut to the prefix."""
        if isinstance(model, UrbanMacro):
            return max(frame.prefixes.min() - 2.0, 0.0)
        longest = float(np.max(model.delays)) * frame.sample_rate
        if longest >= frame.fft_size:
            raise ValueError(
                f"delay_spread={self.delay_spread:g} makes {self.channel}'s last path "
                f"{longest:.0f} samples late, more than a symbol of {frame.fft_size}. Pass it in "
                "seconds, such as 300e-9."
            )
        return longest


def user_cfos(frequency_offset: Any, frame: Frame) -> np.ndarray:
    """Each user's CFO in Hz."""
    users, spacing = frame.stream_shape[0], frame.subcarrier_spacing
    return np.broadcast_to(checks.frequency_offsets(frequency_offset, users, spacing), users)


def propagate(
    channel: DoublySelectiveChannel,
    sent: tf.Tensor,
    no: tf.Tensor,
    frame: Frame,
    cfos: np.ndarray,
) -> tuple[tf.Tensor, tf.Tensor]:
    """All users' samples to those received, with noise, and to the block taps without CFOs."""
    num_users, num_layers = frame.stream_shape
    # As examples of their own, the users get independent draws of the one model.
    received, h = channel(tf.reshape(sent, [-1, 1, num_layers, frame.num_samples]))
    if cfos.any():
        factors = _cfo_phasors(cfos, np.arange(received.shape[-1]), frame, received.dtype)
        received = into_batch(by_stream(received, num_users) * factors[:, None, None])
    received = sum_streams(received, num_users)
    noisy = tf.ensure_shape(AWGN(precision=channel.precision)(received, no), received.shape)
    return noisy, tf.transpose(by_stream(h[:, :, :, 0], num_users), [0, 2, 3, 1, 4, 5, 6, 7])


def with_cfos(h: tf.Tensor, frame: Frame, cfos: np.ndarray) -> tf.Tensor:
    """The block taps of :func:`propagate`, as the receiver sees them."""
    if not cfos.any():
        return h
    return (
        h * _cfo_phasors(cfos, frame.block_samples(h.shape[-2]), frame, h.dtype)[:, None, ..., None]
    )


def _cfo_phasors(cfos: np.ndarray, samples: np.ndarray, frame: Frame, dtype: tf.DType) -> tf.Tensor:
    return tf.constant(
        np.exp(2j * np.pi * np.multiply.outer(cfos, samples) / frame.sample_rate), dtype
    )
