"""Error counts of several receivers on the same frames."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import sionna.phy

import ddlayers


def batches(
    link: ddlayers.Link, snr_db: float, options: Namespace, batch_size: int = 32
) -> Iterator[ddlayers.Frames]:
    """At least ``options.frames`` frames, the same for every call with one seed."""
    sionna.phy.config.seed = options.seed
    for _ in range(-(-options.frames // batch_size)):
        yield link.transmit(batch_size, snr_db)


def block_error_rates(
    link: ddlayers.Link, snr_db: float, receivers: list[str], options: Namespace, batch: int = 32
) -> list[np.ndarray]:
    """For each receiver, the BER of each block: ``[frame, block]``."""
    rates = [
        [np.mean(link.receive(frames, name) != frames.bits, -1) for name in receivers]
        for frames in batches(link, snr_db, options, batch)
    ]
    return list(np.concatenate(rates, 1))
