"""The speed and memory figures in docs/speed.md. Run nothing else meanwhile."""

import os
import platform
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import sionna.phy
import tensorflow as tf
from matplotlib.figure import Figure
from sionna.phy.channel import TimeChannel
from sionna.phy.utils import complex_normal

import ddlayers
from ddlayers import Link, SRSResourceGrid

from .accuracy import wide_link
from .counting import batches
from .report import header, row, run
from .timing import MODES, device, fastest, fft_time, once, peak_memory, process_memory, warm

DETECTORS = (ddlayers.SequentialDetector, ddlayers.TrackingDetector)
BATCH, SNR_DB = 32, 20


def _detector(layer: Any, link: Link, **options: Any) -> Callable[..., Any]:
    detector = layer(link.rg, link.l_min, link.l_max, link.max_doppler, 2, **options)
    return lambda y, no: detector(y, no)


def _dense_solve(h: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    gram = tf.matmul(h, h, adjoint_a=True) + 0.01 * tf.eye(h.shape[-1], dtype=h.dtype)
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(gram), tf.matmul(h, y, adjoint_a=True))


def _dense_time() -> float:
    seconds, mode = fastest(_dense_solve, *(complex_normal([2, 1024, n]) for n in (1024, 1)))
    print(f"\nOne dense 1024 x 1024 MMSE solve: {seconds / 2 * 1e3:.1f} ms ({mode})")
    return seconds / 2


def detectors(_: Namespace) -> None:
    """Detectors under XLA, for each data symbol"""
    link = Link("ls_lmmse")
    frames = link.transmit(BATCH, SNR_DB)
    symbols = BATCH * frames.bits.shape[1]
    dense = _dense_time()
    one_tap, mode = fastest(link.llr, frames)
    print(f"Sionna's LS + LMMSE: {one_tap / symbols * 1e3:.3f} ms ({mode})")
    columns = ("times faster than dense", "over Sionna's", "over its FFTs", "eager over XLA")
    header("detector", "ms", *columns, "first call, s")
    for layer in DETECTORS:
        eager, inputs = _detector(layer, link), (frames.y, frames.no)
        compiled = MODES["XLA"](eager)
        first, seconds = once(compiled, *inputs), warm(compiled, *inputs, repeats=15)
        ratios = (
            seconds / one_tap,
            seconds / fft_time(eager, *inputs),
            warm(eager, *inputs) / seconds,
        )
        speed = (f"{seconds / symbols * 1e3:.3f}", f"{dense * symbols / seconds:.0f}")
        row(layer.__name__, *speed, *(f"{r:.1f}" for r in ratios), f"{first:.0f}")


def channel(_: Namespace) -> None:
    """TDL-C with lags -6 to 46, for each frame"""
    link = Link("fd", rg=SRSResourceGrid(cyclic_prefix_length=72), whole_sample_delays=False)
    rg, model = link.rg, link.channel.channel_model
    ours = ddlayers.DoublySelectiveChannel(model, rg, -6, 46)
    theirs = TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=-6, l_max=46)
    header("channel", "mode", "batch", "ms", "MB")
    costs: dict[str, list[tuple[float, float]]] = {}
    for block, modes, batch in ((ours, ["XLA"], 16), (theirs, list(MODES), 2)):
        x, name = complex_normal([batch, 1, 1, rg.num_time_samples]), type(block).__name__
        for mode in modes:
            function = MODES[mode](lambda x, block=block: block(x, 0.01))
            seconds, size = warm(function, x, repeats=3) / batch, peak_memory(function, x) / batch
            row(name, mode, batch, f"{seconds * 1e3:.1f}", f"{size / 1e6:.0f}")
            costs.setdefault(name, []).append((seconds, size))
    (own_seconds, own_size), (seconds, size) = (min(cost) for cost in costs.values())
    print(f"\n{seconds / own_seconds:.0f} times faster, in 1/{size / own_size:.0f} of the memory")


def _paper_link() -> None:
    link = Link("tracking")
    frames = link.transmit(64, SNR_DB)
    for receiver in ("sequential", "tracking"):
        link.receive(frames, receiver)


