"""Prediction from the SRS: the tables and the picture of docs/prediction.md."""

import functools
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import sionna.phy
from matplotlib.figure import Figure
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna, AntennaArray, UMa

import ddlayers as dd

from .report import frames, header, row, run, save_figure
from .timing import once, process_memory, warm

CARRIER, SPACING, SLOT, DOWNLINK_NO = 3.5e9, 30e3, 0.5e-3, 0.1
BEARINGS = (0, 45, -40, 20)
#: Rows and columns of cross-polarised pairs.
PANELS = {8: (1, 4), 32: (4, 4), 64: (4, 8)}
PEERS = {"last": "Last sounding", "wiener": "Wiener", "bem": "Paper's BEM"}
LABELS = PEERS | {"ours": "ChannelPredictor"}
BATCH = 4


class Scene(NamedTuple):
    """Four users on the four combs."""

    channel: str = "CDL-C"
    kmh: float = 60
    antennas: int = 32
    period: int = 5
    soundings: int = 16
    symbols: int = 4
    snr_db: float = 10
    cfo: float = 0
    #: In units of 280 subcarriers.
    width: int = 1

    def sounding(self) -> tuple[Any, ...]:
        """The grid, the lags, and the middle of each slot up to the next sounding."""
        burst = {"num_symbols": self.symbols, "start_symbol": 14 - self.symbols}
        srs = [dd.SRSConfig(comb_offset=user, period=self.period, **burst) for user in range(4)]
        slots, width = (self.soundings - 1) * self.period + 1, self.width
        rg = dd.SRSResourceGrid(slots, None, 280 * width, SPACING, 20 * width, srs=srs)
        return rg, -4, 22 * width, (np.arange(self.period) + 0.5 + 0.5 / 14) * SLOT

    def models(self, drops: int) -> Any:
        speed = self.kmh / 3.6
        if self.channel.startswith("TDL"):
            options = {"min_speed": speed, "num_rx_ant": self.antennas}
            return [TDL(self.channel[4:], 200e-9, CARRIER, **options)] * 4
        panel = AntennaArray(*PANELS[self.antennas], "dual", "cross", "38.901", CARRIER)
        arrays = Antenna("single", "V", "omni", CARRIER), panel, "uplink"
        if self.channel == "UMa":
            model = UMa(CARRIER, "low", *arrays, False, False)
            speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
            topology = gen_single_sector_topology(drops, 4, "uma", indoor_probability=0, **speeds)
            model.set_topology(*topology)
            return model
        turns = np.radians([[bearing, 0, 0] for bearing in BEARINGS]).astype(np.float32)
        return [CDL(self.channel[4:], 200e-9, CARRIER, *arrays, None, t, speed) for t in turns]

    def link(self, drops: int) -> dd.SoundingLink:
        options = {"frequency_offset": self.cfo, "normalize_channel": True}
        return dd.SoundingLink(self.models(drops), *self.sounding(), **options)


@functools.lru_cache(1)
def _predictor(scene: Scene) -> dd.ChannelPredictor:
    return dd.ChannelPredictor(*scene.sounding())


