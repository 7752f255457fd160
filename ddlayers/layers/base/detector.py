"""What the two detectors share."""

from collections import OrderedDict
from typing import Any

import keras
import tensorflow as tf
from sionna.phy.mapping import Demapper
from sionna.phy.ofdm import ResourceGrid

from ... import checks
from ...checks import arguments
from ...grid.frame import Frame
from ...kernels.constellation import Modulation
from .layer import Layer


def sublayer(name: str, value: Any) -> keras.layers.Layer | None:
    """A user's layer, which must be a Keras one to be trained and saved with ours."""
    if value is not None and not isinstance(value, keras.layers.Layer):
        raise TypeError(
            f"{name} is a {type(value).__name__}, not a Keras layer, so it could not be trained "
            "or saved. Wrap it in a keras.layers.Layer."
        )
    return value


def same_shape(name: str, value: tf.Tensor, like: tf.Tensor | list[Any]) -> tf.Tensor:
    """Check what a user's layer returned."""
    shape = like if isinstance(like, list) else list(like.shape)
    if not value.shape.is_compatible_with(shape):
        raise ValueError(f"{name} has shape {value.shape}. The layer must return {shape}.")
    return tf.ensure_shape(value, shape)


class Detector(Layer):
    """From ``(y, no)`` to LLRs."""

    _compile_eager_calls = True
    #: A stored model finds its outputs by their position, so new details go at the end.
    _details: tuple[str, ...]

    def _set_up(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        modulation: Modulation,
        demapper: keras.layers.Layer | Demapper | None,
        return_details: bool,
    ) -> None:
        self._frame = Frame(rg)
        self._frame.require_pilots()
        self._frame.require_data()
        self.rg = rg
        self.l_min, self.l_max = arguments.lags(l_min, l_max)
        self._qam, self.num_bits_per_symbol = modulation, modulation.num_bits
        self.demapper = demapper
        self.return_details = checks.flag("return_details", return_details)
        self._frame.warn_of_short_prefix(self.l_min, self.l_max)

    def _demap(self, x_hat: tf.Tensor, precision: tf.Tensor) -> dict[str, tf.Tensor]:
        """Estimates in Sionna's layout to ``llr``, ``x_hat`` and ``no_eff``."""
        no_eff = 1 / precision
        if self.demapper is None:
            llr = self._qam.llr(x_hat, precision)
        else:
            shape = [*x_hat.shape[:-1], x_hat.shape[-1] * self.num_bits_per_symbol]
            llr = same_shape("The demapper's output", self.demapper(x_hat, no_eff), shape)
        return {"llr": tf.cast(llr, self.rdtype), "x_hat": x_hat, "no_eff": no_eff}

    def _outputs(self, results: dict[str, tf.Tensor]) -> Any:
        llr = results["llr"]
        if not self.return_details:
            return llr
        # Keras would sort the keys of a plain dictionary.
        return llr, OrderedDict((name, results[name]) for name in self._details)
