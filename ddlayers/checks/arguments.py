"""Checks of the arguments that several layers share."""

from typing import Any

import numpy as np

from . import LOWEST_CARRIER, integer, number, warn

MAX_TAPS = 2048
MAX_BLOCKS = 64
MAX_ITERATIONS = 100_000
#: Doppler, in subcarrier spacings, that a block may hold before the block model fails.
MAX_DOPPLER_PER_BLOCK = 0.125
#: In seconds. A longer one is probably in the wrong unit.
LONGEST_DELAY_SPREAD, LONGEST_AHEAD = 1e-2, 0.5


def iterations(name: str, value: Any) -> int:
    """A count of solver steps."""
    return integer(name, value, 1, MAX_ITERATIONS)


def first_lag(l_min: Any) -> int:
    """``l_min``, which Sionna's demodulator needs to be zero or negative."""
    return integer("l_min", l_min, -MAX_TAPS, 0)


def lags(l_min: Any, l_max: Any) -> tuple[int, int]:
    """The first and last lag of the taps."""
    low, high = integer("l_min", l_min), integer("l_max", l_max)
    if low > high:
        raise ValueError(
            f"l_min={low} is above l_max={high}, which leaves no taps. Pass the earliest lag "
            "first, as from Sionna's time_lag_discrete_time_channel."
        )
    if high - low >= MAX_TAPS:
        raise ValueError(
            f"l_min={low} and l_max={high} span {high - low + 1} taps, past the limit of "
            f"{MAX_TAPS}. Lags count samples: narrow them to the channel's delay spread."
        )
    return first_lag(low), high


def bits_per_symbol(value: Any) -> int:
    """The bits of a square QAM symbol."""
    bits = integer("num_bits_per_symbol", value)
    if bits not in (2, 4, 6, 8):
        raise ValueError(
            f"num_bits_per_symbol={bits} is not supported: the detectors need square QAM. "
            "Pass 2, 4, 6 or 8, for 4- to 256-QAM."
        )
    return bits


def block_count(num_blocks: Any, fft_size: int) -> int:
    """A number of equal blocks in a symbol."""
    count = integer("num_blocks", num_blocks, 1, MAX_BLOCKS)
    if fft_size % count:
        divisors = [n for n in range(1, 17) if fft_size % n == 0]
        raise ValueError(
            f"num_blocks={count} does not divide fft_size={fft_size}, so the blocks would be "
            f"unequal. Pass one of {divisors}."
        )
    return count


def doppler(max_doppler: Any, subcarrier_spacing: float, num_blocks: int) -> float:
    """``max_doppler`` in Hz, with a warning when ``num_blocks`` values a symbol cannot follow."""
    value = number("max_doppler", max_doppler, unit="Hz")
    limit = MAX_DOPPLER_PER_BLOCK * num_blocks * subcarrier_spacing
    if value > limit:
        warn(
            f"max_doppler={value:g} Hz is beyond the {limit:g} Hz that a model of {num_blocks} "
            f"blocks a symbol can follow at a spacing of {subcarrier_spacing:g} Hz. Expect an "
            "error floor. Use a wider subcarrier spacing, or check that the value is in Hz."
        )
    return value


def tracked_doppler(max_doppler: Any, subcarrier_spacing: float) -> float:
    """``max_doppler`` for the tracker, which follows about as much as four blocks do."""
    return doppler(max_doppler, subcarrier_spacing, 4)


def carrier(carrier_frequency: Any) -> float:
    """In Hz, with a warning where it looks like MHz or GHz."""
    value = number("carrier_frequency", carrier_frequency, unit="Hz")
    if value < LOWEST_CARRIER:
        warn(
            f"carrier_frequency={value:g} is taken in Hz, which leaves next to no Doppler. For "
            "4.9 GHz, pass 4.9e9."
        )
    return value


def delay_spread(value: Any) -> float:
    """In seconds."""
    return number("delay_spread", value, 0, LONGEST_DELAY_SPREAD, "seconds, such as 300e-9")


def times_ahead(ahead: Any) -> tuple[float, ...]:
    """One or more times to predict, in seconds."""
    times = np.asarray(ahead, object)
    if times.ndim > 1 or not times.size:
        raise ValueError(f"ahead has shape {list(times.shape)}. Pass a list of one or more times.")
    unit = "seconds, such as 2.5e-3"
    return tuple(number("ahead", time, 0, LONGEST_AHEAD, unit) for time in times.ravel())
