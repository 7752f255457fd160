"""The error of DDLMMSEChannelEstimator, beside that of Sionna's genie-aided LMMSE interpolation."""

from argparse import Namespace
from typing import Any

import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy import nr, ofdm
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

import ddlayers

from .report import header, row, run

CARRIER, SPEED, DELAY_SPREAD, BATCH = 4.9e9, 120 / 3.6, 300e-9, 32
#: Batches from which the covariances of a CDL are measured.
COVARIANCE_BATCHES = 8


def _tdl(profile: str, rg: ofdm.ResourceGrid) -> tuple[Any, Any, Any]:
    model = TDL(profile, DELAY_SPREAD, CARRIER, min_speed=SPEED, num_rx_ant=4)
    time = ofdm.tdl_time_cov_mat(profile, SPEED, CARRIER, rg.ofdm_symbol_duration, 14)
    frequency = ofdm.tdl_freq_cov_mat(profile, rg.subcarrier_spacing, rg.fft_size, DELAY_SPREAD)
    return GenerateOFDMChannel(model, rg), time, frequency


def _cdl(profile: str, rg: ofdm.ResourceGrid) -> tuple[Any, Any, Any]:
    user = AntennaArray(1, 1, "single", "V", "omni", CARRIER)
    station = AntennaArray(1, 2, "dual", "cross", "38.901", CARRIER)
    model = CDL(profile, DELAY_SPREAD, CARRIER, user, station, "uplink", min_speed=SPEED)
    generate = GenerateOFDMChannel(model, rg)
    h = np.concatenate([generate(BATCH) for _ in range(COVARIANCE_BATCHES)])
    gain = float(np.sqrt(np.mean(abs(h) ** 2)))
    rows = (x.reshape(-1, x.shape[-1]).astype(complex) / gain for x in (h.swapaxes(-1, -2), h))
    time, frequency = (tf.constant(x.T @ x.conj() / len(x), tf.complex64) for x in rows)
    return lambda batch_size: generate(batch_size) / gain, time, frequency


def nmse(options: Namespace) -> None:
    """The channel estimate's NMSE"""
    config = nr.PUSCHConfig()
    config.carrier.n_size_grid, config.dmrs.additional_position = 12, 2
    transmitter = nr.PUSCHTransmitter(config)
    rg = transmitter.resource_grid
    ours = ddlayers.DDLMMSEChannelEstimator(rg)
    header("Channel", "SNR, dB", "Sionna's NMSE, dB", "Ours, dB above it", "Our error over err_var")
    for name, make in (("TDL-A", _tdl), ("TDL-C", _tdl), ("CDL-B", _cdl)):
        sionna.phy.config.seed = options.seed
        generate, time, frequency = make(name[-1], rg)
        # Frequency first is Sionna's better order here, by up to 5 dB.
        interpolator = ofdm.LMMSEInterpolator(rg.pilot_pattern, time, frequency, order="f-t")
        theirs = ofdm.LSChannelEstimator(rg, interpolator=interpolator)
        channels = [generate(BATCH) for _ in range(-(-options.frames // BATCH))]
        for snr_db in (0, 10, 20):
            no, sums = tf.constant(10 ** (-snr_db / 10), tf.float32), np.zeros(4)
            for h in channels:
                y = ApplyOFDMChannel()(transmitter(BATCH)[0], h, no)
                h_hat, err_var = ours(y)
                errors = (abs(x) ** 2 for x in (h, theirs(y, no)[0] - h, h_hat - h))
                sums += [np.mean(x) for x in (*errors, err_var)]
            power, peer, error, predicted = sums
            levels = (f"{10 * np.log10(x):.1f}" for x in (peer / power, error / peer))
            row(name, snr_db, *levels, f"{error / predicted:.1f}")


if __name__ == "__main__":
    run(__doc__, [nmse], frames=128)
