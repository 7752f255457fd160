"""The blind tracker in the links that Sionna's users bring."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import sionna.phy
from sionna.phy import ofdm
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import CarrierConfig

import ddlayers as dd

from .report import header, row, run

LAGS = (-6, 14)


class Sent(NamedTuple):
    """Frames of 4-QAM. ``h`` is Sionna's ``h_freq``, where there is no ICI."""

    bits: Any
    y: Any
    no: float
    h: Any = None

    def ber(self, llr: Any) -> float:
        """Of these LLRs."""
        return float(np.mean((llr.numpy() > 0) != (self.bits.numpy() > 0)))


def _send(
    rg: ofdm.ResourceGrid, model: TDL, snr_db: float, options: Namespace, in_time: bool = True
) -> Sent:
    sionna.phy.config.seed, no = options.seed, 10 ** (-snr_db / 10)
    bits = BinarySource()([options.frames, 1, 1, 2 * int(rg.num_data_symbols)])
    x = ofdm.ResourceGridMapper(rg)(Mapper("qam", 2)(bits))
    if not in_time:
        y, h = OFDMChannel(model, rg, return_channel=True)(x, no)
        return Sent(bits, y, no, h)
    prefix = rg.cyclic_prefix_length
    samples = dd.DoublySelectiveChannel(model, rg, *LAGS)(ofdm.OFDMModulator(prefix)(x), no)
    return Sent(bits, ofdm.OFDMDemodulator(rg.fft_size, LAGS[0], prefix)(samples), no)


def _sionna_ber(rg: ofdm.ResourceGrid, sent: Sent, perfect: bool = False) -> float:
    if perfect:
        csi = ofdm.RemoveNulledSubcarriers(rg)(sent.h), 0.0
    else:
        csi = ofdm.LSChannelEstimator(rg, interpolation_type="lin")(sent.y, sent.no)
    equalizer = ofdm.LMMSEEqualizer(rg, StreamManagement(np.ones((1, 1), int), 1))
    return sent.ber(Demapper("app", "qam", 2)(*equalizer(sent.y, *csi, sent.no)))


def _kronecker(size: int = 128, guards: tuple[int, int] = (0, 0)) -> ofdm.ResourceGrid:
    return ofdm.ResourceGrid(14, size, 30e3, 1, 1, 20, guards, any(guards), "kronecker", [2, 11])


def _model(speed_kmh: float, **options: Any) -> TDL:
    return TDL("C", 100e-9, 3.5e9, min_speed=speed_kmh / 3.6, **options)


def ofdm_channel(options: Namespace) -> None:
    """Sionna's OFDMChannel: BER over that of perfect CSI"""
    header("Grid", "km/h", "SNR, dB", "BER, perfect CSI", "Ratio, tracker", "Ratio, Sionna's LS")
    carrier = CarrierConfig(subcarrier_spacing=30, n_size_grid=20)
    grids = {
        "SRS": dd.SRSResourceGrid.from_carrier(carrier),
        "Kronecker": _kronecker(),
    }
    for name, rg in grids.items():
        detector = dd.TrackingDetector(rg, -6, 12, None, 2, return_details=True)
        for speed, snr in ((120, 20), (250, 20), (500, 20), (500, 30)):
            sent = _send(rg, _model(speed), snr, options, in_time=False)
            best = _sionna_ber(rg, sent, perfect=True)
            ours = sent.ber(detector(sent.y, sent.no)[0]) / best
            # Sionna's interpolation was not made for slots without pilots.
            theirs = "" if name == "SRS" else f"{_sionna_ber(rg, sent) / best:.1f}"
            row(name, speed, snr, f"{best:.1e}", f"{ours:.2f}", theirs)


def low_snr(options: Namespace) -> None:
    """Eight antennas at -5 dB each: BER"""
    header("km/h", "told the Doppler", "blind", "blind, with no offset expected", "Sionna's LS")
    rg = _kronecker()
    blind = [dd.TrackingDetector(rg, *LAGS, None, 2, expect_offset=flag) for flag in (True, False)]
    for speed in (36, 500):
        sent = _send(rg, _model(speed, num_rx_ant=8), -5, options)
        told = dd.TrackingDetector(rg, *LAGS, dd.doppler_from_speed(speed, 3.5e9), 2)
        rates = [sent.ber(detector(sent.y, sent.no)) for detector in (told, *blind)]
        row(speed, *(f"{ber:.3f}" for ber in (*rates, _sionna_ber(rg, sent))))


def constant_pilots(options: Namespace) -> None:
    """Pilots that are all 1, at 20 dB: BER"""
    header("km/h", "tracker", "Sionna's LS")
    rg = _kronecker()
    rg.pilot_pattern.pilots = np.ones((1, 1, 256), np.complex64)
    detector = dd.TrackingDetector(rg, *LAGS, None, 2)
    for speed in (3, 120, 360):
        sent = _send(rg, _model(speed), 20, options)
        row(speed, f"{sent.ber(detector(sent.y, sent.no)):.1e}", f"{_sionna_ber(rg, sent):.1e}")


def doppler(options: Namespace) -> None:
    """The reported Doppler on 64 subcarriers, in Hz"""
    header("true", "SNR, dB", "median", "RMS error", "RMS claimed", "within two claimed")
    rg = _kronecker(76, (5, 6))
    detector = dd.TrackingDetector(rg, *LAGS, None, 2, return_details=True)
    for speed, snr in ((0, 30), (120, 30), (120, 10), (500, 20)):
        sent, true = _send(rg, _model(speed), snr, options), dd.doppler_from_speed(speed, 3.5e9)
        details = detector(sent.y, sent.no)[1]
        found, claimed = (details[key].numpy() for key in ("max_doppler", "max_doppler_std"))
        hertz = (np.median(found), *(np.sqrt(np.mean(x**2)) for x in (found - true, claimed)))
        covered = np.mean(abs(found - true) < 2 * claimed)
        row(f"{true:.0f}", snr, *(f"{value:.0f}" for value in hertz), f"{covered:.2f}")


if __name__ == "__main__":
    run(__doc__, [ofdm_channel, low_snr, constant_pilots, doppler], frames=128)
