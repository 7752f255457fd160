"""Resource grids to and from plain JSON.

Saved models hold these dictionaries, so a key may be added but never removed or given another
meaning.
"""

import base64
import dataclasses
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.nr import CarrierConfig
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ..nr.limits import MAX_NUM_ELEMENTS
from ..nr.srs_config import SRSConfig
from ..nr.srs_grid import SRSResourceGrid

_PILOT_DTYPES: dict[str, np.dtype[Any]] = {"single": np.dtype("<c8"), "double": np.dtype("<c16")}

# The keys that every release has written.
_SHARED = ("fft_size", "dc_null", "precision")
_NUMEROLOGY = ("subcarrier_spacing", "cyclic_prefix_length", "num_guard_carriers")
_ARGUMENTS = {
    "srs": ("num_slots", "srs_slots", "srs", *_SHARED, *_NUMEROLOGY),
    "srs_carrier": ("carrier", "num_slots", "srs_slots", "srs", *_SHARED),
    "sionna": ("num_ofdm_symbols", "num_tx", "num_streams_per_tx", *_SHARED, *_NUMEROLOGY),
}
# fmt: off
_SRS_FIELDS = (
    "comb", "comb_offset", "cyclic_shift", "num_ports", "num_symbols", "start_symbol", "n_id",
    "hopping", "c_srs", "b_srs", "b_hop", "n_rrc", "n_shift", "repetition", "resource_type",
    "period", "offset", "power_boost_db",
)
_CARRIER_FIELDS = (
    "subcarrier_spacing", "cyclic_prefix", "n_size_grid", "n_start_grid", "slot_number",
    "frame_number",
)
# fmt: on


def grid_to_config(rg: ResourceGrid) -> dict[str, Any]:
    """Describe a grid in plain JSON, for :func:`grid_from_config`.

    An :class:`SRSResourceGrid` is stored by its arguments, and with its pilot pattern only if that
    was changed afterwards. Any other grid is stored as a Sionna ``ResourceGrid`` with its mask and
    pilots, bit for bit. Pilots are stored as they are sent: after any normalisation, and as
    constants.
    """
    if not isinstance(rg, ResourceGrid):
        raise TypeError(f"rg must be a Sionna ResourceGrid, not {type(rg).__name__}.")
    # The pilots must be read as numbers even if a graph is being traced.
    with tf.init_scope():
        return _srs_config(rg) if isinstance(rg, SRSResourceGrid) else _sionna_config(rg)


def grid_from_config(config: Mapping[str, Any]) -> ResourceGrid:
    """Rebuild the grid that :func:`grid_to_config` described."""
    if not isinstance(config, Mapping):
        raise TypeError(f"config must be a dict from grid_to_config, not {type(config).__name__}.")
    try:
        with tf.init_scope():
            return _build(config)
    except KeyError as error:
        raise ValueError(
            f"The stored resource grid is damaged: it lacks {error}. Save the model again."
        ) from error
    except (TypeError, ValueError, AssertionError, zlib.error) as error:
        # Sionna reports invalid arguments with AssertionError.
        raise ValueError(
            f"The stored resource grid is damaged, or from a later release of ddlayers: {error}"
        ) from error


def _srs_config(rg: SRSResourceGrid) -> dict[str, Any]:
    config: dict[str, Any] = {
        "num_slots": rg.num_slots,
        "srs_slots": list(rg.srs_slots),
        "srs": tf.nest.map_structure(
            dataclasses.asdict, list(rg.srs) if isinstance(rg.srs, tuple) else rg.srs
        ),
        **_shared_arguments(rg),
    }
    if rg._carrier_arguments is None:
        config |= {"kind": "srs", **_numerology(rg)}
    else:
        config |= {"kind": "srs_carrier", "carrier": dict(rg._carrier_arguments)}
    mask, pilots = rg._generated
    pattern = rg.pilot_pattern
    if not (
        pattern.precision == rg.precision
        and np.array_equal(pattern.mask, mask)
        and np.array_equal(pattern.pilots, pilots)
    ):
        config["pilot_pattern"] = _pattern_to_config(pattern)
    return config


def _sionna_config(rg: ResourceGrid) -> dict[str, Any]:
    if rg.num_time_samples != rg.num_ofdm_symbols * (rg.fft_size + rg.cyclic_prefix_length):
        raise ValueError(
            f"A {type(rg).__name__} cannot be stored: its symbol timing is not that of Sionna's "
            "ResourceGrid. For NR's cyclic prefixes, use SRSResourceGrid.from_carrier."
        )
    return {
        "kind": "sionna",
        "num_ofdm_symbols": int(rg.num_ofdm_symbols),
        "num_tx": int(rg.num_tx),
        "num_streams_per_tx": int(rg.num_streams_per_tx),
        **_shared_arguments(rg),
        **_numerology(rg),
        "pilot_pattern": _pattern_to_config(rg.pilot_pattern),
    }


