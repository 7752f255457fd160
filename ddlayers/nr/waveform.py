"""NR's OFDM waveform: where a PUSCH lies in its slot, and the symbol phases (TS 38.211 5.4)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..checks import LOWEST_CARRIER, number
from .carrier import (
    NR_FFT_SIZE_STEP,
    SUBCARRIERS_PER_PRB,
    Carrier,
    carrier_arguments,
    nr_carrier,
    nr_prefix_lengths,
)
from .config_fields import first_common_prb
from .limits import MAX_FFT_SIZE


def checked_carrier_frequency(value: Any) -> float:
    """For the symbol phases, which need it to the Hz."""
    if str(getattr(getattr(value, "dtype", None), "name", "")) == "float32":
        raise TypeError(
            f"carrier_frequency={float(value):.0f} is in single precision, which rounds it by "
            "hundreds of Hz. Pass a Python number."
        )
    unit = "Hz, such as 3619.2e6"
    return number("carrier_frequency", value, LOWEST_CARRIER, unit=unit)


def symbol_phases(carrier: Carrier, num_slots: int, carrier_frequency: float) -> np.ndarray:
    r"""Each symbol's factor :math:`e^{-j 2 \pi f_0 t}`, at its prefix's end in the subframe."""
    per_subframe, size = carrier.slots_per_frame // 10, NR_FFT_SIZE_STEP
    subframe = dataclasses.replace(carrier, first_slot=0)
    starts = np.cumsum(nr_prefix_lengths(subframe, size, per_subframe) + size) - size
    times = starts / (size * 15e3 * per_subframe)
    first = carrier.first_slot * carrier.symbols_per_slot
    symbols = (first + np.arange(num_slots * carrier.symbols_per_slot)) % len(times)
    return np.exp(-2j * np.pi * (carrier_frequency * times[symbols] % 1))


def placement(configs: Sequence[Any]) -> dict[str, Any]:
    """The carrier, and the allocation's PRBs and symbols in it, of users who are alike."""
    require_one_carrier(configs)
    return _placement(configs[0])


def require_one_carrier(configs: Sequence[Any]) -> None:
    """Users can be placed on one grid only then."""
    first, *others = (carrier_arguments(config.carrier) for config in configs)
    for user, other in enumerate(others, 1):
        for name in (name for name in first if other[name] != first[name]):
            raise ValueError(
                f"User {user} has carrier.{name}={other[name]!r} and user 0 has {first[name]!r}, "
                "but they share one grid. Give all the same carrier, and place each user on it "
                "with n_start_bwp and n_size_bwp."
            )


def _placement(config: Any) -> dict[str, Any]:
    carrier = carrier_arguments(config.carrier)
    start, size = carrier["n_start_grid"], carrier["n_size_grid"]
    first, count = first_common_prb(config) - start, config.num_resource_blocks
    if not 0 <= first <= size - count:
        raise ValueError(
            f"n_start_bwp={config.n_start_bwp} with {count} resource blocks lies outside the "
            f"carrier, which has the blocks {start} to {start + size - 1}. Change n_start_bwp or "
            "n_size_bwp."
        )
    symbols = [int(x) for x in config.symbol_allocation]
    return {"carrier": carrier, "blocks": [int(first), int(count)], "symbols": symbols}


