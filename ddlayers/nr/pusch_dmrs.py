"""The PUSCH's DMRS, where TS 38.211 6.4.1.1 departs from Sionna's."""

from typing import Any

import numpy as np
from sionna.phy.nr.utils import generate_prng_seq


def _sequence(config: Any, symbol: int, first: int, count: int) -> np.ndarray:
    bits = generate_prng_seq(2 * (first + count), config.c_init(symbol))[2 * first :]
    return (1 - 2 * bits[::2]) + 1j * (1 - 2 * bits[1::2])


def standard_dmrs(config: Any, first_block: int) -> np.ndarray:
    """``config.dmrs_grid`` for an allocation from this common resource block.

    The standard counts the sequence from common resource block 0, and seeds it with the symbol's
    number in the slot. Sionna counts both from the allocation.
    """
    grid = config.dmrs_grid
    for symbol in config.dmrs_symbol_indices:
        count = int(np.count_nonzero(grid[0, :, symbol]))
        skipped = first_block * count // config.num_resource_blocks
        change = _sequence(config, symbol, skipped, count)
        change /= _sequence(config, symbol - config.l_ref, 0, count)
        for pilots in grid[:, :, symbol]:
            pilots[pilots != 0] *= change
    return grid
