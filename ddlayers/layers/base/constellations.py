"""Sionna's ``Constellation`` and ``Demapper`` as arguments of a detector."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Constellation, Demapper

from ... import checks, private_names

MOST_BITS = 8
#: The detector's prior has the power 1. Beyond this factor from that, it is noticeably wrong.
POWER_TOLERANCE = 1.25


def sent_constellation(constellation: Any, demapper: Any, num_bits: Any) -> Constellation | None:
    """The one that the arguments name, or ``None`` for Sionna's QAM."""
    if constellation is not None and not isinstance(constellation, Constellation):
        raise TypeError(
            f"constellation is a {type(constellation).__name__}. Pass the mapper's "
            'sionna.phy.mapping.Constellation; for your own points, one of the type "custom".'
        )
    named = [constellation, demapper.constellation if isinstance(demapper, Demapper) else None]
    if not (given := [each for each in named if each is not None]):
        return None
    first, last = given[0], given[-1]
    if first is not last and not first.constellation_type == last.constellation_type != "custom":
        raise ValueError(
            "constellation is not the demapper's own, so decisions and LLRs could disagree. Make "
            "the demapper from it, or leave it out."
        )
    bits = checks.integer("num_bits_per_symbol", num_bits, 1, MOST_BITS)
    if wrong := {each.num_bits_per_symbol for each in given} - {bits}:
        raise ValueError(
            f"num_bits_per_symbol={bits}, but the constellation has {wrong.pop()}. Pass its own."
        )
    points = tf.get_static_value(first())
    power = 1.0 if points is None else np.mean(abs(points) ** 2)
    if not 1 / POWER_TOLERANCE < power < POWER_TOLERANCE:
        checks.warn(
            f"The constellation has the mean power {power:.3g}, but the detector expects 1. Make "
            "it with normalize=True."
        )
    return None if first.constellation_type == "qam" else first


def current_points(constellation: Constellation | None) -> tf.Tensor | None:
    """``[1, point]``, as a mapper would send them now; ``None`` if they cannot change."""
    if constellation is None or constellation.constellation_type != "custom":
        return None
    return constellation()[None]


@contextlib.contextmanager
def with_points(constellation: Constellation | None, points: tf.Tensor | None) -> Iterator[None]:
    """Makes the points an input of a trace, which would otherwise freeze them.

    Sionna's demapper then also gets them normalised, which by itself it does not.
    """
    if constellation is None or points is None:
        yield
        return
    own, constellation.points = constellation.points, points[0]
    try:
        yield
    finally:
        constellation.points = own


def constellation_to_config(constellation: Constellation) -> dict[str, Any]:
    """With the present values of trainable points."""
    names = ("constellation_type", "num_bits_per_symbol", "precision")
    config = {name: getattr(constellation, name) for name in names}
    if constellation.constellation_type != "custom":
        return config
    if tf.is_symbolic_tensor(constellation.points):
        raise ValueError(
            "The constellation's points were last set inside a graph, so they have no value to "
            "store. Set them once more, eagerly, before you save."
        )
    points = constellation().numpy()
    return config | {"points": [points.real.tolist(), points.imag.tolist()]}


def constellation_from_config(config: dict[str, Any]) -> Constellation:
    """The inverse of :func:`constellation_to_config`."""
    if "points" in config:
        real, imaginary = np.array(config["points"])
        config = config | {"points": real + 1j * imaginary}
    return Constellation(**config)


def demapper_to_config(demapper: Demapper) -> dict[str, Any]:
    """The arguments of Sionna's."""
    if type(demapper) is not Demapper:
        raise TypeError(
            f"demapper is a {type(demapper).__name__}, whose code cannot be stored. Use Sionna's "
            "own Demapper, or a Keras layer."
        )
    inner = private_names.read(demapper, "logits2llrs")
    return {
        "demapping_method": private_names.read(inner, "method"),
        "hard_out": private_names.read(inner, "hard_out"),
        "precision": demapper.precision,
        "constellation": constellation_to_config(demapper.constellation),
    }


def demapper_from_config(config: dict[str, Any]) -> Demapper:
    """The inverse of :func:`demapper_to_config`."""
    constellation = constellation_from_config(config["constellation"])
    return Demapper(**config | {"constellation": constellation})
