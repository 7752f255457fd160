"""Checks of plain arguments, with errors that give the value, the cause and the remedy.

This file needs no TensorFlow, so the command line can refuse a mistake at once.
"""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

#: In one grid. The work on each subcarrier grows with their cube.
MAX_STREAMS = 8
#: DFT-s-OFDM, and OTFS.
SPREADINGS = ("dft", "dd")
#: In Hz. A lower carrier is probably in the wrong unit.
LOWEST_CARRIER = 1e6


class ModelWarning(UserWarning):
    """The settings are valid, but outside what the channel model behind a layer can follow."""


def warn(message: str) -> None:
    """Issue a :class:`ModelWarning`. Python shows a repeated text once."""
    warnings.warn(message, ModelWarning, stacklevel=1)


def _plain(value: Any) -> Any:
    """Sionna's helpers return lags and sizes as tensors."""
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def integer(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, reason: str = ""
) -> int:
    """``value`` as an ``int`` from ``low`` to ``high``, bounds that ``reason`` explains."""
    value = _plain(value)
    bounds = f" from {low} to {high} {reason}".rstrip() if high < math.inf else ""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name}={value!r} is not an integer. Pass one{bounds}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name}={value} is out of range. Pass an integer{bounds}.")
    return int(value)


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, unit: str = ""
) -> float:
    """``value`` as a finite ``float`` from ``low`` to ``high``."""
    value = _plain(value)
    bounds = f"{low:g} to {high:g}" if high < math.inf else f"{low:g} or more"
    remedy = f"Pass {bounds}, in {unit}." if unit else f"Pass {bounds}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a number. {remedy}")
    if not math.isfinite(value):
        raise ValueError(f"{name}={value} is not finite. {remedy}")
    if not low <= float(value) <= high:
        fault = "negative" if float(value) < 0 <= low else "out of range"
        raise ValueError(f"{name}={float(value):g} is {fault}. {remedy}")
    # Adding zero turns -0.0, which would seed other frames in a sweep, into 0.0.
    return float(value) + 0.0


def flag(name: str, value: Any) -> bool:
    """``value`` as a ``bool``; a string such as ``"no"`` would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} is not a flag. Pass True or False.")
    return bool(value)


def choice(name: str, value: Any, choices: Sequence[Any], meaning: str = "") -> Any:
    """The one of ``choices`` that equals ``value``."""
    listed = ", ".join(f"{c:g}" if isinstance(c, float) else str(c) for c in choices)
    remedy = f"Use one of: {listed} {meaning}".rstrip()
    if isinstance(choices[0], str) and not isinstance(value, str):
        raise TypeError(f"{name}={value!r} is not a name. {remedy}.")
    if value not in choices:
        raise ValueError(f"{name}={value!r} is not supported. {remedy}.")
    return choices[choices.index(value)]


def frequency_offsets(value: Any, num_users: int, subcarrier_spacing: float) -> tuple[float, ...]:
    """A link's ``frequency_offset``: one value in Hz for all users, or one for each."""
    values = np.asarray(value).tolist() if hasattr(value, "shape") else value
    values = values if isinstance(values, list | tuple) else [values]
    if len(values) not in (1, num_users):
        raise ValueError(
            f"frequency_offset={value!r} has {len(values)} values, but there are {num_users} "
            "users. Pass one for all of them, or one for each."
        )
    limits = (-subcarrier_spacing, subcarrier_spacing, "Hz")
    return tuple(number("frequency_offset", offset, *limits) for offset in values)
