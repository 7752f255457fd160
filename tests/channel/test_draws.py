"""Each channel model that Sionna ships, in each way that users run it."""

import numpy as np
import pytest
import tensorflow as tf
from layer_examples import seeded
from sionna.phy import channel as sc
from sionna.phy.channel import tr38901 as tr
from sionna.phy.utils import sim_ber
from support import assert_close, complex_normal, kronecker_grid, slow_if

import ddlayers as dd

RG = kronecker_grid(32, [1], 4, precision="single")
CARRIER, LAGS, BATCH_SIZE = 3.5e9, (-2, 5), 2
NUM_OUTPUTS = RG.num_time_samples + LAGS[1] - LAGS[0]
X = complex_normal(np.random.default_rng(0), BATCH_SIZE, 1, 1, RG.num_time_samples).astype("c8")


def time_channel(model):
    return sc.TimeChannel(model, RG.bandwidth, X.shape[-1], l_min=LAGS[0], l_max=LAGS[1])


def dataset(gains, delays):
    def examples():
        while True:
            yield gains, delays

    return sc.CIRDataset(examples, BATCH_SIZE, *gains.shape)


def tones(rate, num_steps):
    gains = np.exp(2j * np.pi * np.outer([400, -150], np.arange(num_steps) / rate))
    return dataset(gains[None, None, None, None].astype("c8"), np.float32([[[0, 2.7e-6]]]))


def make_model(name):
    """The model, and a function that readies it for a batch."""
    ut = tr.Antenna("single", "V", "omni", CARRIER)
    bs = tr.Antenna("dual", "cross", "38.901", CARRIER)
    if name in ("umi", "uma", "rma"):
        kind, indoors = {"umi": (tr.UMi, ["low"]), "uma": (tr.UMa, ["low"]), "rma": (tr.RMa, [])}[
            name
        ]
        model = kind(CARRIER, *indoors, ut, bs, "uplink", False, False)
        return model, lambda size: model.set_topology(
            *sc.gen_single_sector_topology(size, 1, name, max_ut_velocity=100.0)
        )
    return {
        "tdl": lambda: tr.TDL("A", 1e-7, CARRIER, min_speed=100.0),
        "cdl": lambda: tr.CDL("A", 1e-7, CARRIER, ut, bs, "uplink", min_speed=100.0),
        "rayleigh": lambda: sc.RayleighBlockFading(1, 2, 1, 1),
        "dataset": lambda: tones(RG.bandwidth, NUM_OUTPUTS),
    }[name](), lambda size: None


@pytest.mark.parametrize(
    "name", slow_if(["tdl", "cdl", "rayleigh", "dataset", "umi", "uma", "rma"], "uma", "rma")
)
def test_eagerly_and_under_sim_ber_a_model_gives_time_channels_output(name):
    model, ready = make_model(name)
    ours, theirs = dd.DoublySelectiveChannel(model, RG, *LAGS), time_channel(model)

    def eager(channel):
        ready(BATCH_SIZE)
        return channel(X)

    expected = seeded(eager)(theirs)
    assert_close(seeded(eager)(ours), expected, 1e-3)

    def link(batch_size, ebno_db):
        # The topology is drawn in the graph, and the batch size is a tensor.
        ready(batch_size)
        y = ours(tf.constant(X)[:batch_size])
        assert y.shape[1:] == expected.shape[1:]
        is_near = tf.abs(y - expected) < 1e-2 * np.abs(expected).max()
        return tf.ones_like(y, tf.float32), tf.cast(is_near, tf.float32)

    ber, _ = seeded(sim_ber)(link, [0.0], BATCH_SIZE, 1, graph_mode="graph", verbose=False)
    assert ber[0] == 0


def test_a_static_dataset_is_taken_as_time_channel_takes_it():
    model = tones(1.0, 1)
    assert_close(dd.DoublySelectiveChannel(model, RG, *LAGS)(X), time_channel(model)(X), 1e-5)


@pytest.mark.parametrize("steps_a_symbol", [1, 3])
def test_a_dataset_at_a_stated_rate(steps_a_symbol):
    rate = steps_a_symbol / RG.ofdm_symbol_duration
    model = tones(rate, steps_a_symbol * RG.num_ofdm_symbols)
    ours = dd.DoublySelectiveChannel(model, RG, *LAGS, sampling_frequency=rate)
    assert_close(ours(X), time_channel(tones(RG.bandwidth, NUM_OUTPUTS))(X), 3e-3)


def test_a_dataset_of_an_unknown_rate_is_refused_at_every_other_length():
    for num_steps in range(2, 30):
        with pytest.raises(ValueError, match="rate in Hz as sampling_frequency"):
            dd.DoublySelectiveChannel(tones(1e4, num_steps), RG, *LAGS)(X)


def test_a_dataset_that_ends_before_the_frame_is_refused():
    with pytest.raises(ValueError, match="4 time steps at sampling_frequency=100000 Hz last 0.04"):
        dd.DoublySelectiveChannel(tones(1e5, 4), RG, *LAGS, sampling_frequency=1e5)(X)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((300, CARRIER), "delay_spread=300 .* seconds"), ((1e-7, 4.9), "carrier_frequency=4.9 .* Hz")],
)
def test_a_slipped_unit_in_the_model_is_named(arguments, message):
    with pytest.warns(dd.ModelWarning, match=message):
        dd.DoublySelectiveChannel(tr.TDL("A", *arguments), RG, *LAGS)
