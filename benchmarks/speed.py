"""The speed and memory figures in docs/speed.md. Run nothing else meanwhile."""

import functools
import os
import platform
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import sionna.phy
import tensorflow as tf
from matplotlib.figure import Figure
from sionna.phy import nr
from sionna.phy.channel import TimeChannel
from sionna.phy.utils import complex_normal

import ddlayers
from ddlayers import Link, PUSCHReceiver, SRSResourceGrid
from ddlayers.layers.base.shared import shared_receiver
from ddlayers.sim.pusch_link import PUSCHLink

from .counting import batches
from .pusch import TWO_USERS
from .report import frames, header, row, run, save_figure
from .size import DETECTORS, detector, memory, pusch_link, pusch_scaling, scaling
from .timing import MODES, counts, device, fastest, in_turns, once, peak_memory, warm

BATCH, SNR_DB = 32, 20
DENSE_BATCH, SLOTS = 2, 16
#: Each link, with the SNR for about 10% BLER, and one at which nearly all blocks pass.
PUSCH_CASES = (({}, (6.5, 10)), (TWO_USERS, (2.6, 7)))
#: Each channel's rows of a panel of 4 and of 32 antennas, and such SNRs for both.
ARRAYS = {
    "CDL-C, a panel": ((1, 4), [(1, -8.3), (5, -4.3)]),
    "TDL-C, independent antennas": ((None, None), [(2, -6), (6, -2)]),
}


def _dense_solve(h: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    gram = tf.matmul(h, h, adjoint_a=True) + 0.01 * tf.eye(h.shape[-1], dtype=h.dtype)
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(gram), tf.matmul(h, y, adjoint_a=True))


def _dense_call() -> Callable[[], tf.Tensor]:
    """In its fastest mode."""
    system = [complex_normal([DENSE_BATCH, 1024, n]) for n in (1024, 1)]
    seconds, mode = fastest(_dense_solve, *system)
    print(f"\nOne dense 1024 x 1024 MMSE solve: {seconds / DENSE_BATCH * 1e3:.1f} ms ({mode})")
    return functools.partial(MODES[mode](_dense_solve), *system)


def _sionnas_default(link: PUSCHLink, mode: str) -> Callable[..., tf.Tensor]:
    # Sionna's CRC blocks cannot be shared between two graphs.
    return MODES[mode](nr.PUSCHReceiver(link.cell.transmitter()))


def _ours(link: PUSCHLink, **options: Any) -> PUSCHReceiver:
    return PUSCHReceiver(link.cell.transmitter(), l_min=link.l_min, **options)


