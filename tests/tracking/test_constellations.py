"""The tracker on Sionna's constellations and demapper, fixed and trainable."""

import functools
import json

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper, qam
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator, ResourceGridMapper
from support import assert_close, bit_error_rate, complex_normal, count_traces, kronecker_grid

import ddlayers as dd
from ddlayers.kernels.constellation import AnyConstellation
from ddlayers.kernels.qam import SquareQAM

LAGS, NO = (0, 3), 10**-1.6
#: Rings of 4 and 12 points, as in DVB-S2, but labelled in their order. Not normalised.
APSK = np.r_[np.exp(0.5j * np.pi * np.arange(4)), 2.7 * np.exp(1j * np.pi * np.arange(12) / 6)]


def custom(points):
    return Constellation("custom", int(np.log2(points.shape[0])), points, normalize=True)


@functools.cache
def grid():
    return kronecker_grid(128, (0, 1), 14, precision="single")


@functools.cache
def tracker():
    demapper = Demapper("app", constellation=custom(APSK))
    return dd.TrackingDetector(grid(), *LAGS, None, 4, demapper=demapper)


def transmit(constellation):
    """The bits, ``y``, and the LLRs of linear MMSE with the true channel."""
    sionna.phy.config.seed, rg = 2, grid()
    bits = BinarySource()([6, 1, 1, 4 * rg.num_data_symbols])
    x = OFDMModulator(8)(ResourceGridMapper(rg)(Mapper(constellation=constellation)(bits)))
    model, options = (
        TDL("C", 2e-7, 3.5e9, min_speed=80.0, num_rx_ant=2),
        {"whole_sample_delays": True},
    )
    r, h = dd.DoublySelectiveChannel(model, rg, *LAGS, return_channel=True, **options)(x, NO)
    y = OFDMDemodulator(128, 0, 8)(r)
    demapper = Demapper("app", constellation=custom(constellation()))
    return bits, y, demapper(*equalizer()(y, h, 0.0, NO))


@functools.cache
def equalizer():
    return dd.ICIEqualizer(grid(), *LAGS)


def test_on_the_points_of_qam_the_kernel_equals_the_one_for_qam():
    rng, square = np.random.default_rng(0), SquareQAM(4)
    any_ = AnyConstellation(
        Constellation("custom", 4, qam(4, precision="double"), precision="double")
    )
    z, precision = map(tf.constant, (complex_normal(rng, 2, 5), rng.uniform(1, 30, (2, 5))))
    prior = tf.constant(3 * rng.normal(size=(2, 20)))
    assert_close(any_.llr(z, precision), square.llr(z, precision), 1e-12)
    assert_close(any_.posterior(z, precision, prior), square.posterior(z, precision, prior), 1e-12)
    assert_close(any_.posterior_from_llr(prior), square.posterior_from_llr(prior), 1e-12)


def test_with_an_odd_number_of_bits_the_llrs_are_sionnas():
    rng = np.random.default_rng(0)
    constellation = custom(np.exp(0.25j * np.pi * rng.permutation(8)))
    z = tf.constant(complex_normal(rng, 2, 1, 5), tf.complex64)
    llr = AnyConstellation(constellation).llr(z, tf.fill(z.shape, 5.0))
    assert_close(llr, Demapper("app", constellation=constellation)(z, 0.2), 1e-5)


def test_it_follows_the_points_that_are_sent_without_tracing_again():
    constellation = tracker().demapper.constellation
    for points in (APSK, qam(4) * np.exp(0.4j)):
        constellation.points = points
        bits, y, perfect = transmit(constellation)
        assert 0 < bit_error_rate(tracker()(y, NO), bits) < 1.1 * bit_error_rate(perfect, bits)
        assert_close(constellation.points, points, 1e-6)
    assert count_traces(tracker()) == 1


def test_the_gradient_of_trainable_points_equals_finite_differences():
    rng, rg = np.random.default_rng(0), kronecker_grid(16, [0], 2)
    points = tf.Variable(APSK)
    constellation = Constellation("custom", 4, points, normalize=True, precision="double")
    options = {"constellation": constellation, "num_iterations": 1, "precision": "double"}
    detector = dd.TrackingDetector(rg, 0, 1, 100, 4, **options)
    detector._compile_eager_calls = False
    bits, noise = rng.integers(0, 2, (1, 1, 1, 64)) * 1.0, 0.1 * complex_normal(rng, 2, 16)
    mappers = (
        Mapper(constellation=constellation, precision="double"),
        ResourceGridMapper(rg, "double"),
    )

    def loss():
        llr = detector(mappers[1](mappers[0](bits)) + noise, 0.01)
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llr))

    with tf.GradientTape() as tape:
        value = loss()
    direction = complex_normal(rng, 16)
    slope = np.vdot(tape.gradient(value, points), direction).real
    points.assign_add(1e-7 * direction)
    assert slope == pytest.approx(float(loss() - value) / 1e-7, rel=1e-3)


@pytest.mark.parametrize("with_demapper", [False, True])
def test_a_config_holds_the_points_that_are_sent(with_demapper):
    constellation = custom(tf.Variable(APSK.astype(np.complex64)))
    demapper = Demapper("maxlog", constellation=constellation) if with_demapper else None
    options = {"constellation": constellation, "demapper": demapper}
    config = dd.TrackingDetector(grid(), *LAGS, None, 4, **options).get_config()
    opened = dd.TrackingDetector.from_config(json.loads(json.dumps(config)))
    assert opened.get_config() == config
    own = opened.demapper.constellation if with_demapper else opened.constellation
    assert_close(own(), APSK / np.sqrt(np.mean(abs(APSK) ** 2)), 1e-6)
    assert not with_demapper or config["demapper"]["demapping_method"] == "maxlog"


def test_arguments_that_disagree_are_refused():
    def make(num_bits, **options):
        return dd.TrackingDetector(grid(), *LAGS, None, num_bits, **options)

    with pytest.raises(ValueError, match="num_bits_per_symbol=2, but the constellation has 4"):
        make(2, constellation=custom(APSK))
    with pytest.raises(ValueError, match="not the demapper's own"):
        make(4, constellation=custom(APSK), demapper=Demapper("app", "qam", 4))
    with pytest.raises(TypeError, match='is a ndarray.*"custom"'):
        make(4, constellation=APSK)
    with pytest.warns(dd.ModelWarning, match="mean power 5.72.*normalize=True"):
        make(4, constellation=Constellation("custom", 4, APSK))
