"""What the SRS needs to know of a carrier, and NR's symbol timing (TS 38.211 5.3.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import integer

SUBCARRIERS_PER_PRB = 12
NR_SPACINGS_KHZ = (15, 30, 60, 120, 240, 480, 960)
# The normal cyclic prefix is 9/128 of the FFT size, and must be a whole number of samples.
NR_FFT_SIZE_STEP = 128
_FRAMES_PER_CYCLE = 1024


@dataclass(frozen=True)
class Carrier:
    """A run of slots on adjacent subcarriers.

    ``first_slot`` counts from slot 0 of frame 0, and ``first_prb`` from common resource
    block 0.
    """

    num_subcarriers: int
    slots_per_frame: int
    symbols_per_slot: int = 14
    first_slot: int = 0
    first_prb: int = 0

    def system_slot(self, slot: int) -> int:
        """The position of the run's ``slot`` in the cycle of 1024 frames."""
        return (self.first_slot + slot) % (_FRAMES_PER_CYCLE * self.slots_per_frame)


def carrier_arguments(carrier: Any) -> dict[str, Any]:
    """Check a Sionna ``CarrierConfig``, and copy the settings that matter to the SRS."""
    from sionna.phy.nr import CarrierConfig

    if not isinstance(carrier, CarrierConfig):
        raise TypeError(
            f"carrier must be a sionna.phy.nr.CarrierConfig, not {type(carrier).__name__}."
        )
    # Sionna checks each setting as it is made, so later changes can leave them inconsistent.
    if carrier.cyclic_prefix == "extended" and carrier.subcarrier_spacing != 60:
        raise ValueError(
            f"The carrier has an extended cyclic prefix at {carrier.subcarrier_spacing} kHz, but "
            "NR has it at 60 kHz only: change subcarrier_spacing or cyclic_prefix."
        )
    slot_number = integer("carrier.slot_number", carrier.slot_number)
    if slot_number >= carrier.num_slots_per_frame:
        raise ValueError(
            f"carrier.slot_number={slot_number} is past the end of the frame at "
            f"{carrier.subcarrier_spacing} kHz: use a value below {carrier.num_slots_per_frame}."
        )
    return {
        "subcarrier_spacing": int(carrier.subcarrier_spacing),
        "cyclic_prefix": str(carrier.cyclic_prefix),
        "n_size_grid": int(carrier.n_size_grid),
        "n_start_grid": int(carrier.n_start_grid),
        "slot_number": slot_number,
        "frame_number": int(carrier.frame_number),
    }


def nr_carrier(arguments: dict[str, Any]) -> Carrier:
    """The run of slots that starts at the slot named by :func:`carrier_arguments`."""
    slots_per_frame = 10 * arguments["subcarrier_spacing"] // 15
    return Carrier(
        num_subcarriers=SUBCARRIERS_PER_PRB * arguments["n_size_grid"],
        slots_per_frame=slots_per_frame,
        symbols_per_slot=12 if arguments["cyclic_prefix"] == "extended" else 14,
        first_slot=slots_per_frame * arguments["frame_number"] + arguments["slot_number"],
        first_prb=arguments["n_start_grid"],
    )


def nr_normal_prefix(carrier: Carrier, fft_size: int) -> int:
    """The cyclic prefix in samples of all symbols but the first of each half subframe."""
    return fft_size // 4 if carrier.symbols_per_slot == 12 else 9 * fft_size // NR_FFT_SIZE_STEP


def nr_prefix_lengths(carrier: Carrier, fft_size: int, num_slots: int) -> NDArray[np.int64]:
    """The cyclic prefix in samples of each symbol, ``[num_slots * symbols_per_slot]``.

    With the normal prefix, the first symbol of each half subframe is longer by what fills 0.5 ms.
    """
    symbols = carrier.first_slot * carrier.symbols_per_slot + np.arange(
        num_slots * carrier.symbols_per_slot, dtype=np.int64
    )
    lengths = np.full(symbols.shape, nr_normal_prefix(carrier, fft_size), np.int64)
    if carrier.symbols_per_slot == 14:
        slots_per_subframe = carrier.slots_per_frame // 10
        starts_half_subframe = symbols % (7 * slots_per_subframe) == 0
        lengths[starts_half_subframe] += slots_per_subframe * fft_size // NR_FFT_SIZE_STEP
    return lengths
