"""Each field of Sionna's ``PUSCHConfig`` is honoured for every user, or refused by name."""

import functools
import warnings

import numpy as np
import pytest
from sionna.phy import nr

import ddlayers as dd
from ddlayers.pusch.format import PUSCHFormat

#: Another value for each field. A dictionary also holds the settings that the value needs.
CHANGES = {
    "carrier.cyclic_prefix": {
        "carrier.subcarrier_spacing": 60,
        "carrier.cyclic_prefix": "extended",
    },
    "carrier.frame_number": 7,
    "carrier.n_cell_id": 5,
    "carrier.n_size_grid": {"n_size_bwp": None, "carrier.n_size_grid": 3},
    "carrier.n_start_grid": {"n_size_bwp": None, "carrier.n_start_grid": 3},
    "carrier.slot_number": 3,
    "carrier.subcarrier_spacing": 30,
    "dmrs.additional_position": 1,
    "dmrs.config_type": 2,
    "dmrs.dmrs_port_set": [3],
    "dmrs.length": 2,
    "dmrs.n_id": 9,
    "dmrs.n_scid": 1,
    "dmrs.num_cdm_groups_without_data": 1,
    "dmrs.type_a_position": 3,
    "mapping_type": "B",
    "n_rnti": 77,
    "n_size_bwp": 1,
    "n_start_bwp": 2,
    "num_antenna_ports": {"precoding": "codebook", "num_antenna_ports": 4},
    "num_layers": {"num_antenna_ports": 2, "dmrs.dmrs_port_set": [], "num_layers": 2},
    "precoding": {"num_antenna_ports": 2, "precoding": "codebook"},
    "symbol_allocation": {"mapping_type": "B", "symbol_allocation": [2, 12]},
    "tb.mcs_index": 5,
    "tb.mcs_table": 2,
    "tb.n_id": 9,
    "tpmi": 3,
    "transform_precoding": True,
}
#: The users share one carrier.
REFUSED = {
    f"carrier.{n}" for n in ("cyclic_prefix", "n_size_grid", "n_start_grid", "subcarrier_spacing")
}
CODEBOOK = {"precoding": "codebook", "num_antenna_ports": 2}
#: For both users, so that the changed field is the first in which they differ.
COMMON = {
    "carrier.cyclic_prefix": {"carrier.subcarrier_spacing": 60},
    "carrier.n_size_grid": {"n_size_bwp": None},
    "carrier.n_start_grid": {"n_size_bwp": None},
    "num_antenna_ports": CODEBOOK,
    "symbol_allocation": {"mapping_type": "B"},
    "tpmi": CODEBOOK,
}


def config(port, settings=()):
    made = nr.PUSCHConfig(n_size_bwp=2, symbol_allocation=[0, 12])
    for name, value in {"dmrs.dmrs_port_set": [port], **dict(settings)}.items():
        *parts, field = name.split(".")
        setattr(functools.reduce(getattr, parts, made), field, value)
    return made


def users(field):
    common, change = COMMON.get(field, {}), CHANGES[field]
    change = change if isinstance(change, dict) else {field: change}
    if field == "precoding":
        common = {"num_antenna_ports": 2, "num_layers": 2, "dmrs.dmrs_port_set": []}
    return [config(0, common), config(1, common | change)]


def test_no_field_is_left_out():
    made = nr.PUSCHConfig()
    parts = {"": made, "carrier.": made.carrier, "dmrs.": made.dmrs, "tb.": made.tb}
    fields = {
        prefix + name
        for prefix, part in parts.items()
        for name, value in vars(type(part)).items()
        if isinstance(value, property) and value.fset
    }
    # Sionna itself refuses a channel type other than the PUSCH.
    assert fields - {"carrier", "dmrs", "tb", "tb.channel_type"} == CHANGES.keys()


