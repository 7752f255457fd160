"""PUSCHReceiver on the clustered channels of TR 38.901, down to 1% BLER: in docs/pusch.md."""

import functools
from argparse import Namespace

import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy.utils import complex_normal

from ddlayers.sim.cell import Cell, Slots
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import INTERPOLATED_SLOTS

from .pusch import BATCH, EqualSteps, block_error_rate, crossing
from .report import header, row, run

CELL = Cell(14, 1, 12, 30e3, dmrs_additional_position=2)
#: The delay spread is that of CDL-C. UMa draws its own for each user.
SETTINGS = (300e-9, 3.5e9, 360.0, 4)
#: The SNR at which the slots are drawn, before their noise is added.
CLEAN_DB = 200


class _Replayed(EqualSteps):
    """Draws its slots once, which takes long. Sionna's best is given their own covariances."""

    def __init__(self, fading: Fading, options: Namespace) -> None:
        sionna.phy.config.seed = options.seed
        super().__init__("pusch", CELL, fading)
        send, self._next = super().transmit, 0
        self._drawn = [send(BATCH, CLEAN_DB) for _ in range(-(-options.frames // BATCH))]

    def transmit(self, batch_size: int, snr_db: float) -> Slots:
        slots, self._next = self._drawn[self._next], (self._next + 1) % len(self._drawn)
        no = tf.constant(10 ** (-snr_db / 10), tf.float32)
        noise = complex_normal(slots.y.shape, no)
        return slots._replace(y=slots.y + noise, no=no, y_without_ici=slots.y_without_ici + noise)

    def _covariances(self) -> tuple[tf.Tensor, ...]:
        h = np.concatenate([slots.h for slots in self._drawn]).astype(complex)
        rows = (x.reshape(-1, x.shape[-1]) for x in (h.swapaxes(-1, -2), h))
        return tuple(tf.constant(x.T @ x.conj() / len(x), tf.complex64) for x in rows)


class _PeerErrors:
    """Sionna's interpolation is slow, so a slot that it decodes passes at any higher SNR."""

    def __init__(self, link: _Replayed, options: Namespace) -> None:
        self._link, self._options = link, options
        self._decoded_at = np.full((-(-options.frames // BATCH), BATCH), np.inf)

    def __call__(self, snr_db: float) -> float:
        sionna.phy.config.seed = self._options.seed
        drawn = [self._link.transmit(BATCH, snr_db) for _ in self._decoded_at]
        y, bits = (np.array([getattr(slots, name) for slots in drawn]) for name in ("y", "bits"))
        pending = np.argwhere(self._decoded_at > snr_db)
        for first in range(0, len(pending), INTERPOLATED_SLOTS):
            rows = tuple(np.resize(pending[first:], (INTERPOLATED_SLOTS, 2)).T)
            found = self._link.receive(drawn[0]._replace(y=tf.constant(y[rows])), "sionna_best")
            is_right = np.all(found == bits[rows], (1, 2))
            self._decoded_at[rows] = np.where(is_right, snr_db, self._decoded_at[rows])
        return float(np.mean(self._decoded_at > snr_db))


def tails(options: Namespace) -> None:
    """The SNR for 10% and for 1% BLER"""
    columns = ("Perfect-CSI reference, dB", "PUSCHReceiver, dB above it", "Sionna's best, likewise")
    header("Channel", "BLER", *columns)
    for fading in (Fading("CDL-C", *SETTINGS), Fading("UMa", *SETTINGS)):
        link, start = _Replayed(fading, options), 4.0
        rate = functools.cache(functools.partial(block_error_rate, link, options=options))
        receivers = (functools.partial(rate, "pusch"), functools.cache(_PeerErrors(link, options)))
        for bler in (0.1, 0.01):
            reference = crossing(functools.partial(rate, "ideal"), start, 1, bler)
            start = np.floor(reference)
            gaps = (crossing(own, start, 1, bler) - reference for own in receivers)
            cells = (f"{gap:.1f}" if np.isfinite(gap) else "over 8" for gap in gaps)
            row(fading.channel, f"{bler:.0%}", f"{reference:.1f}", *cells)


if __name__ == "__main__":
    run(__doc__, [tails], frames=512)
