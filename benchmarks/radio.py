"""CFOs, a train, phase noise and interference: the tables of docs/radio.md and limits.md."""

from argparse import Namespace

import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

import ddlayers as dd
from ddlayers.grid.frame import Frame
from ddlayers.grid.layout import demodulator_ramp, to_centred, to_fft_order
from ddlayers.sim.cell import Cell, Slots
from ddlayers.sim.channels import Fading

from .counting import batches
from .pusch import EqualSteps, needed_snr
from .report import frames, header, row, run

#: Slots in which the train covers the 20 m around a mast.
PASSAGE_SLOTS = 135


def offsets(options: Namespace) -> None:
    """The tracker's BER on the paper's frame, at 360 km/h and 20 dB"""
    header("CFO, Hz", "given the Doppler", "blind")
    # One link's receivers serve every offset, and so compile only once.
    link, names = dd.Link("tracking"), ("tracking", "tracking_blind")
    for offset in (0, 300, 1000, 2500, -6750):
        drawn = batches(dd.Link("fd", frequency_offset=offset), 20, options)
        rates = [[np.mean(link.receive(f, name) != f.bits) for name in names] for f in drawn]
        row(offset, *(f"{rate:.1e}" for rate in np.mean(rates, 0)))


@frames(8)
def train(options: Namespace) -> None:
    """A stream of 16-QAM past a mast in the tunnel, with two antennas"""
    header("Masts", "SNR, dB", "BER", "In the worst slot", "Symbols lost", "First CFO, Hz", "Last")
    rg = dd.SRSResourceGrid(PASSAGE_SLOTS, fft_size=256, cyclic_prefix_length=18)
    detector = dd.TrackingDetector(rg, -6, 8, None, 4, return_details=True)
    for masts, snr_db in ((1, 8), (1, 14), (2, 20)):
        sionna.phy.config.seed, no = options.seed, 10 ** (-snr_db / 10)
        model = dd.HighSpeedTrain(
            1740, 500 / 3.6, start_position=140, num_masts=masts, num_rx_ant=2
        )
        bits = BinarySource()([options.frames, 1, 1, 4 * rg.num_data_symbols])
        sent = OFDMModulator(18)(dd.SRSResourceGridMapper(rg)(Mapper("qam", 4)(bits)))
        y = OFDMDemodulator(256, -6, 18)(dd.DoublySelectiveChannel(model, rg, -6, 8)(sent, no))
        (_, first), state = detector.start(y[..., :28, :])
        slots, later = [], np.reshape(bits, [len(y), -1])[:, 20 * 1024 :]
        for start in range(28, rg.num_ofdm_symbols, 14):
            outputs, state = detector.step(y[..., start : start + 14, :], None, state)
            slots.append(outputs)
        llr = np.stack([llr[:, 0, 0] for llr, _ in slots], 1)
        rates = np.mean((llr > 0) != later.reshape(llr.shape), -1)
        lost = np.mean([details["lost"] for _, details in slots])
        ends = (f"{np.mean(d['user_frequency_offset']):.0f}" for d in (first, slots[-1][1]))
        row(masts, snr_db, f"{rates.mean():.1e}", f"{rates.max():.1e}", f"{lost:.1%}", *ends)


class _PhaseNoise(EqualSteps):
    """``linewidth`` is in Hz."""

    linewidth = 0.0

    def transmit(self, batch_size: int, snr_db: float) -> Slots:
        slots, frame = super().transmit(batch_size, snr_db), Frame(self.rg)
        steps = sionna.phy.config.np_rng.normal(size=(batch_size, 1, 1, frame.num_samples))
        phases = np.cumsum(steps * np.sqrt(2 * np.pi * self.linewidth / frame.sample_rate), -1)
        phases = phases[..., frame.starts[:, None] + np.arange(frame.fft_size)]
        ramp = demodulator_ramp(frame.fft_size, self.l_min)
        turned = np.fft.fft(np.fft.ifft(to_fft_order(slots.y, ramp)) * np.exp(1j * phases))
        return slots._replace(y=to_centred(tf.constant(turned, tf.complex64), ramp))


def impairments(options: Namespace) -> None:
    """The SNR for 10% BLER at 30 km/h, on 12 PRBs with four DMRS symbols"""
    names = ("pusch", "sionna_default", "sionna_best")
    header("Impairment", "PUSCHReceiver", "Sionna's default", "Sionna's best")
    cell, fading = (
        Cell(14, 1, 12, dmrs_additional_position=3),
        Fading("TDL-C", 300e-9, 4.9e9, 30, 2),
    )
    link = _PhaseNoise("pusch", cell, fading)
    for label, link.linewidth, start in (("none", 0, 7), ("phase noise, 100 Hz", 100, 9)):
        needed = [needed_snr(link, name, start, 1.5, options) for name in names]
        row(
            label, *(f"{snr:.1f}" if np.isfinite(snr) else f"not by {start + 12}" for snr in needed)
        )


if __name__ == "__main__":
    run(__doc__, [offsets, train, impairments], frames=64)
