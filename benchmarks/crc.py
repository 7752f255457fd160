"""How often PUSCHReceiver's CRC passes by accident, and what preventing that costs."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import sionna.phy
import tensorflow as tf

from ddlayers import PUSCHReceiver
from ddlayers.coding import ldpc, segmentation
from ddlayers.layers.base.shared import shared_receiver
from ddlayers.sim.pusch_link import PUSCHLink

from .pusch import TWO_USERS, link_settings
from .report import frames, header, row, run

BATCH = 256
#: Only so many of the CRC's 16 bits are tested, so that accidents are frequent enough to count.
TESTED_BITS = 7
RULES = {"CRC and parity checks (the receiver)": True, "CRC alone": False}


def _short_check(crc: segmentation.CRC, bits: tf.Tensor) -> tf.Tensor:
    return tf.reduce_all((crc.attach(bits[..., :-16]) == bits)[..., -TESTED_BITS:], -1)


@contextlib.contextmanager
def _stopping_rule(checks_parity: bool) -> Iterator[None]:
    def always(_: Any, posterior: tf.Tensor) -> tf.Tensor:
        return tf.ones_like(posterior[0], tf.bool)

    # A new receiver would inherit the other rule's traces.
    shared_receiver.cache_clear()
    patch = mock.patch.object(ldpc.ResumableDecoder, "_parity_holds", always)
    with contextlib.nullcontext() if checks_parity else patch:
        yield


def _receiver(link: PUSCHLink) -> PUSCHReceiver:
    return PUSCHReceiver(link.cell.transmitter(), l_min=link.l_min, return_tb_crc_status=True)


def _outcomes(
    link: PUSCHLink, receiver: PUSCHReceiver, snr_db: float, options: Namespace
) -> np.ndarray:
    """For each transport block, whether it is wrong and whether its CRC holds."""
    sionna.phy.config.seed, found, compiled = (
        options.seed,
        [],
        tf.function(receiver, jit_compile=True),
    )
    for _ in range(-(-options.frames // BATCH)):
        slots = link.transmit(BATCH, snr_db)
        bits, crc_holds = compiled(slots.y, slots.no)
        found.append([np.any(bits != slots.bits, -1).ravel(), np.ravel(crc_holds)])
    return np.concatenate(found, 1)


@frames(16384)
def accidents(options: Namespace) -> None:
    """Wrong blocks that pass a CRC of 7 bits: one PRB of MCS 5 at 120 km/h and -4 dB"""
    header("Iterations stop on", "Wrong blocks", "Passed", "Expected from a single test")
    link = PUSCHLink("ideal", *link_settings(120, 2, mcs=5, resource_blocks=1))
    for name, checks_parity in RULES.items():
        with (
            _stopping_rule(checks_parity),
            mock.patch.object(segmentation.CRC, "holds", _short_check),
        ):
            is_wrong, crc_holds = _outcomes(link, _receiver(link), -4, options)
        row(
            name,
            is_wrong.sum(),
            np.sum(is_wrong & crc_holds),
            round(is_wrong.sum() / 2**TESTED_BITS),
        )


@frames(1024)
def cost(options: Namespace) -> None:
    """Failed blocks under each rule, on the same slots"""
    header("Link", "Blocks", *RULES)
    for name, settings, snr_db in (
        ("1 PRB, MCS 5, 120 km/h, 2 dB", link_settings(120, 2, mcs=5, resource_blocks=1), 2),
        (
            "two users, 4 PRBs, 500 km/h, 3 dB",
            link_settings(500, 4, resource_blocks=4, **TWO_USERS),
            3,
        ),
    ):
        link, failed = PUSCHLink("ideal", *settings), []
        for checks_parity in RULES.values():
            with _stopping_rule(checks_parity):
                is_wrong, _ = _outcomes(link, _receiver(link), snr_db, options)
            failed.append(is_wrong.sum())
        row(name, len(is_wrong), *failed)


if __name__ == "__main__":
    run(__doc__, [accidents, cost], frames=None)
