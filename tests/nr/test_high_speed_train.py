"""The train against the trajectory of TS 38.104 annex G.3."""

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from sionna.phy.channel import TimeChannel
from support import assert_close, complex_normal, kronecker_grid

import ddlayers as dd

SPEED, RATE = 500 / 3.6, 8e3


def trajectory(times, spacing, distance):
    covered = SPEED * times % (2 * spacing)
    along = np.where(covered <= spacing, spacing / 2 - covered, covered - 1.5 * spacing)
    return 1740 * along / np.hypot(distance, along)


@pytest.mark.parametrize(("spacing", "distance"), [(300, 2), (700, 150)])
def test_the_doppler_follows_the_trajectory_and_the_second_mast_opposes_it(spacing, distance):
    geometry = {"mast_spacing": spacing, "track_distance": distance}
    train = dd.HighSpeedTrain(1740, SPEED, num_masts=2, num_rx_ant=3, num_tx_ant=2, **geometry)
    count = round(2.6 * spacing / SPEED * RATE)
    gains, delays = map(np.asarray, train(1, count, RATE))
    assert gains.shape == (1, 1, 3, 1, 2, 2, count)
    assert_close(delays, np.array([[[[0, 500e-9]]]]), 1e-6)
    np.testing.assert_allclose(abs(gains) ** 2, 0.5, rtol=1e-5)
    measured = np.angle(gains[..., 1:] * gains[..., :-1].conj()) * RATE / (2 * np.pi)
    expected = np.outer([1, -1], trajectory((np.arange(count - 1) + 0.5) / RATE, spacing, distance))
    assert abs(measured - expected).max() < 0.1


def test_antennas_and_examples_are_drawn_independently_under_xla():
    train = dd.HighSpeedTrain(1740, SPEED, start_position=None, num_rx_ant=2)
    gains = np.squeeze(tf.function(train, jit_compile=True)(tf.constant(2000), 2, RATE)[0])
    assert abs(np.mean(gains[:, 0, 0] * gains[:, 1, 0].conj())) < 0.08
    assert np.mean(np.angle(gains[:, 0, 1] / gains[:, 0, 0]) > 0) == pytest.approx(0.5, abs=0.05)


def test_our_channel_equals_sionnas_time_channel():
    rg, train = kronecker_grid(), dd.HighSpeedTrain(1740, SPEED, start_position=149, num_masts=2)
    x = complex_normal(np.random.default_rng(0), 2, 1, 1, rg.num_time_samples).astype(np.complex64)
    outputs = []
    for channel in (
        TimeChannel(train, rg.bandwidth, rg.num_time_samples, l_min=-3, l_max=4),
        dd.DoublySelectiveChannel(train, rg, -3, 4),
    ):
        sionna.phy.config.seed = 3
        outputs.append(channel(x))
    assert_close(*outputs, 2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"speed": 0}, "speed=0 gives no Doppler"),
        ({"max_doppler": -1}, "max_doppler=-1 is negative"),
        ({"num_masts": 3}, "num_masts=3 is out of range"),
        ({"second_delay": 500}, "second_delay=500 is out of range.*seconds"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        dd.HighSpeedTrain(**{"max_doppler": 1740, "speed": SPEED, **change})