def _shared_arguments(rg: ResourceGrid) -> dict[str, Any]:
    return {"fft_size": int(rg.fft_size), "dc_null": bool(rg.dc_null), "precision": rg.precision}


def _numerology(rg: ResourceGrid) -> dict[str, Any]:
    return {
        "subcarrier_spacing": float(rg.subcarrier_spacing),
        "cyclic_prefix_length": int(rg.cyclic_prefix_length),
        "num_guard_carriers": [int(count) for count in rg.num_guard_carriers],
    }


def _build(config: Mapping[str, Any]) -> ResourceGrid:
    kind = config["kind"]
    if kind not in _ARGUMENTS:
        raise ValueError(f"its kind {kind!r} is not one of {tuple(_ARGUMENTS)}.")
    if unknown := set(config) - {"kind", "pilot_pattern", *_ARGUMENTS[kind]}:
        raise ValueError(f"it has the unknown keys {sorted(unknown)}.")
    # Every argument is looked up, so that a lost one cannot fall back to a default.
    arguments = {name: config[name] for name in _ARGUMENTS[kind]}
    if kind == "sionna":
        return ResourceGrid(
            **arguments, pilot_pattern=_pattern_from_config(config["pilot_pattern"])
        )

    stored = arguments["srs"]
    is_one = isinstance(stored, Mapping)
    users = [SRSConfig(**_complete(user, _SRS_FIELDS)) for user in ([stored] if is_one else stored)]
    arguments["srs"] = users[0] if is_one else users
    if kind == "srs":
        grid = SRSResourceGrid(**arguments)
    else:
        arguments["carrier"] = CarrierConfig(**_complete(arguments["carrier"], _CARRIER_FIELDS))
        grid = SRSResourceGrid.from_carrier(**arguments)
    if "pilot_pattern" in config:
        grid.pilot_pattern = _pattern_from_config(config["pilot_pattern"])
    return grid


def _complete(stored: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    if unknown := set(stored) - set(names):
        raise ValueError(f"it has the unknown keys {sorted(unknown)}.")
    return {name: stored[name] for name in names}


def _pattern_to_config(pattern: PilotPattern) -> dict[str, Any]:
    _check_mask_shape(tuple(pattern.mask.shape))
    mask = np.asarray(pattern.mask, bool)
    pilots = np.asarray(pattern.pilots).astype(_PILOT_DTYPES[pattern.precision])
    return {
        "shape": list(mask.shape),
        "precision": pattern.precision,
        "mask": _encode(np.packbits(mask).tobytes()),
        "pilots": _encode(pilots.tobytes()),
    }


def _pattern_from_config(config: Mapping[str, Any]) -> PilotPattern:
    shape = tuple(config["shape"])
    _check_mask_shape(shape)
    num_elements = math.prod(shape)
    packed = np.frombuffer(_decode(config["mask"], -(-num_elements // 8)), np.uint8)
    mask = np.unpackbits(packed, count=num_elements).reshape(shape).astype(bool)
    dtype = _PILOT_DTYPES[config["precision"]]
    num_pilots = int(np.count_nonzero(mask))
    pilots = np.frombuffer(_decode(config["pilots"], num_pilots * dtype.itemsize), dtype)
    pilots = pilots.reshape(*shape[:2], num_pilots // (shape[0] * shape[1]))
    return PilotPattern(mask, pilots.astype(dtype.newbyteorder("=")), precision=config["precision"])


def _check_mask_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 4 or min(shape) < 1 or math.prod(shape) > MAX_NUM_ELEMENTS:
        raise ValueError(
            f"A stored pilot mask has four axes and at most {MAX_NUM_ELEMENTS:,} elements, but "
            f"this one has shape {shape}. Use a smaller grid."
        )


def _encode(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data)).decode("ascii")


def _decode(text: str, num_bytes: int) -> bytes:
    stream = zlib.decompressobj()
    data = stream.decompress(base64.b64decode(text, validate=True), num_bytes + 1)
    if len(data) != num_bytes or not stream.eof:
        raise ValueError(f"an array of its pilot pattern does not have {num_bytes} bytes.")
    return data
