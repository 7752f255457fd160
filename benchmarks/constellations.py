"""The tracker on constellations other than QAM: a table of docs/tracking.md."""

from argparse import Namespace

import numpy as np
import sionna.phy
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Constellation, Demapper, Mapper, qam
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

import ddlayers as dd

from .report import header, row, run

LAGS, PREFIX, BATCH = (0, 40), 72, 8


def _ring(count: int, radius: float = 1.0) -> np.ndarray:
    return radius * np.exp(2j * np.pi * (np.arange(count) + 0.5) / count)


#: DVB-S2's 16-APSK for the rate 4/5, by label; and 8-PSK with Gray labels.
APSK = np.r_[_ring(12, 2.75)[[1, 10, 4, 7, 0, 11, 5, 6, 2, 9, 3, 8]], _ring(4)[[0, 3, 1, 2]]]
POINTS = {"16-QAM": qam(4), "16-APSK": APSK, "8-PSK": _ring(8)[[0, 1, 3, 2, 7, 6, 4, 5]]}


def ber(options: Namespace) -> None:
    """The uncoded BER at 360 km/h"""
    header("Constellation", "SNR, dB", "Tracker", "Perfect CSI, linear MMSE", "Ratio")
    rg = dd.SRSResourceGrid(cyclic_prefix_length=PREFIX)
    model, equalizer = TDL("C", 300e-9, 4.9e9, min_speed=100.0), dd.ICIEqualizer(rg, *LAGS)
    channel = dd.DoublySelectiveChannel(
        model, rg, *LAGS, return_channel=True, whole_sample_delays=True
    )
    for name, points in POINTS.items():
        num_bits = int(np.log2(len(points)))
        sent = Constellation("custom", num_bits, points / np.sqrt(np.mean(abs(points) ** 2)))
        demapper = Demapper("app", constellation=sent)
        tracker = dd.TrackingDetector(rg, *LAGS, None, num_bits, demapper=demapper)
        for snr_db in (20, 25):
            sionna.phy.config.seed, no, errors = options.seed, 10 ** (-snr_db / 10), []
            for _ in range(-(-options.frames // BATCH)):
                bits = BinarySource()([BATCH, 1, 1, num_bits * rg.num_data_symbols])
                x = dd.SRSResourceGridMapper(rg)(Mapper(constellation=sent)(bits))
                r, h = channel(OFDMModulator(PREFIX)(x), no)
                y = OFDMDemodulator(rg.fft_size, LAGS[0], PREFIX)(r)
                llrs = tracker(y, no), demapper(*equalizer(y, h, 0.0, no))
                errors.append([np.mean((llr.numpy() > 0) != bits.numpy()) for llr in llrs])
            ours, perfect = np.mean(errors, 0)
            row(name, snr_db, f"{ours:.2e}", f"{perfect:.2e}", f"{ours / perfect:.2f}")


if __name__ == "__main__":
    run(__doc__, [ber], frames=32)
