"""The measurements behind the result figures of arXiv:2601.19784, as rows of tables."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from ..grid.frame import Frame
from ..kernels.bases import blocks_to_legendre, legendre_basis
from ..layers.dd_ls_channel_estimator import DDLSChannelEstimator
from ..layers.fd_ls_channel_estimator import FDLSChannelEstimator
from ..layers.sequential_detector import SequentialDetector
from ..layers.tracking_detector import TrackingDetector
from ..nr.srs_grid import SRSResourceGrid
from ..sim.link import Frames, Link
from ..sim.seeding import seeded
from ..sweeps.chunks import PRECISION
from ..sweeps.intervals import TAIL, rate_interval

Rows = list[dict[str, Any]]

BATCH = 8
NMSE_SPEED, NMSE_SNRS = 500, (0, 5, 10, 15, 20, 25, 30, 40)
NMSE_SNR, NMSE_SPEEDS = 20, (0, 100, 150, 200, 250, 300, 400, 500, 600, 800, 1000)
BER_SPEED, BER_SNRS, MSE_SNR = 360, (0, 10, 15, 20, 25, 30, 40), 30
#: Instants in a symbol at which a channel is compared with the true one.
NMSE_INSTANTS, MSE_INSTANTS = 64, 16
SYMBOLS_PER_SLOT = 14


def instants(fft_size: int, count: int) -> np.ndarray:
    """The centres of ``count`` equal parts of a symbol, in samples from its first."""
    return (np.arange(count) + 0.5) * fft_size / count - 0.5


def taps_at(h: Any, fft_size: int, count: int) -> np.ndarray:
    """One antenna's block taps as ``[batch, symbol, instant, tap]``.

    These are values of ``blocks_to_time_channel``, whose full output is too large for a batch.
    """
    taps = np.asarray(h)[:, 0, 0, 0, 0]
    num_blocks = taps.shape[-2]
    shapes = legendre_basis(fft_size, num_blocks, instants(fft_size, count))
    return (shapes.T @ blocks_to_legendre(fft_size, num_blocks)).astype(taps.dtype) @ taps


def blocks_joined_linearly(h: Any, fft_size: int, count: int) -> np.ndarray:
    """As :func:`taps_at`, with straight lines between blocks, which amplify the noise less."""
    taps = np.asarray(h)[:, 0, 0, 0, 0]
    num_blocks = taps.shape[-2]
    lines = make_interp_spline(instants(fft_size, num_blocks), np.eye(num_blocks), k=1)
    return lines(instants(fft_size, count)).astype(taps.dtype) @ taps


def symbols_joined_linearly(h: Any, frame: Frame, count: int) -> np.ndarray:
    """One response a pilot symbol, as straight lines from centre to centre within each burst.

    The lines go on past a burst's first and last centre, as in a symbol's outer blocks.
    """
    taps, pilots = np.asarray(h)[:, 0, 0, 0, 0, :, 0], frame.pilot_symbols
    offsets = instants(frame.fft_size, count) - (frame.fft_size - 1) / 2
    lines = []
    for index, symbol in enumerate(pilots):
        before = index - 1 if symbol - 1 in pilots else index + 1
        after = index + 1 if symbol + 1 in pilots else index - 1
        other = np.where(offsets < 0, before, after)
        share = (offsets / (frame.starts[pilots[other]] - frame.starts[symbol]))[:, None]
        lines.append((1 - share) * taps[:, index, None] + share * taps[:, other])
    return np.stack(lines, 1)


def _energy(taps: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(taps) ** 2, -1, float)


def _ratio_with_interval(error: np.ndarray, power: np.ndarray) -> dict[str, float]:
    """The ratio of the sums over frames, with a 95% interval by the delta method on its log."""
    ratio, count, factor = float(error.sum() / power.sum()), len(error), np.inf
    if count > 1 and ratio:
        deviation = np.std(error / error.mean() - power / power.mean(), ddof=1) / count**0.5
        factor = float(np.exp(special.stdtrit(count - 1, 1 - TAIL) * deviation))
    return {"nmse": ratio, "nmse_low": ratio / factor, "nmse_high": ratio * factor}


class Experiments:
    """``frames`` frames at each point; ``advance`` is told of each batch."""

    #: Those of :meth:`estimation` and :meth:`detection`. The two NMSE figures share one.
    num_points = len(NMSE_SNRS) + len(NMSE_SPEEDS) - 1 + len(BER_SNRS)

    def __init__(self, frames: int, seed: int, advance: Callable[[int], Any]) -> None:
        self._frames, self._seed, self._advance = frames, seed, advance

    def _batches(self, link: Link, snr_db: float) -> Iterator[tuple[Frames, int]]:
        """Full batches, each with how many of its frames count."""
        for number, first in enumerate(range(0, self._frames, BATCH)):
            # The same draws at every point, so that a curve's shape shows no scatter between them.
            with seeded(self._seed, "paper", number):
                batch = link.transmit(BATCH, snr_db)
            count = min(BATCH, self._frames - first)
            yield batch, count
            self._advance(count)

    def estimation(self) -> dict[str, Rows]:
        """The NMSE within the SRS symbols of two slots, against SNR and against speed."""
        rg = SRSResourceGrid(num_slots=2, precision=PRECISION)
        links = {v: Link("fd", v, rg=rg, precision=PRECISION) for v in NMSE_SPEEDS}
        frame, lags = Frame(rg), (rg, links[NMSE_SPEED].l_min, links[NMSE_SPEED].l_max)
        delay_doppler = DDLSChannelEstimator(*lags, precision=PRECISION)
        frequency = FDLSChannelEstimator(*lags, precision=PRECISION)
        # One tracker that estimates the Doppler serves all speeds; each given one needs a compile.
        tracker = TrackingDetector(*lags, None, 2, return_details=True, precision=PRECISION)
        sampling = (frame.fft_size, NMSE_INSTANTS)

        def on_pilots(h: Any) -> np.ndarray:
            return taps_at(np.asarray(h)[..., frame.pilot_symbols, :, :], *sampling)

        def measure(speed: int, snr: int) -> Rows:
            errors, power = defaultdict(list), []
            for batch, count in self._batches(links[speed], snr):
                true, responses = on_pilots(batch.h), frequency(batch.y, batch.no)[0]
                blocks = delay_doppler(batch.y, batch.no)[0]
                estimates = {
                    "fd_held": taps_at(responses, *sampling),
                    "fd_linear": symbols_joined_linearly(responses, frame, NMSE_INSTANTS),
                    "dd_cubic": taps_at(blocks, *sampling),
                    "dd_linear": blocks_joined_linearly(blocks, *sampling),
                    "tracking": on_pilots(tracker(batch.y, batch.no)[1]["h"]),
                }
                power.extend(_energy(true).mean((1, 2))[:count])
                for name, estimate in estimates.items():
                    errors[name].extend(_energy(estimate - true).mean((1, 2))[:count])
            point = {"speed_kmh": speed, "snr_db": snr, "frames": len(power)}
            return [
                {"estimator": name, **point, **_ratio_with_interval(np.array(e), np.array(power))}
                for name, e in errors.items()
            ]

        figures = {
            "nmse_vs_snr": [(NMSE_SPEED, snr) for snr in NMSE_SNRS],
            "nmse_vs_speed": [(speed, NMSE_SNR) for speed in NMSE_SPEEDS],
        }
        points = dict.fromkeys(point for listed in figures.values() for point in listed)
        rows = {point: measure(*point) for point in points}
        return {name: [r for p in listed for r in rows[p]] for name, listed in figures.items()}

    def detection(self) -> dict[str, Rows]:
        """The BER of each symbol and slot of four slots, and the channel's MSE against time."""
        link = Link("fd", BER_SPEED, precision=PRECISION)
        frame = Frame(link.rg)
        common = (link.rg, link.l_min, link.l_max, link.max_doppler, link.num_bits_per_symbol)
        options: dict[str, Any] = {"return_details": True, "precision": PRECISION}
        detectors = {
            "bem": SequentialDetector(*common, data_aided=False, **options),
            "sequential": SequentialDetector(*common, **options),
            "tracking": TrackingDetector(*common, **options),
        }
        tables: dict[str, Rows] = defaultdict(list)
        squared_errors: dict[str, list[np.ndarray]] = defaultdict(list)
        for snr in BER_SNRS:
            bit_errors = defaultdict(list)
            for batch, count in self._batches(link, snr):
                sent = np.asarray(batch.bits) > 0
                for name in ("fd", *detectors, "perfect_csi"):
                    if name in detectors:
                        llr, details = detectors[name](batch.y, batch.no)
                    else:
                        llr = link.llr(batch, name)
                    wrong = (np.reshape(llr, sent.shape) > 0) != sent
                    bit_errors[name].extend(wrong.sum(-1)[:count])
                    if name in detectors and snr == MSE_SNR:
                        error = taps_at(details["h"] - batch.h, frame.fft_size, MSE_INSTANTS)
                        squared_errors[name].extend(_energy(error)[:count])
            for name, errors in bit_errors.items():
                point = {"receiver": name, "speed_kmh": BER_SPEED, "snr_db": snr}
                for unit, size in (("symbol", 1), ("slot", SYMBOLS_PER_SLOT)):
                    # The paper counts symbols and slots from 1.
                    numbers = frame.data_symbols // size + 1
                    tables[f"ber_by_{unit}"] += [
                        {**point, unit: n, **_ber(np.array(errors)[:, numbers == n], sent.shape[2])}
                        for n in np.unique(numbers).tolist()
                    ]
        for name, per_frame in squared_errors.items():
            tables["mse_vs_time"] += _mse_rows(name, np.array(per_frame), frame)
        return dict(tables)


def _ber(errors: np.ndarray, bits_per_symbol: int) -> dict[str, Any]:
    """``errors`` is ``[frame, symbol]``."""
    bits, wrong = errors.size * bits_per_symbol, int(errors.sum())
    low, high = rate_interval(errors.sum(1), bits // len(errors))
    counts = {"frames": len(errors), "bits": bits, "bit_errors": wrong}
    return {**counts, "ber": wrong / bits, "ber_low": low, "ber_high": high}


def _mse_rows(receiver: str, squared_errors: np.ndarray, frame: Frame) -> Rows:
    """``squared_errors`` is ``[frame, symbol, instant]``."""
    samples = frame.starts[:, None] + instants(frame.fft_size, MSE_INSTANTS)
    times = samples * frame.num_symbols / frame.num_samples
    point = {"receiver": receiver, "speed_kmh": BER_SPEED, "snr_db": MSE_SNR}
    return [
        {
            **point,
            "frames": len(squared_errors),
            "symbol": symbol + 1,
            "srs": int(symbol in frame.pilot_symbols),
            "time_symbols": float(times[symbol, instant]),
            "mse": float(mse),
        }
        for (symbol, instant), mse in np.ndenumerate(squared_errors.mean(0))
    ]
