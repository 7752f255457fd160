"""The paper's experiments, on a narrow band and at few points."""

import csv
import functools

import numpy as np
import pytest

from ddlayers import Link, SRSResourceGrid, blocks_to_time_channel
from ddlayers.grid.frame import Frame
from ddlayers.paper import experiments
from ddlayers.paper import reproduce as command

FFT_SIZE, NUM_TAPS = 128, 5
narrow_grid = functools.partial(SRSResourceGrid, fft_size=FFT_SIZE, cyclic_prefix_length=4)


class KnowsTheFrames:
    """In place of the detectors, which are slow to compile: right, but for planted faults."""

    frames = None

    def __init__(self, *_, **__):
        pass

    def __call__(self, y, no):
        llr, h = 2 * np.array(self.frames.bits) - 1, np.array(self.frames.h)
        # The grid's symbol 16 is data symbol 12, after the four of the first SRS.
        llr[:, 12, :3] *= -1
        h[..., 16, :, 0] += 0.1
        return llr, {"h": h}


class NarrowLink(Link):
    def __init__(self, *args, rg=None, **options):
        super().__init__(*args, rg=rg or narrow_grid(), **options)

    def transmit(self, *args):
        KnowsTheFrames.frames = super().transmit(*args)
        return KnowsTheFrames.frames

    def llr(self, frames, receiver):
        return 2 * frames.bits - 1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    changes = {
        "SRSResourceGrid": narrow_grid,
        "Link": NarrowLink,
        "SequentialDetector": KnowsTheFrames,
        "TrackingDetector": KnowsTheFrames,
        "NMSE_SNRS": (20, 40),
        "NMSE_SPEEDS": (0, 500),
        "BER_SNRS": (10, 30),
    }
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in changes.items():
            patch.setattr(experiments, name, value)
        command.reproduce(folder, frames=35, progress=False)
    return folder


def table(folder, name, **wanted):
    with open(folder / f"{name}.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    return [row for row in rows if all(row[key] == str(v) for key, v in wanted.items())]


def test_five_figures_come_as_png_and_csv(folder):
    assert len(command.FIGURES) == 5
    for name in command.FIGURES:
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert {row["frames"] for row in table(folder, name)} == {"35"}


def test_held_response_has_the_nmse_of_theory(folder):
    (still,) = table(folder, "nmse_vs_speed", estimator="fd_held", speed_kmh=0)
    (moving,) = table(folder, "nmse_vs_snr", estimator="fd_held", snr_db=40)
    noise = 0.01 * NUM_TAPS / (FFT_SIZE / 4)
    ageing = (2 * np.pi * 2270 / 15e3) ** 2 / 24
    for row, expected in ((still, noise), (moving, ageing)):
        assert float(row["nmse_low"]) < expected < float(row["nmse_high"]) < 2 * expected


def test_symbols_and_slots_count_from_one(folder):
    point = {"receiver": "sequential", "snr_db": 30}
    for unit, number, bits in (("symbol", "17", 256), ("slot", "2", 2560)):
        (row,) = (r for r in table(folder, f"ber_by_{unit}", **point) if r["bit_errors"] != "0")
        assert (row[unit], float(row["ber"])) == (number, 3 / bits)
    wrong = [row for row in table(folder, "mse_vs_time", **point) if float(row["mse"])]
    assert len(wrong) == experiments.MSE_INSTANTS
    for row in wrong:
        assert row["symbol"] == "17" and 16 < float(row["time_symbols"]) < 17
        assert float(row["mse"]) == pytest.approx(0.01, rel=1e-4)


def test_taps_at_instants_are_those_of_the_time_channel():
    rg = narrow_grid(num_slots=1)
    h = np.random.default_rng(0).normal(size=(1, 1, 1, 1, 1, 14, 4, 2)) + 0j
    samples = Frame(rg).starts[:, None] + np.arange(FFT_SIZE)
    expected = np.asarray(blocks_to_time_channel(h, rg))[:, 0, 0, 0, 0][:, samples]
    np.testing.assert_allclose(experiments.taps_at(h, FFT_SIZE, FFT_SIZE), expected, atol=1e-9)


def test_straight_lines_follow_a_ramp_and_stay_within_a_burst():
    frame = Frame(narrow_grid(num_slots=2))

    def ramp(count):
        times = frame.starts[frame.pilot_symbols, None] + experiments.instants(FFT_SIZE, count)
        times[4:] *= -1
        return times[None, ..., None]

    joined = experiments.symbols_joined_linearly(ramp(1)[None, None, None, None], frame, 16)
    np.testing.assert_allclose(joined, ramp(16))
    joined = experiments.blocks_joined_linearly(ramp(4)[None, None, None, None], FFT_SIZE, 16)
    np.testing.assert_allclose(joined, ramp(16))


def test_folder_is_reused_but_never_overwritten(tmp_path, monkeypatch):
    runs = []
    outputs = dict.fromkeys(command.OUTPUTS, b"ours")
    monkeypatch.setattr(command, "_simulate", lambda *args: runs.append(args) or outputs)
    path = tmp_path / "ber_by_slot.csv"
    path.write_bytes(b"mine")
    with pytest.raises(FileExistsError, match="would be overwritten"):
        command.reproduce(tmp_path)
    path.unlink()
    assert command.reproduce(tmp_path) == command.reproduce(tmp_path)
    assert len(runs) == 1
    with pytest.raises(ValueError, match="frames is 64 there and 8 here"):
        command.reproduce(tmp_path, frames=8)
    path.write_bytes(b"edited")
    with pytest.raises(ValueError, match="ber_by_slot.csv is damaged"):
        command.reproduce(tmp_path)
    assert path.read_bytes() == b"edited"
    path.unlink()
    command.reproduce(tmp_path)
    assert path.read_bytes() == b"ours"
