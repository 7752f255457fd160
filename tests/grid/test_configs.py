"""Grids survive plain JSON exactly."""

import json

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.nr import CarrierConfig
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ddlayers.grid.configs import grid_from_config, grid_to_config
from ddlayers.nr.srs_config import SRSConfig
from ddlayers.nr.srs_grid import SRSResourceGrid

ATTRIBUTES = [
    "num_ofdm_symbols",
    "fft_size",
    "subcarrier_spacing",
    "num_tx",
    "num_streams_per_tx",
    "cyclic_prefix_length",
    "num_guard_carriers",
    "dc_null",
    "num_time_samples",
    "precision",
]

# Written by release 0.1.0. Every later release must read these as they are.
STORED_SRS = """{"kind": "srs", "num_slots": 2, "srs_slots": [1], "fft_size": 48,
"dc_null": false, "precision": "double", "subcarrier_spacing": 15000.0, "cyclic_prefix_length": 4,
"num_guard_carriers": [0, 0], "srs": {"comb": 2, "comb_offset": 0, "cyclic_shift": 0,
"num_ports": 1, "num_symbols": 4, "start_symbol": 10, "n_id": 7, "hopping": "neither",
"c_srs": null, "b_srs": 0, "b_hop": 0, "n_rrc": 0, "n_shift": 0, "repetition": 1,
"resource_type": "periodic", "period": 1, "offset": 0, "power_boost_db": 0.0}}"""
STORED_SIONNA = """{"kind": "sionna", "num_ofdm_symbols": 2, "num_tx": 1, "num_streams_per_tx": 1,
"fft_size": 2, "dc_null": false, "precision": "single", "subcarrier_spacing": 15000.0,
"cyclic_prefix_length": 0, "num_guard_carriers": [0, 0], "pilot_pattern": {"shape": [1, 1, 2, 2],
"precision": "single", "mask": "eJwzAAAAMQAx", "pilots": "eJxjYGiwZ0CA/QALAgF/"}}"""


def kronecker():
    return ResourceGrid(14, np.int64(256), 30e3, 2, 2, 24, (9, 10), True, "kronecker", [2, 11])


def custom():
    rng = np.random.default_rng(0)
    mask = rng.random((1, 1, 3, 7)) < 0.4
    pilots = rng.normal(size=(1, 1, mask.sum(), 2)) @ [1, 1j]
    pattern = PilotPattern(mask, pilots, normalize=True, precision="double")
    return ResourceGrid(3, 7, 1234.5678, pilot_pattern=pattern, precision="double")


def nr_grid():
    carrier = CarrierConfig(
        subcarrier_spacing=60, n_size_grid=24, n_start_grid=2, slot_number=39, frame_number=5
    )
    srs = SRSConfig(hopping="groupHopping", c_srs=4, b_srs=2, n_shift=3, period=2, num_ports=2)
    return SRSResourceGrid.from_carrier(carrier, srs=srs, dc_null=True, precision="double")


def srs_grid():
    return SRSResourceGrid(3, [2], 256, 20e3, 7, (9, 10), True, SRSConfig(power_boost_db=1.1))


def changed_pilots():
    grid = srs_grid()
    grid.pilot_pattern.pilots = 1j * grid.pilot_pattern.pilots
    return grid


def normalised_pilots():
    grid = nr_grid()
    grid.pilot_pattern.normalize = True
    return grid


def trainable_pilots():
    grid = srs_grid()
    grid.pilot_pattern.pilots = tf.Variable(2 * grid.pilot_pattern.pilots)
    return grid


def removed_pattern():
    grid = srs_grid()
    grid.pilot_pattern = "empty"
    return grid


def assert_same(restored, grid):
    assert type(restored) is type(grid)
    for name in ATTRIBUTES:
        np.testing.assert_array_equal(getattr(restored, name), getattr(grid, name), err_msg=name)
    for name in ("mask", "pilots"):
        ours, theirs = (getattr(g.pilot_pattern, name).numpy() for g in (restored, grid))
        np.testing.assert_array_equal(ours, theirs, strict=True)
    if isinstance(grid, SRSResourceGrid):
        assert repr(restored) == repr(grid)
        np.testing.assert_array_equal(restored.cyclic_prefix_lengths, grid.cyclic_prefix_lengths)


@pytest.mark.parametrize(
    "make",
    [
        kronecker,
        custom,
        nr_grid,
        srs_grid,
        changed_pilots,
        normalised_pilots,
        trainable_pilots,
        removed_pattern,
    ],
)
def test_round_trip_is_exact(make):
    grid = make()
    config = grid_to_config(grid)
    restored = grid_from_config(json.loads(json.dumps(config)))
    assert_same(restored, grid)
    assert grid_to_config(restored) == config


def test_configs_are_compact():
    assert len(json.dumps(grid_to_config(SRSResourceGrid()))) < 1000
    assert len(json.dumps(grid_to_config(kronecker()))) < 2000


def test_configs_of_the_first_release_still_open():
    srs = SRSConfig(comb=2, n_id=7)
    expected = SRSResourceGrid(2, [1], 48, cyclic_prefix_length=4, srs=srs, precision="double")
    assert_same(grid_from_config(json.loads(STORED_SRS)), expected)
    pattern = PilotPattern([[[[0, 0], [1, 1]]]], [[[1 + 0j, -0.5j]]])
    expected = ResourceGrid(2, 2, 15e3, pilot_pattern=pattern)
    assert_same(grid_from_config(json.loads(STORED_SIONNA)), expected)


@pytest.mark.parametrize(
    ("stored", "damage", "message"),
    [
        (STORED_SRS, lambda c: c.pop("fft_size"), "lacks 'fft_size'"),
        (STORED_SRS, lambda c: c["srs"].pop("n_id"), "lacks 'n_id'"),
        (STORED_SRS, lambda c: c["srs"].update(k_offset=1), "later release.*k_offset"),
        (STORED_SRS, lambda c: c.update(kind="other"), "kind 'other'"),
        (STORED_SIONNA, lambda c: c["pilot_pattern"].update(pilots="AAAA"), "damaged"),
        (STORED_SIONNA, lambda c: c["pilot_pattern"].update(precision="double"), "32 bytes"),
        (STORED_SIONNA, lambda c: c["pilot_pattern"].update(shape=[10**4] * 4), "at most"),
    ],
    ids=["argument", "field", "new field", "kind", "data", "precision", "size"],
)
def test_damaged_config_is_refused(stored, damage, message):
    config = json.loads(stored)
    damage(config)
    with pytest.raises(ValueError, match=message):
        grid_from_config(config)
