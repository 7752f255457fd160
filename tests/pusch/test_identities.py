"""A slot number and identities that are given in the call, against configs that hold them."""

import functools

import keras
import numpy as np
import pytest
import tensorflow as tf
from pusch_configs import random_configs
from sionna.phy import nr
from sionna.phy.nr.utils import generate_prng_seq
from support import assert_close, complex_normal, count_traces, for_any_batch

import ddlayers as dd
from ddlayers.grid.frame import Frame
from ddlayers.nr.gold import gold_sequence
from ddlayers.nr.identities import Identities


@pytest.mark.parametrize("seed", [0, 1, 123_456_789, 2**31 - 1])
def test_the_gold_sequence_is_sionnas(seed):
    assert np.array_equal(gold_sequence(seed, 300, 57), generate_prng_seq(357, seed)[57:])


def draw(rng, configs, batch_size=2):
    size = (batch_size, len(configs))
    return {
        "slot_number": rng.integers(configs[0].carrier.num_slots_per_frame, size=batch_size),
        "n_rnti": rng.integers(2**16, size=size),
        "n_id": rng.integers(1024, size=size),
        "dmrs_n_id": rng.integers(2**16, size=size),
        "n_scid": rng.integers(2, size=size),
    }


def configured(configs, given, example):
    """Copies of the configs that hold the given values of one example."""
    copies = [config.clone() for config in configs]
    for user, copy in enumerate(copies):
        places = {
            "slot_number": (copy.carrier, "slot_number"),
            "n_rnti": (copy, "n_rnti"),
            "n_id": (copy.tb, "n_id"),
            "dmrs_n_id": (copy.dmrs, "n_id"),
            "n_scid": (copy.dmrs, "n_scid"),
        }
        for name, values in given.items():
            setattr(*places[name], int(np.resize(values[example], len(copies))[user]))
    return copies


@pytest.mark.parametrize("seed", range(6))
def test_any_of_them_gives_the_slot_of_sionnas_transmitter(seed):
    configs, rng = random_configs(seed), np.random.default_rng(seed)
    configs[0].dmrs.n_id = [5, 900]
    # Seed 5 gives them all, and each other seed leaves one to the configs.
    given = {k: v for index, (k, v) in enumerate(draw(rng, configs).items()) if index != seed}
    x, bits = dd.PUSCHTransmitter(configs)(2, **given)
    (allocation,) = dd.PUSCHReceiver(nr.PUSCHTransmitter(configs))._input.allocations()
    matrices = {name: tf.constant(values.reshape(2, -1)) for name, values in given.items()}
    pilots = allocation._pilots(Identities(**matrices), tf.complex64)
    for example in range(2):
        sionnas = nr.PUSCHTransmitter(configured(configs, given, example), return_bits=False)
        assert_close(x[example], sionnas(bits[example, None])[0], 1e-6)
        assert_close(pilots[example], Frame(sionnas.resource_grid).pilots, 1e-6)


@pytest.mark.parametrize("hopping", ["neither", "groupHopping", "sequenceHopping", None])
def test_the_standards_dmrs_follow_them_too(hopping):
    config = nr.PUSCHConfig(mapping_type="B", symbol_allocation=[1, 12], n_size_bwp=12)
    config.carrier.n_size_grid, config.n_start_bwp, config.dmrs.length = 20, 3, 2
    config.transform_precoding = hopping is not None
    options = {"hopping": hopping} if hopping else {"standard_dmrs": True}
    given = {"slot_number": [9, 4], "dmrs_n_id": [[617], [31]]}
    x, bits = dd.PUSCHTransmitter(config, **options)(2, **given)
    for example in range(2):
        own = {"n_pusch_id": given["dmrs_n_id"][example]} if hopping else {}
        fixed = dd.PUSCHTransmitter(configured([config], given, example), False, **options, **own)
        assert_close(x[example], fixed(bits[example, None])[0], 1e-6)


def two_users():
    configs = [nr.PUSCHConfig(n_rnti=user + 1) for user in range(2)]
    for port, config in zip((0, 2), configs, strict=True):
        config.carrier.n_size_grid, config.tb.mcs_index = 3, 10
        config.dmrs.additional_position, config.dmrs.dmrs_port_set = 1, [port]
    return configs


@functools.cache
def transmitter():
    return dd.PUSCHTransmitter(two_users())


def receiver(**options):
    return dd.PUSCHReceiver(transmitter(), num_iterations=1, return_tb_crc_status=True, **options)