class Waveform:
    """One slot at a sample rate. ``carrier_frequency=None`` has no symbol phases."""

    #: Whether the samples begin at the lag 0, and not at the channel's first lag.
    begins_at_lag_zero = True

    def __init__(self, placed: dict[str, Any], sample_rate: Any, carrier_frequency: Any) -> None:
        carrier, spacing = (
            nr_carrier(placed["carrier"]),
            1e3 * placed["carrier"]["subcarrier_spacing"],
        )
        self.sample_rate = number("sample_rate", sample_rate, unit="Hz")
        self.fft_size = _fft_size(self.sample_rate, spacing, carrier.num_subcarriers)
        if carrier_frequency is not None:
            carrier_frequency = checked_carrier_frequency(carrier_frequency)
        self.carrier_frequency: float | None = carrier_frequency
        #: Of all the slot's symbols.
        self.prefixes = nr_prefix_lengths(carrier, self.fft_size, 1)
        self.phases = symbol_phases(carrier, 1, carrier_frequency or 0.0)
        #: For each slot of a subframe: its first prefix, and its phase over this slot's. Nothing
        #: else differs between the slots.
        subframe, count = dataclasses.replace(carrier, first_slot=0), carrier.slots_per_frame // 10
        firsts = slice(None, None, carrier.symbols_per_slot)
        self._first_prefixes = nr_prefix_lengths(subframe, self.fft_size, count)[firsts]
        self._slot_phases = (
            symbol_phases(subframe, count, carrier_frequency or 0.0)[firsts] / self.phases[0]
        )
        #: The prefixes of the longest slot. From 60 kHz on, some slots are shorter.
        self.longest_prefixes = np.r_[self._first_prefixes.max(), self.prefixes[1:]]
        #: The allocation's symbols, and its subcarriers counted from DC.
        self.symbols = placed["symbols"][0] + np.arange(placed["symbols"][1])
        first, count = (SUBCARRIERS_PER_PRB * prbs for prbs in placed["blocks"])
        self.subcarriers = first - carrier.num_subcarriers // 2 + np.arange(count)

    def from_longest(self, samples: tf.Tensor, slot_number: tf.Tensor) -> tf.Tensor:
        """The slots ``slot_number [batch or 1]``, from this one with ``longest_prefixes``."""
        advances = self.longest_prefixes[0] - self._first_prefixes
        return _moved(samples, slot_number, advances, self._slot_phases)

    def from_slot(self, samples: tf.Tensor, slot_number: tf.Tensor) -> tf.Tensor:
        """The samples of the slots ``slot_number``, with this slot's timing and phase."""
        advances = self._first_prefixes - self.prefixes[0]
        return _moved(samples, slot_number, advances, self._slot_phases.conj())


class SionnaWaveform(Waveform):
    """Some ``symbols`` and ``subcarriers`` of a grid, as Sionna's ``OFDMModulator`` sends it."""

    begins_at_lag_zero = False

    def __init__(self, rg: Any, symbols: slice, subcarriers: slice) -> None:
        self.fft_size, self.phases = int(rg.fft_size), np.ones(rg.num_ofdm_symbols)
        self.prefixes = np.full(rg.num_ofdm_symbols, int(rg.cyclic_prefix_length))
        # All slots are the same.
        self.longest_prefixes, self._first_prefixes = self.prefixes, self.prefixes[:1]
        self._slot_phases = self.phases[:1]
        self.symbols = np.r_[symbols]
        self.subcarriers = np.r_[subcarriers] - self.fft_size // 2


def _moved(
    samples: tf.Tensor, slot_number: tf.Tensor, advances: np.ndarray, phases: np.ndarray
) -> tf.Tensor:
    """``samples [batch, ., ., sample]``, advanced and rotated by each slot's entries."""
    slot, length, moved = slot_number[:, None, None, None] % len(phases), samples.shape[-1], samples
    for advance in np.unique(advances[advances != 0]):
        padded = tf.pad(samples, [(0, 0), (0, 0), (0, 0), (abs(advance),) * 2])
        own = padded[..., abs(advance) + advance :][..., :length]
        moved = tf.where(tf.gather(advances, slot) == advance, own, moved)
    return moved * tf.gather(tf.constant(phases, samples.dtype), slot)


def _fft_size(sample_rate: float, spacing: float, num_subcarriers: int) -> int:
    size = round(sample_rate / spacing)
    is_whole = size * spacing == round(sample_rate) and size % NR_FFT_SIZE_STEP == 0
    if is_whole and num_subcarriers <= size <= MAX_FFT_SIZE:
        return size
    usual = max(NR_FFT_SIZE_STEP, 1 << (num_subcarriers - 1).bit_length())
    raise ValueError(
        f"sample_rate={sample_rate:g} gives symbols of {sample_rate / spacing:g} samples at "
        f"{spacing:g} Hz. They must hold the carrier's {num_subcarriers} subcarriers, and be a "
        f"multiple of {NR_FFT_SIZE_STEP} up to {MAX_FFT_SIZE} for whole prefixes. One slot is 14 "
        f"such symbols, or about {15 * usual} samples at {usual * spacing / 1e6:g}e6 Hz. Resample "
        "to such a rate, and pass it in Hz."
    )


def require_samples(domain_name: str, domain: str, sample_rate: Any, frequency: Any) -> None:
    """The waveform's arguments would otherwise be ignored."""
    if sample_rate is not None and domain != "time":
        raise ValueError(
            f'sample_rate={sample_rate} would be ignored, since {domain_name}="{domain}" has no '
            f'samples. Pass {domain_name}="time".'
        )
    if frequency is not None and sample_rate is None:
        raise ValueError(
            f"carrier_frequency={frequency} would be ignored, since only NR's own waveform has "
            "symbol phases. Also pass sample_rate."
        )
