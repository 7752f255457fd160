"""Training PUSCHReceiver: the tables of docs/training.md. Run nothing else beside `cost`."""

import functools
import time
from argparse import Namespace
from typing import Any

import keras
import numpy as np
import sionna.phy
import tensorflow as tf

from ddlayers import PUSCHReceiver, TurboIteration
from ddlayers.layers.base.shared import shared_receiver
from ddlayers.sim.pusch_link import PUSCHLink

from .pusch import TWO_USERS, EqualSteps, link_settings, needed_snr
from .report import frames, header, row, run
from .timing import MODES, in_turns, once

#: Training draws its slots from this far beyond the seed on which it is judged.
TRAINING_SEED_OFFSET = 1
SCARCE: dict[str, Any] = {"mcs": 3, "resource_blocks": 4, "num_rx_ant": 4, "delay_spread": 100e-9}
#: Each one's channel and speed.
SITES = {"TDL-A, 120 km/h": ("TDL-A", 120), "TDL-A, 360 km/h": ("TDL-A", 360)}
ELSEWHERE = {"TDL-C, 300 ns, 30 km/h": link_settings(30, 2, **SCARCE | {"delay_spread": 300e-9})}
BINARY_CROSS_ENTROPY = keras.losses.BinaryCrossentropy(from_logits=True)


class Trained(EqualSteps):
    """A link whose PUSCHReceiver has these ``iterations``."""

    def __init__(self, iterations: list[TurboIteration] | None, *settings: Any) -> None:
        super().__init__("ideal", *settings)
        options = {"l_min": self.l_min, "iterations": iterations, "jit_compile": True}
        self.ours = PUSCHReceiver(self.cell.transmitter(), **options)

    def receive(self, slots: Any, receiver: str) -> tf.Tensor:
        if receiver != "pusch":
            return super().receive(slots, receiver)
        return tf.debugging.check_numerics(self.ours(slots.y, slots.no), "The receiver's bits")


def _model(link: PUSCHLink, iterations: list[TurboIteration] | None, y: Any) -> keras.Model:
    options = {"l_min": link.l_min, "iterations": iterations, "return_details": True}
    receiver = PUSCHReceiver(link.cell.transmitter(), jit_compile=True, **options)
    inputs = keras.Input(y.shape[1:], dtype="complex64")
    # With feedback, the detector's own LLRs would gain by echoing the decoder, which costs blocks.
    return keras.Model(
        inputs, receiver(inputs)[1]["decoded_llr" if receiver.num_iterations else "llr"]
    )


def _dataset(link: PUSCHLink, snrs_db: Any, batch: int) -> list[np.ndarray]:
    """Received slots and their coded bits, a batch at each SNR."""
    encoder = link.cell.transmitter().tb_encoder
    drawn = (link.transmit(batch, snr_db) for snr_db in snrs_db)
    return list(map(np.concatenate, zip(*((s.y, encoder(s.bits)) for s in drawn), strict=True)))


def _train(
    settings: Any, count: int, snrs_db: np.ndarray, batch: int, rate: float, seed: int
) -> tuple[list[TurboIteration], float]:
    """``count`` iterations after a step at each SNR; and the minutes, compiling included."""
    start, link = time.perf_counter(), PUSCHLink("ideal", *settings)
    sionna.phy.config.seed = seed = seed + TRAINING_SEED_OFFSET
    keras.utils.set_random_seed(seed)
    y, coded = _dataset(link, snrs_db, batch)
    iterations = [TurboIteration() for _ in range(count)]
    model, decay = (
        _model(link, iterations, y),
        keras.optimizers.schedules.CosineDecay(rate, len(snrs_db)),
    )
    model.compile(keras.optimizers.Adam(decay, global_clipnorm=0.05), BINARY_CROSS_ENTROPY)
    model.fit(y, coded, batch_size=batch, verbose=0)
    return iterations, (time.perf_counter() - start) / 60


@frames(1024)
def sites(options: Namespace) -> None:
    """The SNR for 10% BLER on 4 PRBs, before and after training on one site"""
    links = {name: link_settings(v, 2, channel=c, **SCARCE) for name, (c, v) in SITES.items()}
    links |= ELSEWHERE

    def needed(iterations: Any, name: str = "pusch") -> list[str]:
        found = (needed_snr(Trained(iterations, *s), name, -5, 1, options) for s in links.values())
        return [f"{snr_db:.2f}" for snr_db in found]

    header("Receiver", "Training, minutes", *(f"{name}, dB" for name in links))
    row("Perfect-CSI reference", "", *needed(None, "ideal"))
    row("Untrained", "", *needed(None))
    for name in SITES:
        trained, minutes = _train(links[name], 1, np.linspace(-7, -4, 300), 16, 0.15, options.seed)
        row(f"Trained on {name}", f"{minutes:.0f}", *needed(5 * trained))


@frames(128)
def iterations(options: Namespace) -> None:
    """The SNR for 10% BLER of two users at 500 km/h, with fewer iterations"""
    settings = link_settings(500, 4, **TWO_USERS)
    narrow = link_settings(500, 4, resource_blocks=12, **TWO_USERS)
    trained, minutes = _train(narrow, 2, np.linspace(2, 3, 120), 4, 0.03, options.seed)
    header("Iterations in all", "Training, minutes", "SNR, dB")
    for name, layers, spent in (
        ("5, the default", None, ""),
        ("3, untrained", [TurboIteration()] * 3, ""),
        ("2, untrained", [TurboIteration()] * 2, ""),
        ("2, trained", trained, f"{minutes:.0f}"),
    ):
        row(
            name, spent, f"{needed_snr(Trained(layers, *settings), 'pusch', 2.4, 0.5, options):.2f}"
        )


def _tape_step(model: keras.Model, y: tf.Tensor, coded: tf.Tensor) -> Any:
    with tf.GradientTape() as tape:
        loss = BINARY_CROSS_ENTROPY(coded, model(y))
    return tape.gradient(loss, model.trainable_weights)


@frames(16)
def cost(options: Namespace) -> None:
    """A gradient step through all five iterations, over a forward pass"""
    link = PUSCHLink("ideal", *link_settings(250, 2, resource_blocks=4))
    sionna.phy.config.seed = options.seed
    y, coded = map(tf.constant, _dataset(link, [7], options.frames))
    calls, firsts = {}, {}
    for name in ("eager", "XLA", "GradientTape", "model.fit"):
        # Each starts with nothing traced or compiled.
        shared_receiver.cache_clear()
        start = time.perf_counter()
        model = _model(link, None, y)
        model.compile(keras.optimizers.SGD(0.0), BINARY_CROSS_ENTROPY)
        if name in MODES:
            calls[name] = functools.partial(MODES[name](model), y)
        elif name == "model.fit":
            calls[name] = functools.partial(model.train_on_batch, y, coded)
        else:
            calls[name] = functools.partial(_tape_step, model, y, coded)
        firsts[name] = time.perf_counter() - start + once(calls[name])
    seconds = dict(zip(calls, in_turns(list(calls.values())), strict=True))
    ratios = ("Over the first call", "Warm, s", "Over an eager call", "Over a call under XLA")
    header("Step", "First, s", *ratios)
    for name in ("GradientTape", "model.fit"):
        first = (f"{firsts[name]:.0f}", f"{firsts[name] / firsts['eager']:.1f}")
        row(
            name,
            *first,
            f"{seconds[name]:.2f}",
            *(f"{seconds[name] / seconds[m]:.1f}" for m in ("eager", "XLA")),
        )


if __name__ == "__main__":
    run(__doc__, [cost, sites, iterations], frames=None)
