"""Decodes each user's transport block from LLRs on the grid, resumably between turbo iterations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..coding import soft_buffer
from ..coding.transport_code import Decoded, Transmission, TransportCode, transport_code
from ..grid.frame import Frame
from ..kernels.numerics import pad_to
from ..nr.ulsch import ULSCH


class Coding(NamedTuple):
    """How this slot's blocks were sent. Each is ``[batch, user, ...]``."""

    #: The signs by which the scrambler multiplies the coded bits' LLRs.
    scrambling: tf.Tensor
    #: With HARQ: the redundancy versions, and the earlier transmissions' soft buffers.
    rv: tf.Tensor | None = None
    earlier: tf.Tensor | None = None


class _Group(NamedTuple):
    """Users with one code, who are decoded as one batch."""

    code: TransportCode
    users: list[int]

    def rows(self, x: tf.Tensor) -> tf.Tensor:
        """Theirs of ``[batch, user, ...]``, as ``[batch * user, ...]``."""
        return tf.reshape(tf.gather(x, self.users, axis=1), [-1, *x.shape[2:]])

    def received(self, llr: tf.Tensor, coding: Coding) -> tuple[tf.Tensor, Transmission]:
        """The arguments of their code's methods."""
        own = self.rows(llr * coding.scrambling)[:, : self.code.ulsch.num_coded_bits]
        if coding.earlier is None:
            return own, Transmission()
        earlier = soft_buffer.unpacked(self.rows(coding.earlier), self.code.buffer_size)
        return own, Transmission(self.rows(coding.rv), earlier)


class SlotDecoder:
    """LLRs on the grid are ``[batch * stream, symbol, subcarrier * bit]``, in FFT order.

    They have the bits of the densest constellation. Zeros pad each user's results to the longest.
    """

    def __init__(self, frame: Frame, ulschs: Sequence[ULSCH], has_harq: bool) -> None:
        self._groups = [
            _Group(transport_code(own, has_harq), [u for u, x in enumerate(ulschs) if x == own])
            for own in dict.fromkeys(ulschs)
        ]
        num_bits = max(ulsch.num_bits_per_symbol for ulsch in ulschs)
        self._grid_shape = (frame.num_symbols, frame.fft_size * num_bits)
        self._grid_size = frame.data.size * num_bits
        #: ``[user, coded bit]``: each one's place in an example's grid, or the one after the last.
        self._places = np.full(
            [len(ulschs), max(u.num_coded_bits for u in ulschs)], self._grid_size
        )
        for user, ulsch in enumerate(ulschs):
            places = _elements(frame, user)[:, None] * num_bits + range(ulsch.num_bits_per_symbol)
            self._places[user, : places.size] = places.ravel()
        #: Its inverse.
        self._coded_bits = np.full(self._grid_size + 1, self._places.size)
        self._coded_bits[self._places.ravel()] = np.arange(self._places.size)

    def nothing_decoded(self, coding: Coding) -> list[Decoded]:
        """The state before the first step."""
        return [g.code.nothing_decoded(g.rows(coding.scrambling)) for g in self._groups]

    def decode(
        self, sent: tf.Tensor, coding: Coding, num_steps: int, last: list[Decoded] | None = None
    ) -> tuple[list[Decoded], tf.Tensor]:
        """Continue with the LLRs as ``sent``. Also returns the extrinsic LLRs, on the grid."""
        states = [None] * len(self._groups) if last is None else last
        found = [
            group.code.decode(*group.received(sent, coding), num_steps, own)
            for group, own in zip(self._groups, states, strict=True)
        ]
        priors = self._by_user([prior for _, prior in found]) * coding.scrambling
        flat = tf.pad(tf.reshape(priors, [-1, self._places.size]), [(0, 0), (0, 1)])
        on_grid = tf.gather(flat, self._coded_bits[:-1], axis=1)
        return [state for state, _ in found], tf.reshape(on_grid, [-1, *self._grid_shape])

    def in_sent_order(self, llr: tf.Tensor) -> tf.Tensor:
        """From the grid to ``[batch, user, coded bit]``, as a ``TBDecoder`` takes them."""
        flat = tf.pad(tf.reshape(llr, [-1, self._grid_size]), [(0, 0), (0, 1)])
        return tf.gather(flat, self._places, axis=1)

    def all_passed(self, decoded: list[Decoded]) -> tf.Tensor:
        """``[batch]``: whether every user's code blocks have passed the CRC and parity checks."""
        passed = [
            tf.reshape(own.passed, [-1, len(users) * code.ulsch.num_code_blocks])
            for (code, users), own in zip(self._groups, decoded, strict=True)
        ]
        return tf.reduce_all(tf.concat(passed, 1), 1)

    def transport_blocks(self, decoded: list[Decoded]) -> tuple[tf.Tensor, tf.Tensor]:
        """``[batch, user, bit]``, and ``[batch, user]``: whether each one's CRC holds."""
        found = [g.code.transport_blocks(own) for g, own in zip(self._groups, decoded, strict=True)]
        crc_holds = self._by_user([holds[:, None] for _, holds in found])[..., 0]
        return self._by_user([bits for bits, _ in found]), crc_holds

    def soft_buffers(self, sent: tf.Tensor, coding: Coding) -> tf.Tensor:
        """``coding.earlier``, with the detector's LLRs ``sent`` added."""
        return self._by_user(
            [
                soft_buffer.packed(
                    g.code.soft_buffer(*g.received(sent, coding)), g.code.ulsch.tb_size
                )
                for g in self._groups
            ]
        )

    def _by_user(self, rows: list[tf.Tensor]) -> tf.Tensor:
        """The inverse of each group's ``rows``."""
        users = [group.users for group in self._groups]
        shaped = [tf.reshape(x, [-1, len(u), x.shape[1]]) for x, u in zip(rows, users, strict=True)]
        return in_user_order(shaped, users)


def in_user_order(parts: list[tf.Tensor], users: list[list[int]], axis: int = 1) -> tf.Tensor:
    """Joins these groups of users on ``axis``, and pads the later axes with zeros."""
    if len(parts) == 1:
        return parts[0]
    for later in range(axis + 1, parts[0].shape.rank):
        size = max(x.shape[later] for x in parts)
        parts = [pad_to(x, size, later) for x in parts]
    return tf.gather(tf.concat(parts, axis), np.argsort(np.concatenate(users)), axis=axis)


def _elements(frame: Frame, user: int) -> np.ndarray:
    """Sionna fills each layer symbol by symbol, and alternates between a user's layers."""
    is_data, is_own = frame.data.swapaxes(0, 1), frame.users == user
    elements = np.arange(is_data.size).reshape(is_data.shape)[is_own][..., frame.bins]
    return elements[is_data[is_own][..., frame.bins]].reshape(is_own.sum(), -1).T.ravel()
