"""What a sweep counts, and that nothing but its settings decides that."""

import csv
import dataclasses
import inspect
import json
import os
import re

import numpy as np
import pytest
import sionna.phy
from scipy import stats
from support import run_python

from ddlayers import ModelWarning, load_sweep, sweep
from ddlayers.cli.main import main
from ddlayers.sim.receivers import make_receiver
from ddlayers.sim.seeding import seeded
from ddlayers.sweeps import chunks, files
from ddlayers.sweeps.intervals import rate_interval
from ddlayers.sweeps.settings import PUSCH_DEFAULTS, Settings

SMALL = {"resource_blocks": 4, "num_slots": 1, "frames": 11, "progress": False}


def frame_errors(folder, receiver):
    lines = (folder / "counts.jsonl").read_text().splitlines()
    return [n for line in lines for n in json.loads(line)["bit_errors"][receiver]]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, sweep(folder, ["perfect_csi", "ls_lmmse"], 100, [0, 10], **SMALL)


def test_table_holds_the_counts_of_the_link(reference):
    folder, results = reference
    link = chunks.make_link(Settings(**results.settings), 100, "ls_lmmse")
    wrong = []
    for number in range(2):
        with seeded(1, 100.0, 10.0, number):
            frames = link.transmit(8, 10.0)
        wrong.extend(np.asarray(link.receive(frames) != frames.bits))
    wrong = np.array(wrong[:11])
    with open(folder / "results.csv", newline="") as file:
        table = list(csv.DictReader(file))
    assert table == [
        {k: "" if v is None else str(v) for k, v in row.items()} for row in results.rows
    ]
    row = results.rows[-1]
    assert (row["receiver"], row["speed_kmh"], row["snr_db"]) == ("ls_lmmse", 100, 10)
    assert (row["frames"], row["bits"], row["blocks"]) == (11, 11 * 10 * 96, 11 * 10)
    assert (row["bit_errors"], row["block_errors"]) == (wrong.sum(), wrong.any(2).sum())
    assert row["ber_low"] < row["ber"] == wrong.mean() < row["ber_high"]
    assert (folder / "results.png").read_bytes().startswith(b"\x89PNG")
    assert load_sweep(folder) == results


def test_users_and_layers_are_all_counted(tmp_path, without_xla):
    streams = {"num_users": 2, "num_layers": 2, "num_rx_ant": 8}
    results = sweep(tmp_path, ["perfect_csi", "ls_lmmse"], 0, 0, **streams, **SMALL)
    best, sionnas = results.rows
    assert (best["bits"], best["blocks"]) == (4 * 11 * 10 * 96, 4 * 11 * 10)
    assert 0 < best["ber"] < 0.03 < sionnas["ber"]
    assert load_sweep(tmp_path).settings.items() >= streams.items()


def test_a_train_and_each_users_offset_are_part_of_the_settings(tmp_path):
    options = {
        "channel": "HST-2",
        "num_users": 2,
        "resource_blocks": 4,
        "num_slots": 1,
        "frames": 2,
    }

    def run(folder, offsets):
        points = (tmp_path / folder, "ls_lmmse", 3, 40)
        return sweep(*points, frequency_offset=offsets, num_rx_ant=4, progress=False, **options)

    still, shifted = run("still", [0, 0]), run("shifted", [3000, 0])
    assert still.rows[0]["ber"] < 0.1 < shifted.rows[0]["ber"]
    assert (run("still", 0), load_sweep(tmp_path / "shifted")) == (still, shifted)
    with pytest.raises(ValueError, match=r"frequency_offset is \[3000.0, 0.0\] there"):
        run("shifted", [0, 3000])
    with pytest.raises(ValueError, match="has 3 values, but there are 2 users"):
        run("other", [0, 1, 2])


def test_spreading_is_part_of_the_settings(tmp_path, without_xla):
    options = {"mcs": 10, "resource_blocks": 2, "num_rx_ant": 2, "frames": 2, "progress": False}
    results = sweep(tmp_path, "ideal", 3, 30, spreading="dft", **options)
    assert results.rows[0]["ber"] == 0
    with pytest.raises(ValueError, match="spreading is dft there and None here"):
        sweep(tmp_path, "ideal", 3, 30, **options)
    on_srs = Settings(
        **results.settings
        | dict.fromkeys(["mcs", "receivers", *PUSCH_DEFAULTS])
        | {"resource_blocks": 4}
    )
    assert chunks.make_link(on_srs, 3, "fd").spreading == "dft"


