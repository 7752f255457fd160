"""HARQ on a PUSCH link: a block is sent until its CRC holds, in slots that fade independently."""

from typing import NamedTuple

import numpy as np

from .pusch_link import PUSCHLink

#: The order of the redundancy versions, as in the tests of TS 38.104.
VERSIONS = np.array([0, 2, 3, 1])


class Blocks(NamedTuple):
    """What became of each transport block: ``[process, user, block]``."""

    transmissions: np.ndarray
    #: Wrong bits after the first transmission, and after the last.
    first_errors: np.ndarray
    last_errors: np.ndarray

    @property
    def throughput(self) -> float:
        """The blocks delivered, over the slots that they took."""
        return float(np.sum(self.last_errors == 0) / self.transmissions.sum())


def run_harq(
    link: PUSCHLink,
    receiver: str,
    snr_db: float,
    most_transmissions: int,
    num_processes: int,
    num_blocks: int = 1,
) -> Blocks:
    """Each example of a batch is a HARQ process, in which every user has ``num_blocks`` to send.

    A user who has finished sends further blocks, which do not count. A slot's draws do not depend
    on the outcomes, so with one seed all receivers meet the same channels and noise.
    """
    shape = (num_processes, link.cell.num_users)
    found = Blocks(*np.zeros((3, *shape, num_blocks + 1), int))
    (attempt, block), bits, buffer = np.zeros((2, *shape), int), np.zeros(1, np.float32), None
    while (block < num_blocks).any():
        is_new, place = (attempt == 0)[..., None], (*np.indices(shape), block)
        bits = np.where(is_new, link.draw_bits(num_processes), bits)
        slots = link.send(bits, snr_db, VERSIONS[attempt % len(VERSIONS)])
        buffer = None if buffer is None else np.where(is_new, 0, buffer)
        decoded, crc_holds, buffer = link.combine(slots, receiver, buffer)
        found.transmissions[place] += 1
        found.last_errors[place] = np.sum(np.asarray(decoded) != bits, -1)
        found.first_errors[place] += is_new[..., 0] * found.last_errors[place]
        is_over = np.asarray(crc_holds) | (attempt + 1 == most_transmissions)
        attempt, block = np.where(is_over, 0, attempt + 1), np.minimum(block + is_over, num_blocks)
    return Blocks(*(counts[..., :num_blocks] for counts in found))
