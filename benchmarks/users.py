"""Several users and layers, and causal=False: the tables of docs/users.md."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy import ofdm
from sionna.phy.channel import ApplyOFDMChannel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray, UMi
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.mimo import StreamManagement

import ddlayers as dd

from .report import frames, header, row, run

CARRIER, SPREAD = 4.9e9, 300e-9
COMBS = [dd.SRSConfig(), dd.SRSConfig(comb_offset=2)]
SHIFTS = [dd.SRSConfig(), dd.SRSConfig(cyclic_shift=6)]
#: For each FFT size: lags that hold TDL-C's sinc taps, and a prefix that holds the lags.
LAGS, PREFIXES = {288: (-6, 18), 1024: (-6, 46)}, {288: 24, 1024: 72}


class Cell(NamedTuple):
    """Uncoded 4-QAM from each user, through a model of their own or one for all."""

    rg: ofdm.ResourceGrid
    models: list[Any]
    snr_db: float
    gains_db: tuple[float, ...] = (0, 0)
    batch_size: int = 16

    def batches(self, options: Namespace) -> Iterator[tuple[Any, Any, Any]]:
        """The bits, what is received, and the reference's decisions."""
        rg, no, sionna.phy.config.seed = self.rg, 10 ** (-self.snr_db / 10), options.seed
        lags, prefix = LAGS[rg.fft_size], PREFIXES[rg.fft_size]
        channels = [
            dd.DoublySelectiveChannel(model, rg, *lags, return_channel=True)
            for model in self.models
        ]
        streams = StreamManagement(np.ones((1, rg.num_tx), int), rg.num_streams_per_tx)
        equalizer = ofdm.LMMSEEqualizer(rg, streams)
        gains = 10 ** (np.array(self.gains_db[: rg.num_tx], np.float32) / 20)
        shape = [self.batch_size, rg.num_tx, rg.num_streams_per_tx, 2 * int(rg.num_data_symbols)]
        for _ in range(-(-options.frames // self.batch_size)):
            bits = BinarySource()(shape)
            x = ofdm.ResourceGridMapper(rg)(Mapper("qam", 2)(bits))
            sent = ofdm.OFDMModulator(prefix)(x) * gains[:, None, None]
            parts = tf.split(sent, len(channels), 1)
            received, taps = zip(*(c(s) for c, s in zip(channels, parts, strict=True)), strict=True)
            samples = sionna.phy.channel.AWGN()(sum(received), no)
            y = ofdm.OFDMDemodulator(rg.fft_size, lags[0], prefix)(samples)
            h = (
                dd.blocks_to_ofdm_channel(tf.concat(taps, 3), rg, lags[0])
                * gains[:, None, None, None]
            )
            # One frame at a time, since Sionna's equaliser takes much memory.
            ideal = [
                equalizer(ApplyOFDMChannel()(x[i, None], h[i, None], no), h[i, None], 0.0, no)[0]
                for i in range(self.batch_size)
            ]
            ideal = np.stack([np.real(ideal), np.imag(ideal)], -1).reshape(shape) < 0
            yield bits.numpy(), y, ideal

    def errors(self, options: Namespace, *causal: bool) -> tuple[np.ndarray, np.ndarray]:
        """``[reference and trackers, frame, user, bit]``, and the shares of lost symbols."""
        settings = (self.rg, *LAGS[self.rg.fft_size], None, 2)
        detectors = [dd.TrackingDetector(*settings, causal=c, return_details=True) for c in causal]
        wrong, lost = [], []
        for bits, y, ideal in self.batches(options):
            outputs = [detector(y) for detector in detectors]
            decided = np.stack([ideal, *(llr.numpy() > 0 for llr, _ in outputs)])
            wrong.append((decided != bits).reshape(*decided.shape[:3], -1))
            lost.append([np.mean(details["lost_streams"]) for _, details in outputs])
        return np.concatenate(wrong, 1), np.mean(lost, 0)


def _srs(users: Any, size: int = 288, num_slots: int = 4) -> dd.SRSResourceGrid:
    return dd.SRSResourceGrid(
        num_slots, fft_size=size, cyclic_prefix_length=PREFIXES[size], srs=users
    )


def _slot(users: int, layers: int = 1, pattern: Any = "kronecker") -> ofdm.ResourceGrid:
    return ofdm.ResourceGrid(14, 288, 15e3, users, layers, 24, (0, 0), False, pattern, [2, 11])


def _tdl(speed_kmh: float, antennas: int, layers: int = 1) -> TDL:
    return TDL(
        "C", SPREAD, CARRIER, min_speed=speed_kmh / 3.6, num_rx_ant=antennas, num_tx_ant=layers
    )


def _array(size: int) -> AntennaArray:
    return AntennaArray(1, size, "single", "V", "omni", CARRIER)


def _compare(name: str, cell: Cell, options: Namespace, by_user: bool = False) -> None:
    wrong, lost = cell.errors(options, True)
    for user in range(wrong.shape[2]) if by_user else [slice(None)]:
        reference, ours = wrong[:, :, user].reshape(2, -1).mean(1)
        rates = (f"{reference:.2e}", f"{ours / reference:.2f}", f"{lost[0]:.1%}")
        row(f"{name}: user {user}" if by_user else name, cell.snr_db, *rates)


def _header() -> None:
    header("Link", "SNR, dB", "BER, reference", "Ratio", "Symbols lost")


def users(options: Namespace) -> None:
    """Two users on the paper's frame, and four streams in one slot"""
    _header()
    cells = {
        "two combs, 4 antennas, 500 km/h": Cell(_srs(COMBS, 1024), [_tdl(500, 4)] * 2, 8),
        "two cyclic shifts, 2 antennas, 360 km/h": Cell(_srs(SHIFTS, 1024), [_tdl(360, 2)] * 2, 20),
        "two layers each, 8 antennas, 360 km/h": Cell(_slot(2, 2), [_tdl(360, 8, 2)] * 2, 4),
    }
    for name, cell in cells.items():
        _compare(name, cell, options)


def unlike_users(options: Namespace) -> None:
    """Two combs on 288 subcarriers, 4 antennas"""
    _header()
    rg, fast = _srs(COMBS), _tdl(500, 4)
    _compare("10 dB apart, 500 km/h", Cell(rg, [fast] * 2, 8, (10, 0)), options, True)
    _compare("500 and 3 km/h", Cell(rg, [fast, _tdl(3, 4)], 8), options, True)
    cdls = [
        CDL(p, 100e-9, CARRIER, _array(1), _array(4), "uplink", min_speed=500 / 3.6) for p in "BC"
    ]
    _compare("CDL-B and CDL-C, 500 km/h", Cell(rg, cdls, 8), options)
    sionna.phy.config.seed = options.seed
    umi = UMi(CARRIER, "low", _array(1), _array(4), "uplink", False, False)
    speeds = {"min_ut_velocity": 100.0, "max_ut_velocity": 100.0, "indoor_probability": 0.0}
    umi.set_topology(*gen_single_sector_topology(16, 2, "umi", **speeds))
    _compare("UMi, 360 km/h", Cell(rg, [umi], 8), options)


@frames(16)
def long_run(options: Namespace) -> None:
    """Two combs on 288 subcarriers, 100 slots without pilots, 500 km/h"""
    header("antennas", "SNR, dB", "reference", "all slots", "last ten", "worst frame's last ten")
    for antennas, snr in ((4, 8), (2, 20)):
        cell = Cell(_srs(COMBS, num_slots=102), [_tdl(500, antennas)] * 2, snr, batch_size=4)
        (ideal, ours), _ = cell.errors(options, True)
        last = ours[..., -140 * 288 * 2 :].mean((1, 2))
        rates = (ideal.mean(), ours.mean(), last.mean(), last.max())
        row(antennas, snr, *(f"{ber:.1e}" for ber in rates))


def _pattern(mask: np.ndarray, covers: list[Any]) -> ofdm.ResourceGrid:
    values = np.exp(0.5j * np.pi * (np.random.default_rng(0).integers(0, 4, mask.shape) + 0.5))
    pilots = np.stack([(cover * values)[mask] for cover in covers])[:, None]
    pattern = ofdm.PilotPattern(np.tile(mask, (len(covers), 1, 1, 1)), pilots.astype(np.complex64))
    return _slot(len(covers), pattern=pattern)


def patterns(options: Namespace) -> None:
    """One slot of 288 subcarriers at 360 km/h, with two antennas for each user"""
    header("Pilots", "Users", "SNR, dB", "BER, reference", "Ratio", "With `causal=False`")
    symbol, k = np.ogrid[:14, :288]
    between_data = np.isin(symbol, [2, 7, 11]) & (k % 2 == 0)
    pairs = np.isin(symbol, [2, 3, 10, 11]) & (k >= 0)
    cases = {
        "symbols 2 and 11": (_slot(1), 0),
        "every 16th element, scattered": (_pattern((k - 4 * symbol) % 16 == 0, [1]), 8),
        "between data, cover code in frequency": (_pattern(between_data, [1, (-1) ** (k // 2)]), 6),
        "cover code in time": (_pattern(pairs, [1, (-1) ** symbol]), 6),
    }
    for name, (rg, snr) in cases.items():
        cell = Cell(rg, [_tdl(360, 2 * rg.num_tx)] * rg.num_tx, snr)
        ideal, *ours = cell.errors(options, True, False)[0].mean((1, 2, 3))
        row(name, rg.num_tx, snr, f"{ideal:.2e}", *(f"{ber / ideal:.2f}" for ber in ours))


if __name__ == "__main__":
    run(__doc__, [users, unlike_users, long_run, patterns], frames=64)
