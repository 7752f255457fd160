"""Every use of a private name of Keras, TensorFlow or Sionna.

Any release of theirs may remove one. ``tests/test_private_names.py`` then says which.
"""

import importlib
from typing import Any

import keras
import sionna.phy

#: Names in private modules, as ``module:name``.
IMPORTED = {
    "keras_state": "keras.src.backend.common.global_state:get_global_attribute",
    "stateless": "keras.src.backend.common.stateless_scope:in_stateless_scope",
    "tape": "tensorflow.python.eager.record:could_possibly_record",
    "unrecorded": "tensorflow.python.eager.record:stop_recording",
    "context": "tensorflow.python.eager.context:context_safe",
}
# fmt: off
_MOTION = ("delay_spread", "carrier_frequency", "min_speed", "max_speed", "precision", "delays")
#: For each class, the attributes that :func:`read` may take from it, less their underscore.
ATTRIBUTES = {
    "Layer": ("flatten_layers",),
    "Context": ("initialized",),
    "Config": ("seed", "np_rng"),
    "OFDMDemodulator": ("phase_compensation",),
    "PilotPattern": ("pilots",),
    "SystemLevelChannel": ("scenario",),
    "LDPC5GEncoder": ("bg", "encode_fast"),
    "TBEncoder": ("encoder",),
    "Demapper": ("logits2llrs",),
    "SymbolLogits2LLRs": ("method", "hard_out"),
    "PUSCHTransmitter": (
        "tb_size", "target_coderate", "num_bits_per_symbol", "n_rnti", "n_id", "pusch_configs",
        "pusch_config", "resource_grid", "pilot_pattern", "tb_encoder", "layer_mapper", "precoder",
        "precoding",
    ),
    "PUSCHPrecoder": ("w",),
    "TDL": (
        *_MOTION, "scale_delays", "num_sinusoids", "los_angle_of_arrival", "num_rx_ant",
        "num_tx_ant", "spatial_corr_mat_sqrt", "rx_corr_mat_sqrt", "tx_corr_mat_sqrt",
    ),
    "CDL": (*_MOTION, "direction", "tx_array", "rx_array", "tx_orientation", "rx_orientation"),
    "PanelArray": (
        "num_rows_per_panel", "num_cols_per_panel", "num_rows", "num_cols", "polarization",
        "polarization_type", "panel_vertical_spacing", "panel_horizontal_spacing",
        "element_vertical_spacing", "element_horizontal_spacing", "precision", "lambda_0",
    ),
    "AntennaElement": ("pattern",),
}
# fmt: on


def _missing(name: str) -> ImportError:
    return ImportError(
        f"ddlayers needs the private name {name}, which the installed release no longer has. "
        "Upgrade ddlayers, or install the versions that its manual lists as tested."
    )


def imported(key: str) -> Any:
    """An entry of :data:`IMPORTED`."""
    module, name = IMPORTED[key].split(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise _missing(f"{module}.{name}") from error


def read(source: Any, name: str) -> Any:
    """``source._name``, which :data:`ATTRIBUTES` must list."""
    if not any(name in ATTRIBUTES.get(kind.__name__, ()) for kind in type(source).__mro__):
        raise KeyError(f"{type(source).__name__}._{name} is not listed in ATTRIBUTES.")
    if not hasattr(source, f"_{name}"):
        raise _missing(f"{type(source).__name__}._{name}")
    return getattr(source, f"_{name}")


def write(target: Any, values: dict[str, Any]) -> None:
    """Set ``target._name`` for each of these names, for Sionna's own code to read."""
    for name, value in values.items():
        setattr(target, f"_{name}", value)


def tape_is_recording() -> bool:
    """Whether an eager call may be differentiated."""
    return bool(imported("tape")())


def unrecorded() -> Any:
    """A context in which no tape records."""
    return imported("unrecorded")()


def keras_is_training() -> bool:
    """The ``training`` flag of the Keras call that is under way."""
    return bool(getattr(imported("keras_state")("current_call_ctx"), "training", False))


def keras_is_stateless() -> bool:
    """Whether weights are being read from a ``StatelessScope``."""
    return bool(imported("stateless")())


def with_sublayers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """A layer, and all the layers within it."""
    return read(layer, "flatten_layers")()


def tensorflow_has_started() -> bool:
    """Whether TensorFlow has computed anything in this process, by any route."""
    context = imported("context")()
    return context is not None and bool(read(context, "initialized"))


def resume_sionnas_seed(seed: int | None, numpy_generator: Any) -> None:
    """Put these back. The public setter would restart the generators, not resume them."""
    sionna.phy.config._seed, sionna.phy.config._np_rng = seed, numpy_generator