def _wide_link() -> None:
    wide_link()(4, 5.0)


def memory(_: Namespace) -> None:
    """Peak memory of a whole process"""
    header("link", "GB")
    row("paper's frame, batch 64, both detectors", f"{process_memory(_paper_link) / 1e9:.1f}")
    row("273 resource blocks, four antennas, batch 4", f"{process_memory(_wide_link) / 1e9:.1f}")


def scaling(_: Namespace) -> None:
    """Growth from the paper's frame at batch 8"""
    wide = SRSResourceGrid(fft_size=4096, cyclic_prefix_length=159)
    cases: dict[str, tuple[int, dict[str, Any]]] = {
        "usual": (8, {}),
        "batch x 10": (80, {}),
        "antennas x 10": (8, {"num_rx_ant": 10}),
        "slots x 10": (8, {"rg": SRSResourceGrid(num_slots=40)}),
        "FFT x 4, same taps": (8, {"rg": wide, "delay_spread": 75e-9}),
        "FFT x 4, taps x 4": (8, {"rg": wide}),
    }
    header("detector", "size", "time", "memory", "compile, s")
    for layer in DETECTORS:
        costs = []
        for name, (batch, settings) in cases.items():
            link = Link("fd", **settings)
            frames = link.transmit(batch, SNR_DB)
            compiled, inputs = MODES["XLA"](_detector(layer, link)), (frames.y, frames.no)
            first, seconds = once(compiled, *inputs), warm(compiled, *inputs, repeats=3)
            costs.append(np.array([seconds, peak_memory(compiled, *inputs)]))
            growth = (f"x {ratio:.1f}" for ratio in costs[-1] / costs[0])
            row(layer.__name__, name, *growth, f"{first - seconds:.0f}")


def iterations(options: Namespace) -> None:
    """The tracker's BER against its cost"""
    dense = _dense_time()
    link = Link("perfect_csi")
    cases = {snr: list(batches(link, snr, options, BATCH)) for snr in (10, 20, 30)}

    def errors(llr: Callable[..., Any], snr: int) -> int:
        return sum(np.sum((np.ravel(llr(f)) > 0) != np.ravel(f.bits)) for f in cases[snr])

    references = {snr: errors(link.llr, snr) for snr in cases}
    header("num_iterations", "times faster than dense", *(f"BER ratio, {s} dB" for s in cases))
    counts, costs, ratios = (1, 2, 3, 4, 6, 8), [], []
    for count in counts:
        detect = MODES["XLA"](_detector(ddlayers.TrackingDetector, link, num_iterations=count))
        frames = cases[SNR_DB][0]
        costs.append(warm(detect, frames.y, frames.no) / (BATCH * frames.bits.shape[1] * dense))
        counted = [errors(lambda f, detect=detect: detect(f.y, f.no), snr) for snr in cases]
        ratios.append(np.divide(counted, list(references.values())))
        row(count, f"{1 / costs[-1]:.0f}", *(f"{ratio:.2f}" for ratio in ratios[-1]))

    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    percent = 100 * np.array(costs)
    ax.semilogy(percent, ratios, "o-", label=[f"{snr} dB" for snr in cases])
    ax.axhline(1, color="black", linestyle=":")
    ax.secondary_xaxis("top", xlabel="num_iterations").set_xticks(percent, map(str, counts))
    ax.set(xlabel="Time for each symbol, % of one dense solve", ylabel="BER over perfect-CSI LMMSE")
    ax.grid(which="both", alpha=0.3)
    ax.legend(title="360 km/h")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "iterations.png", dpi=130)


def main() -> None:
    """Name the device, then run the sections."""
    gpus = tf.config.list_physical_devices("GPU")
    name = tf.config.experimental.get_device_details(gpus[0])["device_name"] if gpus else None
    cpu = f"{platform.processor() or platform.machine()}, {os.cpu_count()} cores"
    print(f"Device {device()} ({name or cpu}); TensorFlow {tf.__version__}; single precision")
    sionna.phy.config.seed = 0
    run(__doc__, [detectors, channel, memory, scaling, iterations], frames=64)
