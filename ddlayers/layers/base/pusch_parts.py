"""The parts of a ``PUSCHReceiver`` that a user may replace: what they get, and must return."""

from typing import Any

import keras
import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy.ofdm import OFDMDetector

from ... import checks
from ...checks import arguments, inputs
from ...kernels.numerics import swap_axes
from ...pusch.allocation import Allocation
from ...pusch.grants import Grants
from ...pusch.without_ici import WithoutICI
from ..turbo_iteration import TurboIteration
from .detector import same_shape

#: Turbo iterations after the first, unless the user says otherwise.
USUAL_ITERATIONS = 4
PERFECT = "perfect"
#: Sionna's arguments that have no place here, and why.
_REFUSED = {
    "tb_decoder": "decodes within its own loop, whose length num_iterations sets",
    "stream_management": "detects every user, from the antennas of all receivers",
}


def refuse_others(kwargs: dict[str, Any]) -> None:
    """Takes Sionna's other arguments out of ``kwargs``, where they may only be ``None``."""
    for name, reason in _REFUSED.items():
        if kwargs.pop(name, None) is not None:
            raise TypeError(
                f"{name} cannot be used, since this PUSCHReceiver {reason}. Leave it out, or use "
                "sionna.phy.nr.PUSCHReceiver."
            )


def iterations(given: Any, num_iterations: Any, **options: Any) -> tuple[TurboIteration, ...]:
    """Those ``given``, or new ones with these ``options``."""
    if num_iterations is not None:
        num_iterations = checks.integer(
            "num_iterations", num_iterations, 0, arguments.MAX_ITERATIONS
        )
    if given is None:
        count = 1 + (USUAL_ITERATIONS if num_iterations is None else num_iterations)
        return tuple(TurboIteration(**options) for _ in range(count))
    layers = tuple(given) if isinstance(given, list | tuple) else ()
    if not layers or not all(isinstance(each, TurboIteration) for each in layers):
        raise TypeError(
            f"iterations={given!r} is not a list of TurboIteration layers. Pass one or more, such "
            "as another receiver's iterations."
        )
    if num_iterations not in (None, len(layers) - 1):
        raise ValueError(
            f"num_iterations={num_iterations} follow a first iteration, but iterations has "
            f"{len(layers)} in all. Leave num_iterations out."
        )
    return layers


def _require_part(name: str, part: Any, call: str, grants: Grants) -> None:
    if isinstance(part, type) or not callable(part):
        raise TypeError(f"{name}={part!r} cannot be called with {call}. Pass an instance that can.")
    _require_alike(name, grants)


def _require_alike(name: str, grants: Grants) -> None:
    if not grants.are_alike:
        raise ValueError(
            f"{name} cannot be used with users who differ, since it has Sionna's layout, which "
            "gives all users one grid and one MCS. Make a receiver for each allocation."
        )


def detector(part: Any, grants: Grants) -> Any:
    """The ``mimo_detector``, if it suits these users."""
    if part is not None:
        _require_part("mimo_detector", part, "(y, h_hat, err_var, no)", grants)
    if isinstance(part, OFDMDetector) and grants.formats[0].spreading:
        raise ValueError(
            f"mimo_detector is a {type(part).__name__}, which takes each subcarrier for a QAM "
            "symbol, but the users have transform_precoding. Pass a function that equalises, and "
            "calls a Despreader before its demapper."
        )
    return part


def estimator(part: Any, grants: Grants, sample_rate: float | None) -> Any:
    """The ``channel_estimator``, if it suits these users."""
    if isinstance(part, str):
        checks.choice("channel_estimator", part, (PERFECT,))
        _require_alike("channel_estimator", grants)
        if sample_rate is not None:
            raise ValueError(
                f'channel_estimator="perfect" cannot be used with sample_rate={sample_rate:g}, '
                'since h has Sionna\'s samples. Demodulate first, and use input_domain="freq".'
            )
    elif part is not None:
        _require_part("channel_estimator", part, "(y, no)", grants)
    return part


