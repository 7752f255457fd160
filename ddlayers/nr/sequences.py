"""Low-PAPR base sequences (TS 38.211 5.2.2) and the SRS's hopping (6.4.1.4.2)."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .tables import SHORT_SEQUENCE_DIGITS

NUM_GROUPS = 30
HOPPING_MODES = ("neither", "groupHopping", "sequenceHopping")
MIN_ZADOFF_CHU_LENGTH = 36
MIN_LENGTH = 6
MIN_SEQUENCE_HOPPING_LENGTH = 72
BITS_PER_GROUP_HOP = 8


@lru_cache(maxsize=128)
def base_sequence(length: int, group: int, number: int) -> NDArray[np.complex128]:
    r"""The base sequence :math:`\bar{r}_{u,v}` of group :math:`u` and number :math:`v`.

    From length 36 on it is :math:`e^{-j \pi q m (m + 1) / N_\text{ZC}}` with
    :math:`m = n \bmod N_\text{ZC}`, where :math:`N_\text{ZC}` is the largest prime below the
    length. Shorter lengths that the standard lacks, which only ``c_srs=None`` gives, take that
    form too. The result, ``[length]``, is cached and therefore read-only.
    """
    index = np.arange(length, dtype=np.int64)
    if length in SHORT_SEQUENCE_DIGITS:
        digits = np.array([int(digit) for digit in SHORT_SEQUENCE_DIGITS[length][group]])
        sequence = np.exp(0.25j * np.pi * (2 * digits - 3))
    elif length == 30:
        sequence = _zadoff_chu(group + 1, 31, index + 1)
    elif length < MIN_ZADOFF_CHU_LENGTH:
        prime = _largest_prime_below(length)
        sequence = _zadoff_chu(group % (prime - 1) + 1, prime, index % prime)
    else:
        prime = _largest_prime_below(length)
        twice_scaled = 2 * prime * (group + 1)
        root = (twice_scaled + 31) // 62 + number * (-1) ** (twice_scaled // 31)
        sequence = _zadoff_chu(root, prime, index % prime)
    sequence.flags.writeable = False
    return sequence


def group_and_number(
    hopping: str, n_id: int, length: int, symbol_in_frame: int, symbols_per_frame: int
) -> tuple[int, int]:
    """The sequence group :math:`u` and number :math:`v` on one symbol of a radio frame."""
    if hopping == "groupHopping":
        bits = _gold_bits(n_id, BITS_PER_GROUP_HOP * symbols_per_frame)
        first = BITS_PER_GROUP_HOP * symbol_in_frame
        hop = sum(bits[first + k] << k for k in range(BITS_PER_GROUP_HOP))
        return (n_id + hop) % NUM_GROUPS, 0
    if hopping == "sequenceHopping" and length >= MIN_SEQUENCE_HOPPING_LENGTH:
        return n_id % NUM_GROUPS, _gold_bits(n_id, symbols_per_frame)[symbol_in_frame]
    return n_id % NUM_GROUPS, 0


def _zadoff_chu(root: int, prime: int, index: NDArray[np.int64]) -> NDArray[np.complex128]:
    # Reduced in integers: the unreduced phase reaches 1e7 radians and loses digits.
    phase_steps = (root * index * (index + 1)) % (2 * prime)
    return np.exp(-1j * np.pi * phase_steps / prime)


def _largest_prime_below(limit: int) -> int:
    return next(
        candidate
        for candidate in range(limit - 1, 1, -1)
        if all(candidate % divisor for divisor in range(2, math.isqrt(candidate) + 1))
    )


@lru_cache(maxsize=32)
def _gold_bits(seed: int, length: int) -> tuple[int, ...]:
    # Imported here because Sionna loads TensorFlow.
    from sionna.phy.nr.utils import generate_prng_seq

    return tuple(int(bit) for bit in generate_prng_seq(length, seed))