@pytest.mark.slow
def test_a_pusch_link_has_sionnas_receivers_beside_ours(tmp_path, without_xla):
    options = {"mcs": 10, "resource_blocks": 2, "dmrs_additional_position": 3, "num_rx_ant": 2}
    names = ["sionna_default", "sionna_best", "pusch", "ideal"]
    results = sweep(tmp_path, names, 500, 15, frames=8, progress=False, **options)
    default, best, ours, ideal = results.rows
    assert default["ber"] > best["ber"] > ours["ber"] == ideal["ber"] == 0
    assert (ours["blocks"], results.settings["num_slots"]) == (8, None)
    assert sweep(tmp_path, **load_sweep(tmp_path).settings) == results


def test_harq_gives_throughput_and_residual_bler(tmp_path, without_xla, capsys):
    link = [
        "--mcs",
        "0",
        "--resource-blocks",
        "2",
        "--users",
        "2",
        "--antennas",
        "2",
        "--harq",
        "4",
    ]
    points = ["--receiver", "ideal", "--snr", "-40", "-9", "20", "--frames", "7", "--speed", "30"]
    assert main(["sweep", "--out", str(tmp_path), "--no-progress", *link, *points]) == 0
    assert re.search("Residual BLER.*throughput.*Mbit/s", capsys.readouterr().out)
    hopeless, combined, clean = load_sweep(tmp_path).rows
    columns = ("blocks", "transmissions", "throughput", "bler", "residual_bler")
    assert [hopeless[name] for name in columns] == [14, 56, 0, 1, 1]
    assert [clean[name] for name in columns] == [14, 14, 1, 0, 0]
    # Two blocks of 64 bits in each millisecond.
    assert clean["throughput_mbps"] == pytest.approx(0.128)
    assert combined["residual_bler"] < combined["bler"] / 2
    assert combined["throughput"] == (14 - combined["residual_errors"]) / combined["transmissions"]
    assert (tmp_path / "results.png").stat().st_size > 10_000


def test_neighbours_on_a_panel_stop_only_the_receiver_that_takes_them_for_noise(
    tmp_path, without_xla
):
    link = (
        "--mcs 10 --resource-blocks 2 --channel UMa --antennas 8 --panel-rows 2 --neighbours 20 0 0"
    )
    points = "--receiver ideal mmse_irc sionna_default --snr 15 --frames 8 --speed 3"
    assert (
        main(["sweep", "--out", str(tmp_path), "--no-progress", *f"{link} {points}".split()]) == 0
    )
    results = load_sweep(tmp_path)
    ideal, irc, default = (row["block_errors"] for row in results.rows)
    assert ideal == 0 and irc <= 1 and default >= 3
    assert sweep(tmp_path, **results.settings) == results
    with pytest.raises(ValueError, match="neighbours_db is"):
        sweep(tmp_path, **results.settings | {"neighbours_db": [0, 0, 20]})