def check_call(part: Any, no: Any, h: Any, changes_dmrs: bool) -> None:
    """Whether a call suits the ``channel_estimator``."""
    if (part == PERFECT) != (h is not None):
        raise TypeError(
            'h=None, but channel_estimator="perfect" needs it. Call with (y, no, h).'
            if h is None
            else 'h would be ignored. Make the receiver with channel_estimator="perfect".'
        )
    if no is None and isinstance(part, sionna.phy.Block):
        raise TypeError(
            f"no=None, but the {type(part).__name__} needs it. Pass the noise variance."
        )
    if changes_dmrs and part not in (None, PERFECT):
        checks.warn(
            "slot_number, dmrs_n_id and n_scid change the DMRS, but the channel_estimator is not "
            "told of them. Unless they are the config's values, its estimate is wrong."
        )


def check_true_channel(h: Any, y: Any, grants: Grants, is_sampled: bool) -> None:
    """``h`` has the layout that Sionna's channel returns with ``y``."""
    pusch = grants.formats[0]
    ports = np.shape(pusch.precoding)[2] if pusch.precoding else pusch.ulsch.num_layers
    last = ("num_time_steps", "num_lags") if is_sampled else ("num_ofdm_symbols", "fft_size")
    names = ("batch", "num_rx", "num_rx_ant", "num_tx", "num_tx_ant", *last)
    sizes = (None, *y.shape[1:3], len(pusch.n_rnti), ports, *y.shape[3:], None)
    hint = "Pass the channel that Sionna returns with return_channel=True."
    inputs.complex_input("h", h, list(zip(names, sizes[:7], strict=True)), hint)
    if None not in (h.shape[0], y.shape[0]) and h.shape[0] != y.shape[0]:
        raise ValueError(f"h has a batch of {h.shape[0]}, but y one of {y.shape[0]}. {hint}")


def true_channel(h: tf.Tensor, allocation: Allocation, delay: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """``Received.channel``: each layer's, behind its precoder."""
    if allocation.reader is not None:
        h = allocation.reader.responses(h, delay)
    if (parts := allocation.grants.formats[0].precoding) is not None:
        precoding = tf.constant(np.array(parts[0]) + 1j * np.array(parts[1]), h.dtype)
        h = tf.einsum("braupnk,upl->braulnk", h, precoding)
    return _on_frame(allocation, h, tf.zeros_like(tf.math.real(h)))


def estimated_channel(
    part: Any, allocation: Allocation, y: tf.Tensor, no: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """``Received.channel``, from the user's estimator. ``y`` is on the allocation's frame."""
    y = allocation.frame.effective(y)
    h, err_var = part(y, no)
    shape = [*y.shape[:3], *allocation.frame.stream_shape, *y.shape[3:]]
    h = tf.cast(same_shape("The channel_estimator's h_hat", h, shape), y.dtype)
    err_var = tf.cast(err_var, y.dtype.real_dtype) + tf.zeros_like(tf.math.real(h))
    return _on_frame(allocation, h, err_var)


def _on_frame(allocation: Allocation, h: tf.Tensor, err_var: tf.Tensor) -> tuple[Any, Any]:
    return allocation.frame.with_guards(h), allocation.frame.with_guards(err_var)


def detected(part: Any, grants: Grants, given: WithoutICI) -> tf.Tensor:
    """The user's LLRs in the order in which the bits were sent: Sionna's layer demapping."""
    ulsch, users = grants.ulschs[0], len(grants.ulschs)
    layers, bits = ulsch.num_layers, ulsch.num_bits_per_symbol
    shape = [given.y.shape[0], users, layers, ulsch.num_coded_bits // layers]
    llr = same_shape("The mimo_detector's output", tf.convert_to_tensor(part(*given)), shape)
    by_symbol = swap_axes(tf.reshape(llr, [-1, users, layers, shape[3] // bits, bits]), 2, 3)
    return tf.cast(tf.reshape(by_symbol, [-1, users, ulsch.num_coded_bits]), given.no.dtype)


def require_storable(name: str, part: Any) -> None:
    """A model holds no code."""
    if not (part is None or isinstance(part, str | keras.layers.Layer)):
        raise TypeError(
            f"{name} is a {type(part).__name__}, which cannot be stored. Wrap it in a Keras layer "
            "with get_config, or store the weights alone with save_weights."
        )
