"""The error rates in docs/results.md. Lost frames count like any other."""

from argparse import Namespace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import expit
from sionna.phy.nr import CarrierConfig
from sionna.phy.ofdm import ResourceGrid

from ddlayers import Link, SRSConfig, SRSResourceGrid

from .counting import batches, block_error_rates
from .report import frames, header, row, run

SINC: dict[str, Any] = {"whole_sample_delays": False}


def _compare(
    label: list[Any], link: Link, snr: float, names: list[str], options: Namespace, batch: int = 32
) -> None:
    """One row: the BER of perfect CSI, then each receiver's over it."""
    rates = block_error_rates(link, snr, ["perfect_csi", *names], options, batch)
    reference = rates[0].mean()
    row(*label, snr, f"{reference:.2e}", *(f"{r.mean() / reference:.2f}" for r in rates[1:]))


def tracker(options: Namespace) -> None:
    """The tracker on the paper's frame"""
    header("km/h", "QAM", "SNR, dB", "BER, perfect CSI", "Ratio", "Ratio, blind")
    cases = [(3, 2, [20]), (360, 2, [10, 20, 30]), (500, 2, [20]), (500, 4, [30]), (1000, 2, [20])]
    for speed, bits, snrs in cases:
        link = Link("tracking", speed, num_bits_per_symbol=bits)
        for snr in snrs:
            _compare([speed, 2**bits], link, snr, ["tracking", "tracking_blind"], options)


def sequential(options: Namespace) -> None:
    """Algorithm 1 on the paper's frame, at 360 km/h"""
    header("SNR, dB", "BER, perfect CSI", "Ratio")
    link = Link("sequential")
    for snr in (20, 30):
        _compare([], link, snr, ["sequential"], options)


@frames(32)
def long_run(options: Namespace) -> None:
    """100 slots without pilots, at 500 km/h and 20 dB"""
    header("BER, all slots", "Last ten slots", "Last ten of the worst frame")
    link = Link("tracking", 500, rg=SRSResourceGrid(num_slots=102))
    (rates,) = block_error_rates(link, 20, ["tracking"], options, batch=8)
    last = rates[:, -140:].mean(1)
    row(*(f"{ber:.1e}" for ber in (rates.mean(), last.mean(), last.max())))


@frames(64)
def profiles(options: Namespace) -> None:
    """Other profiles, with sinc taps, at 500 km/h"""
    header("Channel", "Antennas", "SNR, dB", "BER, perfect CSI", "Ratio")
    rg = SRSResourceGrid(cyclic_prefix_length=112)
    cases = [(f"{kind}-{profile}", 1) for kind in ("TDL", "CDL") for profile in "ABCDE"]
    for channel, antennas in [*cases, ("TDL-A", 4), ("CDL-B", 2), ("CDL-D", 4)]:
        # With a line of sight or diversity, 20 dB leaves too few errors to count.
        snr = (12 if channel[-1] in "DE" else 20) - {1: 0, 2: 8, 4: 10}[antennas]
        link = Link("tracking", 500, rg=rg, channel=channel, num_rx_ant=antennas, **SINC)
        _compare([channel, antennas], link, snr, ["tracking"], options)


def _carrier(blocks: int, c_srs: int, spacing: int = 15) -> SRSResourceGrid:
    carrier = CarrierConfig(n_size_grid=blocks, subcarrier_spacing=spacing)
    return SRSResourceGrid.from_carrier(carrier, srs=SRSConfig(c_srs=c_srs))


def carriers(options: Namespace) -> None:
    """NR carriers and a Kronecker grid: TDL-C with sinc taps, at 360 km/h"""
    header("grid", "antennas", "receiver", "SNR, dB", "perfect CSI", "ratio")
    kronecker = ResourceGrid(14, 256, 15e3, 1, 1, 24, (9, 10), True, "kronecker", [2, 11])
    grids = {"52 RB": _carrier(52, 14), "79 RB": _carrier(79, 20), "Kronecker": kronecker}
    for name, rg in grids.items():
        link = Link(rg=rg, **SINC)
        _compare([name, 1, "tracking"], link, 20, ["tracking"], options)
        _compare([name, 1, "sequential"], link, 30, ["sequential"], options)
    link = Link(rg=grids["52 RB"], num_rx_ant=2, **SINC)
    _compare(["52 RB", 2, "tracking"], link, 12, ["tracking"], options)


def wide_link(receiver: str = "tracking") -> Link:
    """100 MHz. At 100 ns the delays fit the prefix, as 300 ns do at 15 kHz."""
    return Link(receiver, rg=_carrier(273, 63, 30), num_rx_ant=4, delay_spread=100e-9, **SINC)


