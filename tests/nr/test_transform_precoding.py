"""DFT-s-OFDM on the PUSCH, against MATLAB's grid and the standard's formulas."""

from pathlib import Path

import numpy as np
import pytest
from sionna.phy import nr
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.nr.utils import generate_prng_seq
from sionna.phy.ofdm import OFDMModulator
from support import assert_close, in_graph

import ddlayers as dd
from ddlayers.nr.sequences import base_sequence
from ddlayers.pusch.format import PUSCHFormat

MATLABS = Path(__file__).parents[3] / "shared" / "pusch" / "dft_s_ofdm.npz"


def config(blocks=12, is_spread=True, dmrs=(), **options):
    made = nr.PUSCHConfig(transform_precoding=is_spread, **options)
    made.carrier.n_size_grid = blocks
    for name, value in dict(dmrs).items():
        setattr(made.dmrs, name, value)
    return made


@pytest.mark.skipif(not MATLABS.exists(), reason="../shared/pusch/dft_s_ofdm.npz is absent")
def test_matlabs_grid_is_reproduced_and_decoded_at_500_km_h():
    grid, bits = np.load(MATLABS)["grid"][..., :3240], np.load(MATLABS)["bits"]
    made = config(273, n_size_bwp=270, n_rnti=42)
    made.carrier.subcarrier_spacing, made.carrier.n_cell_id, made.tb.mcs_index = 30, 1, 9
    transmitter = dd.PUSCHTransmitter(made, False, n_pusch_id=3)
    assert_close(transmitter(bits.astype(np.float32)), grid, 1e-6)

    rg, model = transmitter.resource_grid, TDL("C", 1e-7, 4.9e9, min_speed=500 / 3.6, num_rx_ant=2)
    x = OFDMModulator(rg.cyclic_prefix_length)(grid)
    y = dd.DoublySelectiveChannel(model, rg, -6, 90)(x, 0.1)
    options = {"input_domain": "time", "l_min": -6, "l_max": 90, "num_iterations": 1}
    assert np.array_equal(in_graph(dd.PUSCHReceiver(transmitter, **options), y), bits)


def test_each_data_symbol_is_the_dft_of_sionnas_and_the_rest_is_sionnas():
    options = {"precoding": "codebook", "num_antenna_ports": 2, "tpmi": 4, "mapping_type": "B"}
    configs = [
        config(5, False, {"dmrs_port_set": [port]}, symbol_allocation=[3, 6], **options)
        for port in (1, 2)
    ]
    plain, bits = nr.PUSCHTransmitter(configs, output_domain="time")(2)
    assert_close(dd.PUSCHTransmitter(configs, False, "time")(bits), plain, 0)
    plain = nr.PUSCHTransmitter(configs, False)(bits).numpy()
    for made in configs:
        made.transform_precoding = True
    spread = dd.PUSCHTransmitter(configs, False)(bits).numpy()
    assert_close(spread[..., 1:, :], np.fft.fft(plain[..., 1:, :], norm="ortho"), 1e-6)
    assert_close(abs(spread[..., 0, :]), abs(plain[..., 0, :]), 1e-6)


