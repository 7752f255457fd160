"""The PUSCH's DMRS, where TS 38.211 6.4.1.1 departs from Sionna's."""

from typing import Any

import numpy as np
from sionna.phy.nr.utils import generate_prng_seq

from .sequences import NUM_GROUPS, base_sequence, group_and_number


def _sequence(config: Any, symbol: int, first: int, count: int) -> np.ndarray:
    bits = generate_prng_seq(2 * (first + count), config.c_init(symbol))[2 * first :]
    return (1 - 2 * bits[::2]) + 1j * (1 - 2 * bits[1::2])


def standard_dmrs(config: Any, first_prb: int) -> np.ndarray:
    """``config.dmrs_grid`` for an allocation from this common resource block.

    The standard counts the sequence from common resource block 0, and seeds it with the symbol's
    number in the slot. Sionna counts both from the allocation.
    """
    grid = config.dmrs_grid
    for symbol in config.dmrs_symbol_indices:
        count = int(np.count_nonzero(grid[0, :, symbol]))
        skipped = first_prb * count // config.num_resource_blocks
        change = _sequence(config, symbol, skipped, count)
        change /= _sequence(config, symbol - config.l_ref, 0, count)
        for pilots in grid[:, :, symbol]:
            pilots[pilots != 0] *= change
    return grid


def low_papr_dmrs(config: Any, identity: int, hopping: str) -> np.ndarray:
    """``config.dmrs_grid`` with transform precoding, under this ``nPUSCH-Identity``."""
    grid, carrier, length = config.dmrs_grid, config.carrier, config.num_subcarriers // 2
    symbols_per_frame = carrier.num_slots_per_frame * carrier.num_symbols_per_slot
    # Unlike the SRS, it seeds group hopping with the identity's quotient.
    seed = identity // NUM_GROUPS if hopping == "groupHopping" else identity
    for index, symbol in enumerate(config.dmrs_symbol_indices):
        # Both symbols of a double DMRS have the sequence of the first.
        first = symbol - index % config.dmrs.length
        in_frame = carrier.slot_number * carrier.num_symbols_per_slot + first
        hopped = group_and_number(hopping, identity, length, in_frame, symbols_per_frame, seed)
        sionnas = _sequence(config, symbol - config.l_ref, 0, length) / np.sqrt(2)
        for pilots in grid[:, :, symbol]:
            pilots[pilots != 0] *= base_sequence(length, *hopped) / sionnas
    return grid