def slots(seed, batch_size):
    rng = np.random.default_rng(seed)
    given = draw(rng, two_users(), batch_size)
    x, bits = transmitter()(batch_size, **given)
    y = np.einsum("brat,bt...->bra...", complex_normal(rng, batch_size, 1, 4, 2), x[:, :, 0])
    return (y + 0.1 * complex_normal(rng, *y.shape)).astype(np.complex64), given, bits


def test_one_graph_receives_any_slot_and_identity():
    layer, (y, given, _) = receiver(), slots(0, 1)
    graph = for_any_batch(
        lambda y, *values: layer(y, **dict(zip(given, values, strict=True))), [y, *given.values()]
    )
    for seed in (1, 2):
        y, given, bits = slots(seed, 3)
        assert np.array_equal(graph(y, *given.values())[0], bits)
    with pytest.raises(tf.errors.InvalidArgumentError, match="n_scid is not allowed"):
        graph(y, *(given | {"n_scid": given["n_scid"] + 2}).values())


@pytest.mark.slow
def test_new_values_compile_nothing_and_give_the_llrs_of_a_receiver_that_is_made_for_them():
    layer = receiver(return_details=True, jit_compile=True)
    for seed in range(3):
        y, given, bits = slots(seed, 2)
        decoded, _, details = layer(y, **given)
        assert np.array_equal(decoded, bits)
    assert count_traces(layer) == 1
    own = nr.PUSCHTransmitter(configured(two_users(), given, 1))
    expected = dd.PUSCHReceiver(own, num_iterations=1, return_details=True)(y[1:])[1]
    assert_close(details["llr"][1:], expected["llr"], 1e-4)


@pytest.mark.slow
def test_a_stored_model_takes_them_and_turns_an_invalid_one_into_nan_under_xla(tmp_path):
    y, given, bits = slots(0, 2)
    symbolic = {name: keras.Input(x.shape[1:], dtype="int64") for name, x in given.items()}
    grid = keras.Input(y.shape[1:], dtype="complex64")
    keras.Model([grid, *symbolic.values()], receiver()(grid, **symbolic)).save(tmp_path / "a.keras")
    model = tf.function(keras.saving.load_model(tmp_path / "a.keras"), jit_compile=True)
    given["slot_number"][0] = 10
    decoded, passed = model([y, *given.values()])
    assert np.isnan(decoded[0]).all() and not np.any(passed[0])
    assert np.array_equal(decoded[1], bits[1])


def test_the_transmitter_turns_an_invalid_one_into_nan_under_xla():
    compiled = tf.function(lambda n_id: transmitter()(2, n_id=n_id)[0], jit_compile=True)
    x = compiled(tf.constant([[1024, 0], [1023, 0]]))
    assert np.isnan(x[0]).all() and np.isfinite(x[1]).all()


MISTAKES = {
    "slot_number=10 is not allowed.*0 to 9": {"slot_number": 10},
    "slot_number=1.5 is not allowed": {"slot_number": 1.5},
    "n_rnti=-1 is not allowed.*0 to 65535": {"n_rnti": [1, -1]},
    "n_id=1024 is not allowed": {"n_id": tf.constant(1024)},
    "n_scid=2 is not allowed": {"n_scid": 2},
    r"slot_number has shape \[2\].*\[batch=3\]": {"slot_number": [1, 2]},
    r"n_rnti has shape \[3\].*\[num_tx=2\] or \[batch=3, num_tx=2\]": {"n_rnti": [1, 2, 3]},
    "not an": {"dmrs_n_id": "7"},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_both_ends_name_a_mistake(message):
    with pytest.raises((TypeError, ValueError), match=message):
        transmitter()(3, **MISTAKES[message])
    with pytest.raises((TypeError, ValueError), match=message):
        receiver()(np.ones((3, 1, 2, 14, 36), complex), **MISTAKES[message])


def test_a_receiver_that_does_not_know_its_dmrs_refuses_a_slot_number():
    config = two_users()[0]
    sionnas = nr.PUSCHTransmitter(config)
    stored = dd.PUSCHReceiver(sionnas).get_config() | {"format_version": 2}
    del stored["pusch_transmitter"]["dmrs"]
    config.carrier.slot_number = 3
    for layer in (dd.PUSCHReceiver(sionnas), dd.PUSCHReceiver.from_config(stored)):
        with pytest.raises(ValueError, match="does not know how its DMRS were made"):
            layer(np.ones((1, 1, 2, 14, 36), complex), slot_number=1)


def test_sionnas_changing_prefix_is_warned_of():
    layer = dd.PUSCHReceiver(nr.PUSCHTransmitter(two_users()[0]), input_domain="time", l_min=0)
    with pytest.warns(dd.ModelWarning, match="does not change the cyclic prefix"):
        layer._checked_inputs((np.ones((1, 1, 2, 560), complex), None, 1), {})
