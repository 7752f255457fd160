"""Properties that the SRS must have, which need no outside file."""

import numpy as np
import pytest
from sionna.phy.nr import CarrierConfig

from ddlayers.nr.sequences import base_sequence
from ddlayers.nr.srs_config import SRSConfig
from ddlayers.nr.srs_generator import nr_srs
from ddlayers.nr.tables import BANDWIDTHS


def sounded(symbol):
    return np.flatnonzero(symbol)


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30, 36, 72, 256])
def test_groups_are_distinct_with_unit_modulus_and_low_papr(length):
    sequences = np.array([base_sequence(length, group, 0) for group in range(30)])
    np.testing.assert_allclose(abs(sequences), 1, atol=1e-14)
    correlation = abs(sequences @ sequences.conj().T) / length
    assert (correlation - np.eye(30)).max() < 0.95
    power = abs(np.fft.ifft(sequences, 8 * length)) ** 2
    assert 10 * np.log10((power.max(1) / power.mean(1)).max()) < 7


@pytest.mark.parametrize(
    ("length", "prime"), [(16, 13), (32, 31), (36, 31), (37, 31), (256, 251), (1632, 1627)]
)
def test_long_sequence_is_a_cyclically_extended_zadoff_chu(length, prime):
    sequence = base_sequence(length, 29, 0)
    np.testing.assert_array_equal(sequence[prime:], sequence[: length - prime])
    np.testing.assert_allclose(abs(np.fft.fft(sequence[:prime])), np.sqrt(prime), rtol=1e-12)


@pytest.mark.parametrize(("comb", "num_shifts"), [(2, 8), (4, 12), (8, 6)])
@pytest.mark.parametrize("num_ports", [2, 4])
def test_ports_are_orthogonal(comb, num_shifts, num_ports):
    for shift in range(num_shifts):
        config = SRSConfig(comb=comb, cyclic_shift=shift, num_ports=num_ports, c_srs=6)
        ports = nr_srs(config, CarrierConfig(n_size_grid=24))[:, 10]
        np.testing.assert_allclose(
            ports @ ports.conj().T, 288 / comb * np.eye(num_ports), atol=1e-10
        )


@pytest.mark.parametrize("c_srs", range(1, 64))
def test_frequency_hops_tile_the_band_once(c_srs):
    config = SRSConfig(c_srs=c_srs, b_srs=3, n_rrc=c_srs)
    widest, *_, narrowest = BANDWIDTHS[c_srs]
    num_hops = widest // narrowest
    carriers = (
        CarrierConfig(n_size_grid=widest, frame_number=slot // 10, slot_number=slot % 10)
        for slot in range(-(-num_hops // 4))
    )
    symbols = np.concatenate([nr_srs(config, carrier)[0, 10:] for carrier in carriers])
    visits = np.count_nonzero(symbols[:num_hops], axis=0)
    np.testing.assert_array_equal(visits, np.arange(12 * widest) % 4 == 0)


def test_repetition_holds_each_hop():
    slot = nr_srs(SRSConfig(c_srs=9, b_srs=1, repetition=2), CarrierConfig(n_size_grid=32))
    assert [sounded(symbol)[0] for symbol in slot[0, 10:]] == [0, 0, 192, 192]


@pytest.mark.parametrize(("c_srs", "num_sequences"), [(5, 1), (6, 2)])
def test_sequence_hopping_starts_at_length_72(c_srs, num_sequences):
    config = SRSConfig(c_srs=c_srs, hopping="sequenceHopping", num_symbols=14, start_symbol=0)
    slot = nr_srs(config, CarrierConfig(n_size_grid=24))[0]
    assert len(np.unique(slot, axis=0)) == num_sequences


def test_period_and_offset_count_across_frames():
    config = SRSConfig(period=8, offset=3)
    sent = [
        slot
        for slot in range(20)
        if nr_srs(config, CarrierConfig(frame_number=slot // 10, slot_number=slot % 10)).any()
    ]
    assert sent == [3, 11, 19]


@pytest.mark.parametrize(("n_start_grid", "first_prb"), [(0, 5), (3, 2), (5, 0), (6, 5)])
def test_shift_counts_from_the_standards_reference_point(n_start_grid, first_prb):
    carrier = CarrierConfig(n_size_grid=20, n_start_grid=n_start_grid)
    assert sounded(nr_srs(SRSConfig(c_srs=0, n_shift=5), carrier)[0, 10])[0] == 12 * first_prb


def test_whole_carrier_equals_the_table_row_of_that_width():
    carrier = CarrierConfig(n_size_grid=52)
    np.testing.assert_array_equal(
        nr_srs(SRSConfig(comb_offset=3), carrier),
        nr_srs(SRSConfig(comb_offset=3, c_srs=14), carrier),
    )


@pytest.mark.parametrize(
    ("config", "carrier", "message"),
    [
        (SRSConfig(c_srs=14, n_shift=1), {"n_size_grid": 52}, "blocks 1 to 52, .* has 52"),
        (SRSConfig(c_srs=14, b_srs=1, period=2, offset=1), {}, "does not fit the carrier"),
        (SRSConfig(), {"n_size_grid": 1}, "length 3"),
        (SRSConfig(), {"subcarrier_spacing": 60, "cyclic_prefix": "extended"}, "12 symbols"),
    ],
)
def test_misfit_is_refused(config, carrier, message):
    with pytest.raises(ValueError, match=message):
        nr_srs(config, CarrierConfig(**carrier))


def test_wrong_arguments_are_refused():
    with pytest.raises(TypeError, match="config must be an SRSConfig"):
        nr_srs(CarrierConfig(), SRSConfig())
    with pytest.raises(TypeError, match="carrier must be"):
        nr_srs(SRSConfig(), 52)
    carrier = CarrierConfig(subcarrier_spacing=30, slot_number=15)
    carrier.subcarrier_spacing = 15
    with pytest.raises(ValueError, match="slot_number=15"):
        nr_srs(SRSConfig(), carrier)
