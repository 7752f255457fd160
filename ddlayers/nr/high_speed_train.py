"""The high-speed train of TS 38.104 annex G.3, as a Sionna channel model."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel

from .. import checks

#: In m/s, well above any train and any test. A higher speed is taken for a slip of the unit.
HIGHEST_SPEED = 3e4
#: In seconds, likewise.
LONGEST_DELAY = 1e-3


class HighSpeedTrain(ChannelModel):
    r"""A line of sight to masts beside a track, with no fading: TS 38.104, annex G.3.

    .. math::
        f(t) = f_d \frac{d}{\sqrt{D_\text{min}^2 + d^2}}, \qquad
        d = \begin{cases} D_s / 2 - x & x \le D_s \\ x - 1.5 D_s & x \le 2 D_s \end{cases}

    is the Doppler shift at the position :math:`x = x_0 + v t`, and repeats from there. Each pair of
    antennas has its own random phase, and a mean power of 1. The defaults are the standard's
    tunnel; its open space has ``mast_spacing=700`` and ``track_distance=150``.

    Parameters
    ----------
    max_doppler
        :math:`f_d`, in Hz.
    speed
        :math:`v`, in m/s.
    mast_spacing, track_distance
        :math:`D_s` and :math:`D_\text{min}`, in metres.
    start_position
        :math:`x_0`, in metres; the first mast stands at ``mast_spacing / 2``. ``None`` draws it for
        each example.
    num_masts
        With 2, a second path of equal power has the opposite Doppler.
    second_delay
        That path's, in seconds.
    num_rx_ant, num_tx_ant
        Antennas.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    batch_size, num_time_steps : int
    sampling_frequency : float
        In Hz.

    Output
    ------
    a : [batch, 1, num_rx_ant, 1, num_tx_ant, num_masts, num_time_steps], complex
        The paths' gains.
    tau : [batch, 1, 1, num_masts], real
        Their delays in seconds.
    """

    def __init__(
        self,
        max_doppler: float,
        speed: float,
        *,
        mast_spacing: float = 300.0,
        track_distance: float = 2.0,
        start_position: float | None = 0.0,
        num_masts: int = 1,
        second_delay: float = 500e-9,
        num_rx_ant: int = 1,
        num_tx_ant: int = 1,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self.max_doppler = checks.number("max_doppler", max_doppler, unit="Hz")
        self.speed = checks.number("speed", speed, 0, HIGHEST_SPEED, "m/s")
        if self.max_doppler and not self.speed:
            raise ValueError(
                f"speed=0 gives no Doppler, but max_doppler={self.max_doppler:g}. Pass the train's "
                "speed in m/s, such as 500 / 3.6."
            )
        self.mast_spacing = checks.number("mast_spacing", mast_spacing, 1e-3, unit="metres")
        self.track_distance = checks.number("track_distance", track_distance, unit="metres")
        if start_position is not None:
            start_position = checks.number("start_position", start_position, unit="metres")
        self.start_position = start_position
        self.num_masts = checks.integer("num_masts", num_masts, 1, 2)
        self.second_delay = checks.number(
            "second_delay", second_delay, 0, LONGEST_DELAY, "seconds, such as 500e-9"
        )
        self.num_rx_ant = checks.integer("num_rx_ant", num_rx_ant, 1, 1024)
        self.num_tx_ant = checks.integer("num_tx_ant", num_tx_ant, 1, 1024)

    @property
    def delays(self) -> np.ndarray:
        """The paths', in seconds."""
        return self.second_delay * np.arange(self.num_masts)

    def __call__(
        self, batch_size: Any, num_time_steps: Any, sampling_frequency: Any
    ) -> tuple[tf.Tensor, tf.Tensor]:
        # The phase reaches thousands of cycles, which single precision would blur.
        def uniform(*shape: int) -> tf.Tensor:
            return config.tf_rng.uniform([batch_size, *shape], dtype=tf.float64)

        given = self.start_position
        start = 2 * self.mast_spacing * uniform(1) if given is None else np.full((1, 1), given)
        rate = tf.cast(tf.convert_to_tensor(sampling_frequency, dtype_hint=tf.float64), tf.float64)
        times = tf.cast(tf.range(num_time_steps), tf.float64) / rate
        cycles = self._cycles(start + self.speed * times)[:, None, None, None, None, None]
        signs = np.array([[1.0], [-1.0]])[: self.num_masts]
        offsets = uniform(1, self.num_rx_ant, 1, self.num_tx_ant, self.num_masts, 1)
        phases = tf.cast(2 * np.pi * ((signs * cycles + offsets) % 1), self.rdtype)
        gains = tf.complex(tf.cos(phases), tf.sin(phases)) / self.num_masts**0.5
        return gains, tf.zeros([batch_size, 1, 1, 1], self.rdtype) + self.delays

    def _cycles(self, position: tf.Tensor) -> tf.Tensor:
        """The Doppler's integral: the change of the distance to the mast, in wavelengths."""
        spacing = self.mast_spacing
        distance = tf.sqrt((position % spacing - spacing / 2) ** 2 + self.track_distance**2)
        gained = np.hypot(spacing / 2, self.track_distance) - distance
        is_approaching = position % (2 * spacing) < spacing
        return self.max_doppler / (self.speed or 1) * tf.where(is_approaching, gained, -gained)