@pytest.mark.parametrize("hopping", ["neither", "groupHopping", "sequenceHopping"])
@pytest.mark.parametrize("blocks", [1, 10, 12])
def test_the_dmrs_follows_the_standards_formula(hopping, blocks):
    # Port 7 has the odd subcarriers, and both cover codes.
    dmrs = {"length": 2, "additional_position": 1, "dmrs_port_set": [7]}
    made, identity = config(blocks, dmrs=dmrs, mapping_type="B", symbol_allocation=[1, 12]), 617
    made.carrier.slot_number, made.carrier.n_cell_id = 7, identity
    grid = dd.PUSCHTransmitter(made, hopping=hopping)(1)[0].numpy()[0, 0, 0]
    hops, numbers = generate_prng_seq(8 * 140, identity // 30), generate_prng_seq(140, identity)
    for first in (1, 10):
        time, group, number = 14 * 7 + first, identity, 0
        if hopping == "groupHopping":
            group += int(hops[8 * time : 8 * time + 8] @ 2 ** np.arange(8))
        if hopping == "sequenceHopping" and blocks >= 12:
            number = int(numbers[time])
        expected = np.zeros((2, 12 * blocks), complex)
        covers = np.outer([1, -1], np.tile([1, -1], 3 * blocks))
        expected[:, 1::2] = np.sqrt(2) * covers * base_sequence(6 * blocks, group % 30, number)
        assert_close(grid[first - 1 : first + 1], expected, 1e-6)


def test_the_receiver_keeps_the_waveform_that_is_really_sent():
    with pytest.warns(dd.ModelWarning, match="sends plain OFDM.*ddlayers.PUSCHTransmitter"):
        behind_sionnas = dd.PUSCHReceiver(nr.PUSCHTransmitter(config()))
    plain = dd.PUSCHReceiver(nr.PUSCHTransmitter(config(is_spread=False)))
    assert behind_sionnas._grants.to_config() == plain._grants.to_config()
    stored = dd.PUSCHReceiver(dd.PUSCHTransmitter(config())).get_config()["pusch_transmitter"]
    assert PUSCHFormat.from_config(stored).spreading == "dft"


# TS 38.211 Table 6.3.1.5-2 from TPMI 12 on, as powers of j.
CODEBOOK = "0002 0011 0020 0033 0101 0110 0123 0132 0200 0213 0222 0231 0303 0312 0321 0330"


def test_four_ports_have_the_codebook_of_transform_precoding():
    ports = {"precoding": "codebook", "num_antenna_ports": 4}
    users = [config(1, tpmi=tpmi, **ports) for tpmi in range(28)]
    expected = [user.precoding_matrix[:, 0] for user in users[:12]]
    expected += [1j ** np.array(list(row), int) / 2 for row in CODEBOOK.split()]
    sent = dd.PUSCHTransmitter(users)(1)[0][0, :, :, 2, 0].numpy()
    dmrs = dd.PUSCHTransmitter(config(1))(1)[0][0, 0, 0, 2, 0].numpy()
    assert_close(sent / dmrs, np.array(expected), 1e-6)


# Tables 6.1.4.1-1 and -2 of TS 38.214 replace tables 1 and 3. The one for 256-QAM stays.
# The sizes follow from section 6.1.4.2, for 312 resource elements.
@pytest.mark.parametrize(
    ("table", "index", "bits", "rate", "tb_size"),
    [
        (1, 16, 4, 658, 808),
        (1, 17, 6, 466, 848),
        (1, 20, 6, 616, 1128),
        (1, 27, 6, 948, 1736),
        (2, 20, 8, 682.5, 1672),
        (3, 14, 2, 602, 368),
        (3, 15, 2, 679, 408),
        (3, 23, 4, 772, 984),
    ],
)
def test_the_mcs_is_that_of_transform_precoding(table, index, bits, rate, tb_size):
    made = config(2, tb_config=nr.TBConfig(mcs_table=table, mcs_index=index))
    transmitter = dd.PUSCHTransmitter(made)
    (sent,) = transmitter._grants.formats
    assert (sent.num_bits_per_symbol, 1024 * sent.target_coderate) == (bits, rate)
    assert transmitter(1)[1].shape[-1] == transmitter.tb_sizes[0] == sent.tb_size == tb_size
    assert type(made) is nr.PUSCHConfig and type(made.tb) is nr.TBConfig


def test_bits_for_the_size_of_cp_ofdm_are_refused():
    made = config(2, tb_config=nr.TBConfig(mcs_index=20))
    with pytest.raises(ValueError, match="tb_sizes"):
        dd.PUSCHTransmitter(made, False)(np.zeros([1, 1, made.tb_size], np.float32))


def with_pi2bpsk():
    made = config()
    made.tb.pi2bpsk = True
    return made


MISTAKES = {
    "14 resource blocks are not allowed.*n_size_bwp to 12": (lambda: config(14), {}),
    "num_layers=2 is not allowed": (lambda: config(num_layers=2, num_antenna_ports=2), {}),
    "config_type=2 is not allowed": (lambda: config(dmrs={"config_type": 2}), {}),
    "without_data=1 is not": (lambda: config(dmrs={"num_cdm_groups_without_data": 1}), {}),
    "mcs_index=28 is reserved": (lambda: config(tb_config=nr.TBConfig(mcs_index=28)), {}),
    "^pi2bpsk=True cannot be honoured": (lambda: config(pi2bpsk=True), {}),
    "pi2bpsk=True cannot be honoured: pi/2-BPSK": (with_pi2bpsk, {}),
    "ptrs=True cannot be honoured": (config, {"ptrs": True}),
    "no argument 'hoping'": (config, {"hoping": "groupHopping"}),
    "hopping='group' is not supported": (config, {"hopping": "group"}),
    "n_pusch_id=1008 is out of range": (config, {"n_pusch_id": 1008}),
    "has 2 values, but there are 1 users": (config, {"n_pusch_id": [1, 2]}),
    "n_pusch_id=3.*would be ignored": (lambda: config(is_spread=False), {"n_pusch_id": 3}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    configs, options = MISTAKES[message]
    with pytest.raises((TypeError, ValueError), match=message):
        dd.PUSCHTransmitter(configs(), **options)