@pytest.mark.parametrize("field", sorted(CHANGES.keys() - REFUSED))
def test_each_user_is_sent_as_they_would_be_alone(field):
    configs = users(field)
    transmitter = dd.PUSCHTransmitter(configs)
    x, bits = (np.array(found) for found in transmitter(1))
    for user, (own, size) in enumerate(zip(configs, transmitter.tb_sizes, strict=True)):
        alone = dd.PUSCHTransmitter if own.transform_precoding else nr.PUSCHTransmitter
        expected = alone(own, False)(bits[:, user, None, :size])[0, 0]
        first = (0, 0, 0)
        if x.shape[3:] == (14, 48):
            first = (0, own.symbol_allocation[0], 12 * own.n_start_bwp)
        place = tuple(slice(a, a + n) for a, n in zip(first, expected.shape, strict=True))
        assert np.allclose(x[0, user][place], expected)
        x[0, user][place], bits[0, user, :size] = 0, 0
    assert not x.any() and not bits.any()


@pytest.mark.parametrize("field", sorted(REFUSED))
def test_a_second_users_own_value_is_refused_by_name(field):
    with pytest.raises(ValueError, match=f"User 1 has .*{field}=.* and user 0"):
        dd.PUSCHTransmitter(users(field))


@pytest.mark.parametrize(
    "field",
    [
        *("carrier.cyclic_prefix", "carrier.subcarrier_spacing", "carrier.n_start_grid"),
        *("n_start_bwp", "symbol_allocation", "tb.mcs_index", "tb.mcs_table"),
    ],
)
def test_behind_sionnas_transmitter_the_receiver_warns_and_follows_the_first_user(field):
    configs = users(field)
    with pytest.warns(dd.ModelWarning, match=f"Sionna's transmitter ignores.*{field}="):
        followed = PUSCHFormat.of(nr.PUSCHTransmitter(configs))
    alone = PUSCHFormat.of(nr.PUSCHTransmitter(configs[0]))
    assert (followed.tb_size, followed.placement) == (alone.tb_size, alone.placement)


def test_the_same_signal_may_be_described_in_two_ways():
    same = {"n_size_bwp": None, "carrier.n_size_grid": 2, "tb.mcs_table": 2, "tb.mcs_index": 8}
    with warnings.catch_warnings():
        warnings.simplefilter("error", dd.ModelWarning)
        transmitter = dd.PUSCHTransmitter([config(0, {"tb.rv": 0}), config(1, same)])
    assert transmitter.tb_sizes == (config(0).tb_size,) * 2


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("tb.rv=2", lambda: config(0, {"tb.rv": 2})),
        ("tb.rv=2", lambda: nr.PUSCHConfig(tb_config=nr.TBConfig(rv=2))),
        ("pi2bpsk=True", lambda: nr.PUSCHConfig(pi2bpsk=True).clone()),
        ("dmrs.ptrs=True", lambda: config(0, {"dmrs.ptrs": True})),
    ],
)
def test_a_feature_that_sionna_lacks_is_named(name, make):
    with pytest.raises(ValueError, match=f"{name} cannot be honoured"):
        dd.PUSCHTransmitter(make())
    with pytest.warns(dd.ModelWarning, match=f"{name} cannot be honoured"):
        PUSCHFormat.of(nr.PUSCHTransmitter(make()))


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("mcs_index is ignored.*config.tb.mcs_index", lambda: nr.PUSCHConfig(mcs_index=5)),
        ("tb.mcs_idx is ignored.*config.tb.mcs_index", lambda: config(0, {"tb.mcs_idx": 5})),
        ("tb is ignored.*as tb_config", lambda: nr.PUSCHConfig(tb=nr.TBConfig(mcs_index=5))),
        ("tpmi=2 is ignored", lambda: nr.PUSCHConfig(tpmi=2)),
    ],
)
def test_a_setting_with_no_effect_is_warned_of(message, make):
    with pytest.warns(dd.ModelWarning, match=message):
        dd.PUSCHTransmitter(make())
    with pytest.warns(dd.ModelWarning, match=message):
        PUSCHFormat.of(nr.PUSCHTransmitter(make()))


@pytest.mark.parametrize("configs", [[], None, [nr.CarrierConfig()]])
def test_anything_but_configs_is_refused(configs):
    with pytest.raises(TypeError, match="does not describe users"):
        dd.PUSCHTransmitter(configs)
