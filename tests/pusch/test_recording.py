"""Slots that commercial handsets sent over the air, read as ``examples/recording.py`` does."""

import functools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import eagerly, slow_if

import ddlayers as dd

ROOT = Path(__file__).parents[2]
RECORDING = ROOT.parent / "shared" / "recording" / "aerial_ota.npz"
example = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "recording.py")))
pytestmark = pytest.mark.skipif(
    not RECORDING.exists(), reason="../shared/recording/aerial_ota.npz is absent"
)


@functools.cache
def receiver(record):
    grant, *_ = example.read(RECORDING, record, 51)
    return dd.PUSCHReceiver(example.transmitter(grant), return_tb_crc_status=True)


@pytest.mark.parametrize("radio", [51, 41])
@pytest.mark.parametrize("record", slow_if(range(10), *range(1, 9)))
def test_a_record_gives_the_base_stations_payload(record, radio):
    _, payload, y = example.read(RECORDING, record, radio)
    bits, crc_holds = eagerly(receiver(record), y)
    # That record has 256-QAM, and an EVM of -12 dB at the passive radio.
    is_decodable = (record, radio) != (1, 41)
    assert np.array_equal(bits.ravel(), payload) == crc_holds.item() == is_decodable


@pytest.mark.slow
def test_the_six_users_of_one_slot_decode_in_one_call():
    grants, payloads, grids = zip(*(example.read(RECORDING, r, 51) for r in range(10)), strict=True)
    records = [record for record, grant in enumerate(grants) if grant["grid"] == 0]
    transmitter = example.transmitter(*(grants[record] for record in records))
    bits, crc_holds = eagerly(
        dd.PUSCHReceiver(transmitter, return_tb_crc_status=True), grids[records[0]]
    )
    assert crc_holds.tolist() == [[True] * 6]
    for found, record, size in zip(bits[0], records, transmitter.tb_sizes, strict=True):
        assert np.array_equal(found[:size], payloads[record]) and not found[size:].any()


@pytest.mark.slow
def test_the_example_prints_the_result_and_draws_it(tmp_path, capsys):
    example.main([str(RECORDING), "--record", "9", "--plot", str(tmp_path / "record.png")])
    assert "Equal to the base station's payload: True" in capsys.readouterr().out
    assert (tmp_path / "record.png").stat().st_size > 10_000