@functools.cache
def _measure(scene: Scene, drops: int, seed: int) -> dict[str, tuple[float, float]]:
    """Each predictor's NMSE in dB and its share of the perfect-CSI rate; and our claimed NMSE."""
    sionna.phy.config.seed, sums = seed, dict[str, np.ndarray]()
    ours = _predictor(scene._replace(channel="", kmh=0, snr_db=0, cfo=0))
    for _ in range(-(-drops // BATCH)):
        link = scene.link(BATCH)
        y, h = link.transmit(BATCH, 10 ** (-scene.snr_db / 10))
        h_hat, err_var = ours(y)
        found = {name: link.predict(y, name) for name in PEERS} | {"ours": h_hat, "perfect": h}
        errors = {name: np.mean(abs(x - h) ** 2) for name, x in found.items()}
        errors |= {"perfect": np.mean(abs(h) ** 2), "claim": np.mean(err_var)}
        for name, error in errors.items():
            rate = np.mean(link.downlink_rate(h, found.get(name, h_hat), DOWNLINK_NO))
            sums[name] = sums.get(name, 0) + np.array([error, rate])
    shares = {name: x / sums["perfect"] for name, x in sums.items()}
    return {name: (10 * np.log10(error), rate) for name, (error, rate) in shares.items()}


USUAL = [
    *(Scene(kmh=kmh) for kmh in (3, 30, 60, 120, 250)),
    *(Scene("UMa", kmh) for kmh in (60, 120)),
    Scene("TDL-C"),
]


def nmse(options: Namespace) -> None:
    """The NMSE in dB"""
    header("Channel", *LABELS.values(), "Its err_var")
    for scene in USUAL:
        found = _measure(scene, options.frames, options.seed)
        cells = (f"{found[name][0]:.1f}" for name in [*LABELS, "claim"])
        row(f"{scene.channel}, {scene.kmh} km/h", *cells)


def rate(options: Namespace) -> None:
    """The share of the perfect-CSI rate; on CDL-C also drawn as prediction.png"""
    header("Channel", *LABELS.values())
    found = {scene: _measure(scene, options.frames, options.seed) for scene in USUAL}
    for scene, own in found.items():
        row(f"{scene.channel}, {scene.kmh} km/h", *(f"{own[name][1]:.2f}" for name in LABELS))
    figure, drawn = Figure((6.4, 3.2), layout="constrained"), USUAL[:5]
    ax = figure.subplots()
    for name, style in zip(reversed(LABELS), ("o-", "v--", "^--", "s--"), strict=True):
        ax.plot(
            [x.kmh for x in drawn], [found[x][name][1] for x in drawn], style, label=LABELS[name]
        )
    ax.set(xlabel="Speed, km/h", ylabel="Share of the perfect-CSI rate")
    ax.set_title(
        "Downlink to four users: 32 antennas, CDL-C, an SRS every 2.5 ms", fontsize="medium"
    )
    ax.legend(loc="lower left", fontsize="small")
    ax.grid(alpha=0.3)
    save_figure(figure, "prediction.png", options)


@frames(8)
def ranges(options: Namespace) -> None:
    """NMSE in dB, with one change each"""
    header("Change", *LABELS.values(), "Its err_var")
    small = Scene(antennas=8)
    scenes = {
        "none": small,
        "0 km/h": small._replace(kmh=0),
        "a CFO of 100 Hz": small._replace(cfo=100),
        "a CFO of 1000 Hz": small._replace(cfo=1000),
        "SNR -10 dB": small._replace(snr_db=-10),
        "SNR 30 dB": small._replace(snr_db=30),
        "CDL-A, 120 km/h": small._replace(channel="CDL-A", kmh=120),
        "TDL-C, 30 km/h": small._replace(channel="TDL-C", kmh=30),
        "TDL-C, 30 km/h, SNR 30 dB": small._replace(channel="TDL-C", kmh=30, snr_db=30),
        "TDL-C, 120 km/h": small._replace(channel="TDL-C", kmh=120),
        "TDL-C, 30 km/h, one antenna": Scene("TDL-C", 30, 1),
        "64 antennas": Scene(antennas=64),
        "eight symbols": small._replace(symbols=8),
        "two symbols": small._replace(symbols=2),
        "one symbol": small._replace(symbols=1),
        "one symbol, 120 km/h": small._replace(symbols=1, kmh=120),
        "a period of 1 slot": small._replace(period=1),
        "a period of 40 slots, 10 km/h": small._replace(period=40, kmh=10),
        "a period of 40 slots": small._replace(period=40),
        "two soundings": small._replace(soundings=2),
        "one sounding, 0 km/h": small._replace(soundings=1, kmh=0),
    }
    for name, scene in scenes.items():
        found = _measure(scene, options.frames, options.seed)
        row(name, *(f"{found[key][0]:.1f}" for key in [*LABELS, "claim"]))


def _one_drop(width: int) -> tuple[Any, ...]:
    link = Scene(width=width).link(1)
    y, h = link.transmit(1, 0.1)
    return link, y, h, once(link.predict, y)


@frames(None)
def size(options: Namespace) -> None:
    """One drop of four users at 32 antennas"""
    header("Subcarriers", "NMSE, dB", "Warm, s", "Growth", "First call, s", "Whole process, GB")
    times = []
    for width in (1, 10):
        memory = process_memory(functools.partial(_one_drop, width))
        sionna.phy.config.seed = options.seed
        link, y, h, first = _one_drop(width)
        times.append(warm(link.predict, y, repeats=2))
        nmse = 10 * np.log10(np.mean(abs(link.predict(y) - h) ** 2) / np.mean(abs(h) ** 2))
        cells = (f"{nmse:.1f}", f"{times[-1]:.1f}", f"x {times[-1] / times[0]:.0f}", f"{first:.0f}")
        row(280 * width, *cells, f"{memory / 1e9:.1f}")


if __name__ == "__main__":
    run(__doc__, [nmse, rate, ranges, size], frames=16)
