"""Channel models to and from plain JSON.

Sionna's keep no record of their arguments, so those are read back from their attributes.
"""

import inspect
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT
from sionna.phy.channel.tr38901 import CDL, TDL, PanelArray

from ..nr.high_speed_train import HighSpeedTrain
from ..private_names import read

_PROFILES = ("A", "B", "C", "D", "E")
_FIXED_SPREADS = {"A30": 30e-9, "B100": 100e-9, "C300": 300e-9}
_MOTION = ("delay_spread", "carrier_frequency", "min_speed", "max_speed")
_CORRELATIONS = ("spatial_corr_mat", "rx_corr_mat", "tx_corr_mat")
_ARRAY_ARGUMENTS = (
    *("num_rows_per_panel", "num_cols_per_panel", "num_rows", "num_cols"),
    *("polarization", "polarization_type", "panel_vertical_spacing", "panel_horizontal_spacing"),
    *("element_vertical_spacing", "element_horizontal_spacing", "precision"),
)


def _as_json(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: np.asarray(read(source, name)).tolist() for name in names}


def _array_to_config(array: PanelArray) -> dict[str, Any]:
    return _as_json(array, _ARRAY_ARGUMENTS) | {
        "antenna_pattern": read(array.ant_pol1, "pattern"),
        "carrier_frequency": SPEED_OF_LIGHT / float(read(array, "lambda_0")),
    }


def _tdl_arguments(model: TDL) -> dict[str, Any]:
    names = ("num_sinusoids", "los_angle_of_arrival", "num_rx_ant", "num_tx_ant")
    arguments = _as_json(model, names)
    for name in _CORRELATIONS:
        root = read(model, f"{name}_sqrt")
        if root is not None:
            root = root.numpy().reshape(root.shape[-2:]).astype(complex)
            matrix = root @ root.conj().T
            arguments[name] = [matrix.real.tolist(), matrix.imag.tolist()]
            # A TDL with the joint matrix has no attributes for the other two.
            if name == "spatial_corr_mat":
                break
    return arguments


def _cdl_arguments(model: CDL) -> dict[str, Any]:
    arguments: dict[str, Any] = {"direction": read(model, "direction")}
    ends = ("ut", "bs") if read(model, "direction") == "uplink" else ("bs", "ut")
    for end, side in zip(ends, ("tx", "rx"), strict=True):
        arguments[f"{end}_array"] = _array_to_config(read(model, f"{side}_array"))
        arguments[f"{end}_orientation"] = np.asarray(read(model, f"{side}_orientation")).tolist()
    return arguments


def model_to_config(model: Any) -> dict[str, Any]:
    """The class and arguments of a TDL, a CDL or a train."""
    if type(model) is HighSpeedTrain:
        names = inspect.signature(HighSpeedTrain).parameters
        return {"class": "HighSpeedTrain"} | {name: getattr(model, name) for name in names}
    if type(model) in (TDL, CDL):
        own = _tdl_arguments(model) if type(model) is TDL else _cdl_arguments(model)
        common = _as_json(model, (*_MOTION, "precision"))
        fixed = type(model) is TDL and not read(model, "scale_delays")
        for profile in _FIXED_SPREADS if fixed else _PROFILES:
            stored = {"class": type(model).__name__, "model": profile, **common, **own}
            if np.array_equal(read(model_from_config(stored), "delays"), read(model, "delays")):
                return stored
    raise TypeError(
        f"The channel model, a {type(model).__name__}, cannot be saved: only Sionna's TDL and CDL "
        "with their standard profiles can, and HighSpeedTrain. Save the receiver as a model of its "
        "own, and make the channel in code."
    )


def model_from_config(stored: dict[str, Any]) -> TDL | CDL | HighSpeedTrain:
    """The inverse of :func:`model_to_config`."""
    arguments = dict(stored)
    kind = arguments.pop("class")
    if kind == "HighSpeedTrain":
        return HighSpeedTrain(**arguments)
    if kind == "TDL":
        for name in arguments.keys() & _CORRELATIONS:
            real, imaginary = np.array(arguments[name])
            arguments[name] = real + 1j * imaginary
        arguments["delay_spread"] = _FIXED_SPREADS.get(stored["model"], stored["delay_spread"])
        return TDL(**arguments)
    if kind != "CDL":
        raise ValueError(f"The stored channel model {kind!r} is unknown. Upgrade ddlayers.")
    dtype = tf.float32 if stored["precision"] == "single" else tf.float64
    for end in ("ut", "bs"):
        arguments[f"{end}_array"] = PanelArray(**arguments[f"{end}_array"])
        arguments[f"{end}_orientation"] = tf.constant(arguments[f"{end}_orientation"], dtype)
    return CDL(**arguments)
