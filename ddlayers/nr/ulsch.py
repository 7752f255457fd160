"""The sizes of the uplink shared channel (UL-SCH): TS 38.214 6.1.4.2, and TS 38.212 6.2."""

import math
from typing import Any, NamedTuple

from sionna.phy.nr.utils import calculate_tb_size

#: The largest size in Table 5.1.3.2-1 of TS 38.214, and the largest with a CRC of 16 bits.
LARGEST_SMALL_SIZE = 3824
#: For each base graph, the most bits in a code block.
LARGEST_CODE_BLOCK = {1: 8448, 2: 3840}
LONG_CRC = 24
#: The most resource elements of a PRB that count towards the size.
COUNTED_ELEMENTS = 156


def base_graph(size: int, rate: float) -> int:
    """The LDPC base graph of TS 38.212 6.2.2."""
    return 2 if size <= 292 or (size <= LARGEST_SMALL_SIZE and rate <= 0.67) or rate <= 0.25 else 1


def _num_code_blocks(length: int, graph: int) -> int:
    most = LARGEST_CODE_BLOCK[graph]
    return 1 if length <= most else math.ceil(length / (most - LONG_CRC))


def quantised_size(information: float, rate: float) -> int:
    """The transport block's size for ``N_info``: steps 3 and 4 of TS 38.214 5.1.3.2."""
    if information <= LARGEST_SMALL_SIZE:
        found = calculate_tb_size(2, rate, int(information), 2**13, return_cw_length=False)
        return int(found[0])
    # Sionna truncates N_info, and rounds a tie to the even step. The standard rounds it up.
    step = 2 ** (int(information - LONG_CRC).bit_length() - 6)
    rounded = max(LARGEST_CODE_BLOCK[2], step * math.floor((information - LONG_CRC) / step + 0.5))
    unit = 8 * _num_code_blocks(rounded + LONG_CRC, base_graph(rounded, rate))
    return unit * math.ceil((rounded + LONG_CRC) / unit) - LONG_CRC


def tb_size(config: Any) -> int:
    """The size for Sionna's ``PUSCHConfig``, whose own ``tb_size`` is sometimes a step too low."""
    rate, bits = float(config.tb.target_coderate), int(config.tb.num_bits_per_symbol)
    elements = min(COUNTED_ELEMENTS, config.num_res_per_prb) * config.num_resource_blocks
    return quantised_size(elements * rate * bits * config.num_layers, rate)


class ULSCH(NamedTuple):
    """One transport block, and the coded bits that a slot has room for."""

    tb_size: int
    num_coded_bits: int
    target_coderate: float
    num_bits_per_symbol: int
    num_layers: int
    #: Sionna chooses the base graph by a code block's size and its actual rate.
    has_sionnas_graph: bool = False

    @property
    def crc_length(self) -> int:
        """The bits in the transport block's CRC."""
        return 16 if self.tb_size <= LARGEST_SMALL_SIZE else LONG_CRC

    @property
    def num_code_blocks(self) -> int:
        """``C`` of TS 38.212 5.2.2."""
        graph = base_graph(self.tb_size, self.target_coderate)
        return _num_code_blocks(self.tb_size + self.crc_length, graph)

    @property
    def code_block_size(self) -> int:
        """``K'``: with the CRCs, and without filler bits."""
        count = self.num_code_blocks
        return (self.tb_size + self.crc_length) // count + LONG_CRC * (count > 1)

    @property
    def coded_lengths(self) -> list[int]:
        """``E_r`` of TS 38.212 5.4.2.1: each code block's share of the coded bits."""
        unit, count = self.num_layers * self.num_bits_per_symbol, self.num_code_blocks
        each, longer = divmod(self.num_coded_bits // unit, count)
        return [unit * each] * (count - longer) + [unit * (each + 1)] * longer

    @property
    def base_graph(self) -> int:
        """1 or 2."""
        if self.has_sionnas_graph:
            return base_graph(self.code_block_size, self.code_block_size / self.coded_lengths[-1])
        return base_graph(self.tb_size, self.target_coderate)