@frames(16)
def wide_carrier(options: Namespace) -> None:
    """273 PRBs at 30 kHz, four antennas, 360 km/h"""
    header("SNR, dB", "perfect CSI", "tracking")
    _compare([], wide_link(), 5, ["tracking"], options, batch=4)


@frames(64)
def coded(options: Namespace) -> None:
    """Rate-1/2 16-QAM at 500 km/h, one codeword a symbol: BLER"""
    names = ["perfect_csi", "tracking", "tracking_decoded"]
    header("SNR, dB", *names)
    link = Link("tracking", 500, num_bits_per_symbol=4, code_rate=0.5)
    for snr in (10, 12, 14, 16, 20, 50):
        row(
            snr, *(f"{np.mean(r > 0):.4f}" for r in block_error_rates(link, snr, names, options, 8))
        )


def narrow_band(options: Namespace) -> None:
    """The coded tutorial's link: BLER"""
    snrs, crossings = (12, 14, 16, 18), []
    header("Receiver", *(f"BLER at {s} dB" for s in snrs), "SNR for 10%, dB", "Above perfect CSI")
    carrier = CarrierConfig(n_size_grid=24)
    rg = SRSResourceGrid.from_carrier(carrier, num_slots=8, srs=SRSConfig(c_srs=6))
    settings = {"rg": rg, "num_bits_per_symbol": 4, "code_rate": 0.5, **SINC}
    for label, name, extra in [
        ("perfect CSI", "perfect_csi", {"num_iterations": 20}),
        ("tracker", "tracking", {}),
        ("tracker, `causal=False`", "tracking", {"causal": False}),
        ("tracker, with `encoder`", "tracking_decoded", {}),
    ]:
        link = Link(name, 500, receiver_options=extra, **settings)
        rates = [np.mean(block_error_rates(link, snr, [name], options)[0] > 0) for snr in snrs]
        crossings.append(np.interp(-np.log(0.1), -np.log(rates), snrs, np.nan, np.nan))
        needed = (f"{crossings[-1]:.1f}", f"{crossings[-1] - crossings[0]:.1f}")
        row(label, *(f"{rate:.3f}" for rate in rates), *needed)


def calibration(options: Namespace) -> None:
    """The tracker's error rate over the one that its LLRs predict, at 500 km/h"""
    edges = [0, 1, 2, 4, 6, 8]
    header("QAM", "SNR, dB", *(f"LLR {a} to {b}" for a, b in pairwise(edges)), "All bits")
    for bits, snrs in [(2, [10, 20]), (4, [20, 30, 50])]:
        link = Link("tracking", 500, num_bits_per_symbol=bits)
        for snr in snrs:
            counted, predicted = np.zeros((2, len(edges)))
            for sent in batches(link, snr, options):
                llr = link.llr(sent).numpy().ravel()
                bins = np.digitize(abs(llr), edges) - 1
                counted += np.bincount(bins, (llr > 0) != sent.bits.numpy().ravel(), len(edges))
                predicted += np.bincount(bins, expit(-abs(llr)), len(edges))
            ratios = [*(counted / predicted)[:-1], counted.sum() / predicted.sum()]
            row(2**bits, snr, *(f"{ratio:.2f}" for ratio in ratios))


@frames(64)
def limits(options: Namespace) -> None:
    """Where the tracker stops working"""
    header("Case", "SNR, dB", "BER, perfect CSI", "Ratio")
    half_doppler = {"max_doppler": Link("fd", 250).max_doppler}
    cases: list[tuple[str, dict[str, Any], list[int]]] = [
        ("360 km/h", {}, [0, 5]),
        ("1000 km/h, 16-QAM", {"speed_kmh": 1000, "num_bits_per_symbol": 4}, [20, 30]),
        ("1300 km/h", {"speed_kmh": 1300}, [20, 30]),
        ("1300 km/h, blind", {"speed_kmh": 1300, "receiver_options": {"max_doppler": None}}, [30]),
        (
            "500 km/h, given the Doppler of 250",
            {"speed_kmh": 500, "receiver_options": half_doppler},
            [20],
        ),
    ]
    for name, settings, snrs in cases:
        link = Link("tracking", **settings)
        for snr in snrs:
            _compare([name], link, snr, ["tracking"], options)


if __name__ == "__main__":
    sections = [tracker, sequential, long_run, profiles, carriers, wide_carrier]
    run(__doc__, [*sections, coded, narrow_band, calibration, limits], frames=128)
