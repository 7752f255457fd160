"""The sequence under a PUSCH's DMRS (TS 38.211 6.4.1.1.1), for any slot and identity.

A pilot is this sequence times a cover code and a power boost, which depend on neither. So the
pilots of another slot are those of the config, times the ratio of the two sequences.
"""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from .carrier import SUBCARRIERS_PER_PRB
from .gold import gold_sequence
from .identities import LARGEST_IDENTITIES, Identities, given_or
from .sequences import BITS_PER_GROUP_HOP, MIN_SEQUENCE_HOPPING_LENGTH, NUM_GROUPS, base_sequence
from .transform_precoding import MAX_PUSCH_ID

#: For each DMRS type: of so many adjacent subcarriers, a port sends on two.
PAIR_PERIOD = {1: 4, 2: 6}


@dataclasses.dataclass(frozen=True)
class DMRSSequence:
    """Lists have an entry for each user. The fields are part of a stored receiver."""

    slots_per_frame: int
    symbols_per_slot: int
    num_prbs: int
    slot_number: list[int]
    #: The scrambling identity for each value of ``n_scid``; or twice ``nPUSCH-Identity``.
    n_id: list[list[int]]
    n_scid: list[int]
    config_type: list[int]
    #: For each symbol of the allocation, the number that seeds its sequence.
    symbol_numbers: list[list[int]]
    #: The PRBs by which the allocation starts after the sequence.
    first_prb: int = 0
    #: Of the low-PAPR sequence. ``None`` is the pseudo-random one, without transform precoding.
    hopping: str | None = None

    @classmethod
    def as_in_sionna(cls, configs: list[Any]) -> "DMRSSequence":
        """Sionna counts from the allocation's first PRB, and with mapping type B, first symbol."""
        carrier = configs[0].carrier
        return cls(
            slots_per_frame=int(carrier.num_slots_per_frame),
            symbols_per_slot=int(carrier.num_symbols_per_slot),
            num_prbs=int(configs[0].num_resource_blocks),
            slot_number=[int(c.carrier.slot_number) for c in configs],
            n_id=[list(map(int, c.dmrs.n_id or [c.carrier.n_cell_id] * 2)) for c in configs],
            n_scid=[int(c.dmrs.n_scid) for c in configs],
            config_type=[int(c.dmrs.config_type) for c in configs],
            symbol_numbers=[(_symbols(c) - c.l_ref).tolist() for c in configs],
        )

    def as_in_standard(self, configs: list[Any], first_prb: int) -> "DMRSSequence":
        """The standard counts from common resource block 0, and from the slot's first symbol."""
        numbers = [_symbols(config).tolist() for config in configs]
        return dataclasses.replace(self, symbol_numbers=numbers, first_prb=first_prb)

    def low_papr(self, configs: list[Any], n_pusch_id: list[int], hopping: str) -> "DMRSSequence":
        """The sequence with transform precoding."""
        numbers = []
        for config in configs:
            # Both symbols of a double DMRS have the sequence of the first.
            seconds = config.dmrs_symbol_indices[1::2] if config.dmrs.length == 2 else []
            numbers.append((_symbols(config) - np.isin(_symbols(config), seconds)).tolist())
        n_id = [[identity] * 2 for identity in n_pusch_id]
        return dataclasses.replace(self, symbol_numbers=numbers, n_id=n_id, hopping=hopping)

    def largest_identities(self) -> Identities:
        """The largest value that a call may give for each."""
        is_low_papr = self.hopping is not None
        return LARGEST_IDENTITIES._replace(
            slot_number=self.slots_per_frame - 1,
            dmrs_n_id=MAX_PUSCH_ID if is_low_papr else 2**16 - 1,
            n_scid=0 if is_low_papr else 1,
        )

    def values(self, given: Identities, symbols: np.ndarray, dtype: tf.DType) -> tf.Tensor:
        """``[batch or 1, user, symbol, subcarrier]`` on these of the allocation's symbols."""
        n_scid, (first, second) = given_or(given.n_scid, self.n_scid), np.transpose(self.n_id)
        n_id = first + n_scid * (second - first)
        n_id = n_id if given.dmrs_n_id is None else given.dmrs_n_id + 0 * n_id
        slot = given_or(given.slot_number, self.slot_number)[..., None]
        in_frame = self.symbols_per_slot * slot + np.array(self.symbol_numbers)[:, symbols]
        if self.hopping is not None:
            return self._low_papr(in_frame + 0 * n_id[..., None], n_id + 0 * slot[..., 0], dtype)
        n_id, n_scid = n_id[..., None], n_scid[..., None]
        seed = (2**17 * (in_frame + 1) * (2 * n_id + 1) + 2 * n_id + n_scid) % 2**31
        by_user = zip(tf.unstack(seed, axis=1), self.config_type, strict=True)
        return tf.stack([self._pseudo_random(*user, dtype) for user in by_user], 1)

    def change(self, given: Identities, symbols: np.ndarray, dtype: tf.DType) -> tf.Tensor:
        """The factors, laid out like :meth:`values`, from the configs' pilots to the given."""
        with tf.init_scope():
            configured = self.values(Identities(), symbols, dtype).numpy()
        return self.values(given, symbols, dtype) * configured.conj()

    def is_under(self, mask: np.ndarray, pilots: np.ndarray) -> bool:
        """Whether a ``PilotPattern``'s pilots are this sequence times a cover code."""
        num_users, _, num_symbols, num_subcarriers = mask.shape
        described = (*np.shape(self.symbol_numbers), SUBCARRIERS_PER_PRB * self.num_prbs)
        if described != (num_users, num_symbols, num_subcarriers):
            return False
        grid = np.zeros(mask.shape, complex)
        grid[mask] = pilots.ravel()
        with tf.init_scope():
            grid /= self.values(Identities(), np.arange(num_symbols), tf.complex128).numpy()[
                0, :, None
            ]
        covers = (row[row != 0] for row in grid.reshape(-1, num_subcarriers))
        return all(np.allclose(c, np.resize(c[:2].real, len(c)), atol=1e-4) for c in covers)

    def _pseudo_random(self, seed: tf.Tensor, config_type: int, dtype: tf.DType) -> tf.Tensor:
        period, subcarriers = (
            PAIR_PERIOD[config_type],
            np.arange(SUBCARRIERS_PER_PRB * self.num_prbs),
        )
        places = (
            subcarriers // 2 if config_type == 1 else 2 * (subcarriers // period) + subcarriers % 2
        )
        bits_per_prb = 4 * SUBCARRIERS_PER_PRB // period
        bits = gold_sequence(seed, bits_per_prb * self.num_prbs, bits_per_prb * self.first_prb)
        levels = (1 - 2 * tf.cast(bits, dtype.real_dtype)) / np.sqrt(2)
        return tf.gather(tf.complex(levels[..., ::2], levels[..., 1::2]), places, axis=-1)

    def _low_papr(self, in_frame: tf.Tensor, n_id: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        length, count = (
            SUBCARRIERS_PER_PRB * self.num_prbs // 2,
            self.slots_per_frame * self.symbols_per_slot,
        )
        group = tf.cast(n_id, tf.int32)[..., None] + tf.zeros_like(in_frame, tf.int32)
        numbers, number = [0], tf.zeros_like(group)
        if self.hopping == "groupHopping":
            # Unlike the SRS, it seeds group hopping with the identity's quotient.
            bits = gold_sequence(n_id // NUM_GROUPS, BITS_PER_GROUP_HOP * count)
            hops = sum(2**m * bits[..., m::BITS_PER_GROUP_HOP] for m in range(BITS_PER_GROUP_HOP))
            group += tf.gather(hops, in_frame, batch_dims=2)
        elif self.hopping == "sequenceHopping" and length >= MIN_SEQUENCE_HOPPING_LENGTH:
            numbers, number = [0, 1], tf.gather(gold_sequence(n_id, count), in_frame, batch_dims=2)
        table = [base_sequence(length, u, v).repeat(2) for v in numbers for u in range(NUM_GROUPS)]
        return tf.gather(
            tf.constant(np.array(table), dtype), NUM_GROUPS * number + group % NUM_GROUPS
        )


def _symbols(config: Any) -> np.ndarray:
    first, count = config.symbol_allocation
    return first + np.arange(count)