def test_a_sweep_with_sionnas_base_graph_does_not_go_on(tmp_path, monkeypatch):
    options = {"mcs": 9, "resource_blocks": 4, "progress": False}
    defaults = inspect.signature(sweep).parameters
    settings = Settings(
        **{name: defaults[name].default for name in Settings.__annotations__}
        | {"mcs": 9, "resource_blocks": 4}
    )
    with monkeypatch.context() as patched:
        patched.setattr(files, "FORMAT_VERSION", 2)
        files.write_record(tmp_path, "sweep", settings=dataclasses.asdict(settings))
    with pytest.raises(ValueError, match="began with Sionna's code.*new folder"):
        sweep(tmp_path, **options)
    assert load_sweep(tmp_path).rows == []
    assert not chunks.outdated_code(dataclasses.replace(settings, mcs=8))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_slots": 2}, "num_slots=2 would be ignored, since mcs=14"),
        ({"mcs": None, "dmrs_type": 2}, "dmrs_type=2 would be ignored"),
        ({"receivers": "tracking"}, "'tracking' is not supported"),
        ({"spreading": "dd"}, "spreading='dd' is not supported.*on a PUSCH link"),
        ({"spreading": "dft", "resource_blocks": 7}, "7 resource blocks are not allowed"),
        ({"harq": 0}, "harq=0 is out of range"),
        ({"mcs": None, "harq": 4}, "harq=4 would be ignored"),
        ({"mcs": 28, "mcs_table": 2}, "mcs_index=28 is reserved in mcs_table=2"),
        ({"num_users": 5, "dmrs_additional_position": 2}, "too few DMRS ports for 5 streams"),
        ({"num_users": 4, "num_layers": 4}, "16 streams"),
        ({"receivers": "sionna_best", "channel": "CDL-A"}, "CDL-A has no covariances"),
        ({"mcs": None, "resource_blocks": 4, "channel": "UMa"}, "'UMa' is not supported.*PUSCH"),
        ({"mcs": None, "neighbours_db": 10}, "neighbours_db=10 would be ignored"),
        ({"neighbours_db": [10, float("nan")]}, "neighbours_db=nan"),
        ({"neighbours_db": [0] * 17}, "17 neighbours"),
        ({"panel_rows": 1, "num_rx_ant": 2}, "TDL-C has no angles"),
        ({"panel_rows": 2, "num_rx_ant": 6, "channel": "UMa"}, "multiple of 4 antennas"),
    ],
)
def test_bad_pusch_settings_are_named_and_leave_no_record(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        sweep(tmp_path, **{"mcs": 14, "resource_blocks": 2} | change)
    assert not (tmp_path / "settings.json").exists()


def test_perfect_csi_is_near_rayleigh_theory(reference):
    row = reference[1].rows[0]
    assert row["ber_low"] < (1 - (0.5 / 1.5) ** 0.5) / 2 < row["ber_high"]


def test_counts_ignore_other_receivers_points_and_global_precision(reference, tmp_path):
    sionna.phy.config.precision = "double"
    try:
        results = sweep(tmp_path, "ls_lmmse", [300, 100, 0], np.array([10.0]), **SMALL)
    finally:
        sionna.phy.config.precision = "single"
    assert results.rows[1] == reference[1].rows[-1]
    assert chunks._cached_link.cache_info().currsize <= 2


def test_more_frames_begin_with_the_same_ones_and_another_seed_does_not(tmp_path):
    errors = []
    for index, change in enumerate([{}, {"frames": 16}, {"seed": 2}]):
        sweep(tmp_path / str(index), "ls_lmmse", 100, 10, **SMALL | change)
        errors.append(frame_errors(tmp_path / str(index), "ls_lmmse"))
    assert errors[1][:11] == errors[0] != errors[2]
    assert errors[1][:8] != errors[1][8:]


def test_callers_generators_go_on_as_if_nothing_happened(tmp_path):
    config = sionna.phy.config

    def draw():
        return float(config.tf_rng.normal([])), config.np_rng.random(), config.py_rng.random()

    config.seed = 7
    expected = [draw(), draw()]
    config.seed = 7
    first = draw()
    sweep(tmp_path, "ls_lmmse", 100, 10, **SMALL)
    assert [first, draw()] == expected
    assert config.seed == 7


def test_every_setting_reaches_the_link(tmp_path):
    options = {
        "channel": "CDL-A",
        "delay_spread": 30e-9,
        "carrier_frequency": 3e9,
        "sinc_taps": True,
        "num_rx_ant": 2,
        "resource_blocks": 51,
        "subcarrier_spacing": 30e3,
        "num_slots": 2,
        "srs_slots": [1],
        "num_bits_per_symbol": 4,
        "code_rate": 0.5,
    }
    results = sweep(tmp_path, "ls_lmmse", 3.6, -10, frames=1, progress=False, **options)
    link = chunks.make_link(Settings(**results.settings), 3.6, "ls_lmmse")
    assert (link.rg.srs.c_srs, link.rg.srs.n_shift, link.rg.srs_slots) == (12, 1, (1,))
    assert (link.rg.bandwidth, link.l_min, link.l_max) == (30.72e6, -6, 15)
    assert link.max_doppler == pytest.approx(10, rel=1e-3)
    assert type(link.channel.channel_model).__name__ == "CDL"
    assert link.transmit(1, 0.0).y.shape == (1, 1, 2, 28, 1024)
    row = results.rows[0]
    assert (row["bits"], row["blocks"], row["bler"]) == (24 * 612 * 4 // 2, 24, 1)


def test_lost_symbols_are_counted_for_the_receivers_that_flag_them(tmp_path, monkeypatch):
    def flagging(name, link, options):
        receive = make_receiver("ls_lmmse", link, options)
        lost = np.arange(14) < np.arange(8)[:, None] if name == "tracking" else None
        return lambda *frames: receive(*frames)._replace(lost=lost)

    monkeypatch.setattr("ddlayers.sim.link.make_receiver", flagging)
    results = sweep(tmp_path, ["tracking", "fd"], 77, 10, **SMALL)
    assert [row["lost_symbols"] for row in results.rows] == [sum(range(8)) + sum(range(3)), None]
    assert load_sweep(tmp_path) == results


def test_gpu_memory_grows_although_tensorflow_is_imported(tmp_path, monkeypatch):
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH", raising=False)
    sweep(tmp_path, "ls_lmmse", 100, 10, **SMALL)
    assert os.environ["TF_FORCE_GPU_ALLOW_GROWTH"] == "true"


def test_importing_leaves_the_devices_untouched_so_that_growth_can_still_be_set():
    # TensorFlow refuses this once its devices are set up.
    setting = "tf.config.threading.set_inter_op_parallelism_threads(3)"
    assert run_python(f"import ddlayers, tensorflow as tf; {setting}; print('set')") == "set\n"


def test_short_prefix_warns_once(tmp_path):
    options = {"num_slots": 1, "frames": 1, "cyclic_prefix_length": 20, "progress": False}
    with pytest.warns(ModelWarning, match="prefix of 20") as caught:
        sweep(tmp_path, "ls_lmmse", [0, 10], 10, **options)
    assert sum(entry.category is ModelWarning for entry in caught) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"receivers": ["trackin"]}, "'trackin' is not supported"),
        ({"receivers": "tracking_decoded"}, "needs a code"),
        ({"snrs_db": [10, 10.0]}, "listed twice"),
        ({"snrs_db": float("nan")}, "snrs_db=nan"),
        ({"speeds_kmh": []}, "is empty"),
        ({"frames": 2.5}, "not an integer"),
        ({"delay_spread": 300}, "in seconds"),
        ({"carrier_frequency": 4.9}, "in Hz"),
        ({"subcarrier_spacing": 30}, "in Hz"),
        ({"sinc_taps": "no"}, "sinc_taps='no'"),
        ({"cyclic_prefix_length": 60}, "would be ignored"),
        ({"num_slots": 100_000}, "past the limit"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "Pass only one"),
        ({"delay_spread": 3e-6, "receivers": ["perfect_csi", "fd"]}, "taps"),
    ],
)
@pytest.mark.filterwarnings("ignore::ddlayers.ModelWarning")
def test_bad_settings_are_named_and_leave_no_record(tmp_path, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(tmp_path, **SMALL | change)
    assert not (tmp_path / "settings.json").exists()


def test_interval_without_scatter_counts_each_frame_as_one_trial():
    assert rate_interval([0] * 64, 10**5) == pytest.approx((0, 1 - 0.025 ** (1 / 64)))
    assert rate_interval([48] * 64, 48) == pytest.approx((0.025 ** (1 / 64), 1))
    low, high = rate_interval([100], 10**5)
    assert low < 1e-6 and high > 0.97


def test_interval_for_frames_that_fail_whole_is_the_binomial_one_on_frames():
    exact = stats.binomtest(10, 1000).proportion_ci()
    assert rate_interval([500] * 10 + [0] * 990, 500) == pytest.approx(tuple(exact))


@pytest.mark.parametrize("num_frames", [4, 64])
def test_interval_covers_the_true_rate_when_errors_cluster(num_frames):
    rng = np.random.default_rng(0)
    errors = rng.binomial(10**5, rng.exponential(1e-3, (2000, num_frames)))
    low, high = np.array([rate_interval(row, 10**5) for row in errors]).T
    assert 0.92 < np.mean((low < 1e-3) & (high > 1e-3)) < 0.99