def _draw(link: PUSCHLink, snr_db: float, options: Namespace) -> list[Any]:
    sionna.phy.config.seed = options.seed
    return [link.transmit(SLOTS, snr_db) for _ in range(-(-options.frames // SLOTS))]


def _bler(receiver: PUSCHReceiver, drawn: list[Any]) -> float:
    return np.mean([np.any(receiver(slots.y, slots.no) != slots.bits, -1) for slots in drawn])


@frames(64)
def pusch(options: Namespace) -> None:
    """PUSCHReceiver and Sionna's default, for 16 slots of 52 resource blocks"""
    ratios = ("Ours over Sionna's, both under XLA", "Ours called eagerly")
    header("Users", "SNR, dB", "Our BLER", "Sionna's time, s", *ratios)
    for changes, snrs_db in PUSCH_CASES:
        link = pusch_link(**changes)
        ours = _ours(link, jit_compile=True)
        receivers = (_sionnas_default(link, "XLA"), MODES["XLA"](ours), ours)
        for snr_db in snrs_db:
            drawn = _draw(link, snr_db, options)
            calls = [functools.partial(f, s.y, s.no) for s in drawn for f in receivers]
            other, *own = np.reshape(in_turns(calls, 3), [-1, len(receivers)]).mean(0)
            cells = (f"{other:.2f}", *(f"{seconds / other:.1f}" for seconds in own))
            row(link.cell.num_users, snr_db, f"{_bler(ours, drawn):.2f}", *cells)


@frames(SLOTS)
def first_call(options: Namespace) -> None:
    """From a new configuration to the bits of 16 slots"""
    header("Users", "SNR, dB", "Both called", "Sionna's, s", "Ours, s", "Ours over Sionna's")
    for changes, (near, high) in PUSCH_CASES:
        link = pusch_link(**changes)
        for mode, snr_db in (("eager", near), ("eager", high), ("XLA", near)):
            # A new receiver would inherit the code that an earlier one compiled.
            shared_receiver.cache_clear()
            slots, transmitter = _draw(link, snr_db, options)[0], link.cell.transmitter()
            theirs, ours = (
                once(_make_and_call, functools.partial(kind, transmitter), mode, slots)
                for kind in (nr.PUSCHReceiver, functools.partial(PUSCHReceiver, l_min=link.l_min))
            )
            called = "eagerly" if mode == "eager" else "under XLA"
            cells = (f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.1f}")
            row(link.cell.num_users, snr_db, called, *cells)


def _make_and_call(make: Callable[[], Any], mode: str, slots: Any) -> None:
    MODES[mode](make())(slots.y, slots.no)


@frames(32)
def array(options: Namespace) -> None:
    """One user on 32 antennas over one on 4, for 24 resource blocks"""
    header("Channel", "SNR on 4 and 32 antennas, dB", "BLER on each", "Time on 32 over that on 4")
    for name, (panels, snr_pairs) in ARRAYS.items():
        channel = {"channel": name.partition(",")[0]}
        links = [
            pusch_link(4, 24, num_rx_ant=count, panel_rows=rows, **channel)
            for count, rows in zip((4, 32), panels, strict=True)
        ]
        receivers = [_ours(link, jit_compile=True) for link in links]
        for snrs_db in snr_pairs:
            seconds, blers = [], []
            for link, receiver, snr_db in zip(links, receivers, snrs_db, strict=True):
                drawn = _draw(link, snr_db, options)
                blers.append(f"{_bler(receiver, drawn):.2f}")
                seconds.append(sum(once(receiver, slots.y, slots.no) for slots in drawn))
            snrs = ", ".join(f"{snr_db:g}" for snr_db in snrs_db)
            row(name, snrs, ", ".join(blers), f"{seconds[1] / seconds[0]:.1f}")


def detectors(_: Namespace) -> None:
    """Detectors, for each data symbol"""
    link = Link("ls_lmmse")
    sent = link.transmit(BATCH, SNR_DB)
    symbols, dense_call = BATCH * sent.bits.shape[1], _dense_call()
    one_tap, mode = fastest(link.llr, sent)
    print(f"Sionna's LS + LMMSE: {one_tap / symbols * 1e3:.3f} ms ({mode})")
    columns = ("Times faster than the dense solve", "Over Sionna's LS + LMMSE", "First call, s")
    header("Detector", "Call", "ms a symbol", *columns)
    for layer in DETECTORS:
        made, modes = detector(layer, link), ("eager", "XLA")
        calls = [functools.partial(MODES[mode](made), sent.y, sent.no) for mode in modes]
        firsts = [once(call) for call in calls]
        *own, dense = in_turns([*calls, dense_call], 10)
        for mode, seconds, first in zip(modes, own, firsts, strict=True):
            gain = dense / DENSE_BATCH * symbols / seconds
            speed = (f"{seconds / symbols * 1e3:.2f}", f"{gain:.0f}", f"{seconds / one_tap:.0f}")
            row(layer.__name__, mode, *speed, f"{first:.0f}")


def steps(_: Namespace) -> None:
    """What a GPU does poorly: passes through loops for each slot, and double precision"""
    header("Receiver", "Passes", "Numbers in double precision, %")

    def add(name: str, receiver: Any, sent: Any, num_slots: int = 1) -> None:
        passes, share = counts(receiver, sent.y, sent.no)
        row(name, round(passes / num_slots), f"{100 * share:.0f}")

    link, paper = pusch_link(), Link("fd")
    add("Sionna's default", _sionnas_default(link, "eager"), link.transmit(1, 30))
    add("PUSCHReceiver, the first CRC holds", _ours(link), link.transmit(1, 30))
    add("PUSCHReceiver, no CRC holds", _ours(link), link.transmit(1, -10))
    for layer in DETECTORS:
        add(layer.__name__, detector(layer, paper), paper.transmit(1, SNR_DB), paper.rg.num_slots)


def channel(_: Namespace) -> None:
    """TDL-C with lags -6 to 46, for each frame"""
    link = Link("fd", rg=SRSResourceGrid(cyclic_prefix_length=72), whole_sample_delays=False)
    rg, model = link.rg, link.channel.channel_model
    ours = ddlayers.DoublySelectiveChannel(model, rg, -6, 46)
    theirs = TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=-6, l_max=46)
    header("Channel", "Call", "Batch", "ms a frame", "MB a frame")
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


@frames(64)
def iterations(options: Namespace) -> None:
    """The tracker's BER against its cost"""
    link, dense_call = Link("perfect_csi"), _dense_call()
    cases = {snr: list(batches(link, snr, options, BATCH)) for snr in (10, 20, 30)}

    def errors(llr: Callable[..., Any], snr: int) -> int:
        return sum(np.sum((np.ravel(llr(f)) > 0) != np.ravel(f.bits)) for f in cases[snr])

    references = {snr: errors(link.llr, snr) for snr in cases}
    header("num_iterations", "times faster than dense", *(f"BER ratio, {s} dB" for s in cases))
    counts, ratios, timed = (1, 2, 3, 4, 6, 8), [], cases[SNR_DB][0]
    trackers = [detector(ddlayers.TrackingDetector, link, num_iterations=n) for n in counts]
    calls = [functools.partial(detect, timed.y, timed.no) for detect in trackers]
    *seconds, dense = in_turns([*calls, dense_call], 10)
    costs = np.divide(seconds, BATCH * timed.bits.shape[1] * dense / DENSE_BATCH)
    for count, detect, cost in zip(counts, trackers, costs, strict=True):
        counted = [errors(lambda f, detect=detect: detect(f.y, f.no), snr) for snr in cases]
        ratios.append(np.divide(counted, list(references.values())))
        row(count, f"{1 / cost:.0f}", *(f"{ratio:.2f}" for ratio in ratios[-1]))

    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    percent = 100 * costs
    ax.semilogy(percent, ratios, "o-", label=[f"{snr} dB" for snr in cases])
    ax.axhline(1, color="black", linestyle=":")
    ax.secondary_xaxis("top", xlabel="num_iterations").set_xticks(percent, map(str, counts))
    ax.set(xlabel="Time for each symbol, % of one dense solve", ylabel="BER over perfect-CSI LMMSE")
    ax.grid(which="both", alpha=0.3)
    ax.legend(title="360 km/h")
    save_figure(figure, "iterations.png", options)


_CONVOLUTION = """
import tensorflow as tf
from benchmarks.timing import warm
x, kernel = tf.random.normal([16, 14, 624, 64]), tf.random.normal([3, 3, 64, 64])
print(warm(tf.function(tf.nn.conv2d, jit_compile=True), x, kernel, 1, "SAME", repeats=10))
"""


def convolution(_: Namespace) -> None:
    """What the XLA flag that ddlayers sets costs a user's compiled 3 x 3 convolution"""

    def seconds(value: str) -> float:
        # XLA reads its flags once in a process.
        environment = os.environ | {"XLA_FLAGS": f"--xla_cpu_multi_thread_eigen={value}"}
        return float(subprocess.check_output([sys.executable, "-c", _CONVOLUTION], env=environment))

    header("Input", "Time with the flag, over that without")
    row("16 x 14 x 624, 64 channels", f"{seconds('false') / seconds('true'):.1f}")


def main() -> None:
    """Name the device, then run the sections."""
    gpus = tf.config.list_physical_devices("GPU")
    name = tf.config.experimental.get_device_details(gpus[0])["device_name"] if gpus else None
    cpu = f"{platform.processor() or platform.machine()}, {os.cpu_count()} cores"
    print(f"Device {device()} ({name or cpu}); TensorFlow {tf.__version__}; single precision")
    sionna.phy.config.seed = 0
    sections = [detectors, pusch, first_call, array, iterations, steps, channel]
    run(__doc__, [*sections, convolution, memory, scaling, pusch_scaling], frames=None)


if __name__ == "__main__":
    main()
