"""Checks of the tensors that a layer is called with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf


def complex_input(name: str, value: Any, axes: Sequence[tuple[str, int | None]], hint: str) -> None:
    """Check the dtype and shape of an input; ``axes`` are names, with sizes where fixed."""
    require_complex(name, value)
    layout = "[" + ", ".join(axis if n is None else f"{axis}={n}" for axis, n in axes) + "]"
    shape = static_shape(name, value)
    if len(shape) != len(axes):
        raise ValueError(
            f"{name} has shape {shape}, of rank {len(shape)}, but must have rank {len(axes)}: "
            f"{layout}. {hint}"
        )
    for index, ((axis, wanted), size) in enumerate(zip(axes, shape, strict=True)):
        if size is None and wanted is not None and isinstance(value, tf.Tensor):
            _assume_size(value, index, wanted, f"{name} must have the shape {layout}. {hint}")
        elif index and not size:
            raise ValueError(
                f"{name} has shape {shape}, where {axis} is empty or unknown. Only the batch size "
                f"may be unknown: use tf.ensure_shape or keras.Input to give {layout}."
            )
        elif wanted is not None and size != wanted:
            raise ValueError(
                f"{name} has shape {shape}, so {axis} is {size}, but must be {wanted}: "
                f"{layout}. {hint}"
            )


def _assume_size(value: tf.Tensor, axis: int, size: int, message: str) -> None:
    """Fill in a size that the grid determines, and check it when the graph runs."""
    shape = [size if index == axis else None for index in range(value.shape.rank)]
    with tf.control_dependencies([tf.debugging.Assert(tf.shape(value)[axis] == size, [message])]):
        # XLA drops assertions, but compiles their inputs, and refuses a wrong shape there.
        tf.debugging.Assert(tf.raw_ops.Size(input=tf.ensure_shape(value, shape)) >= 0, [message])
    value.set_shape(shape)


def static_shape(name: str, value: Any) -> list[Any]:
    """The shape of an input, whose rank must be known."""
    if tf.TensorShape(value.shape).rank is None:
        raise ValueError(f"{name} has an unknown rank. Give its shape with tf.ensure_shape.")
    return list(value.shape)


def require_complex(name: str, value: Any) -> None:
    """Refuse a real-valued signal."""
    dtype = tf.as_dtype(value.dtype)
    if not dtype.is_complex:
        raise TypeError(
            f"{name} is real-valued ({dtype.name}), but must be complex baseband. Pass the "
            'complex tensor, or declare keras.Input(..., dtype="complex64").'
        )


def variance_input(name: str, value: Any) -> None:
    """Refuse a complex variance, and a negative one if its value is known by now."""
    if tf.as_dtype(value.dtype).is_complex:
        raise TypeError(f"{name} is complex, but is a variance. Pass a real number.")
    known = tf.get_static_value(value) if isinstance(value, tf.Tensor) else None
    remedy = "but is a variance. Pass it on a linear scale, not in dB, and 0 or more."
    if known is not None and np.any(known < 0):
        raise ValueError(f"{name}={np.nanmin(known):g} is negative, {remedy}")
    if known is None and isinstance(value, tf.Tensor):
        # XLA drops this check; there a negative variance turns its example into NaN.
        tf.debugging.Assert(~tf.reduce_any(value < 0), [f"{name} is negative, {remedy}"])


def is_integer_up_to(value: Any, high: int) -> Any:
    """Element by element, for a real tensor or array."""
    return (value >= 0) & (value <= high) & (value % 1 == 0)


def integer_input(
    name: str, value: Any, high: int, layouts: Sequence[Sequence[tuple[str, int | None]]]
) -> None:
    """Integers from 0 to ``high``: a scalar, or one of the ``layouts``, whose axes may be 1."""
    remedy = f"Pass integers from 0 to {high}."
    if tf.as_dtype(value.dtype).is_complex:
        raise TypeError(f"{name} is complex. {remedy}")
    shape = static_shape(name, value)

    def fits(layout: Sequence[tuple[str, int | None]]) -> bool:
        return len(shape) == len(layout) and all(
            size in (1, wanted, None) or wanted is None
            for size, (_, wanted) in zip(shape, layout, strict=True)
        )

    if shape and not any(map(fits, layouts)):
        listed = " or ".join("[" + ", ".join(f"{a}={n}" for a, n in x) + "]" for x in layouts)
        raise ValueError(f"{name} has shape {shape}. Pass a scalar, or the shape {listed}.")
    known = tf.get_static_value(value) if isinstance(value, tf.Tensor) else None
    if known is not None:
        for wrong in np.ravel(known)[~np.ravel(is_integer_up_to(known, high))]:
            raise ValueError(f"{name}={wrong:g} is not allowed on this link. {remedy}")
    elif isinstance(value, tf.Tensor):
        message = f"{name} is not allowed on this link. {remedy}"
        tf.debugging.Assert(tf.reduce_all(is_integer_up_to(value, high)), [message])


def binary_input(name: str, value: Any) -> None:
    """Refuse bits other than 0 and 1, if their values are known by now. NaN passes."""
    known = tf.get_static_value(value) if isinstance(value, tf.Tensor) else None
    if known is not None:
        for wrong in known[(known != 0) & (known != 1) & ~np.isnan(known)]:
            raise ValueError(f"{name} holds {wrong:g}, which is no bit. Pass zeros and ones.")


def noise_shape(no: Any, y: Any) -> None:
    """``no`` is a scalar, or has the leading axes of ``[batch, num_rx, num_rx_ant]``."""
    shape, leading = static_shape("no", no), list(y.shape[:3])
    fits = all(
        a in (1, b, None) or b is None for a, b in zip(shape, [*leading, 1, 1], strict=False)
    )
    if len(shape) > len(y.shape) or not fits:
        raise ValueError(
            f"no has shape {shape}, which does not match the leading axes {leading} of the "
            "signal. Pass a scalar, or [batch], [batch, num_rx] or [batch, num_rx, num_rx_ant]."
        )


def optional_noise(no: Any, y: Any) -> None:
    """``no`` is ``None``, or a variance that fits ``y``."""
    if no is not None:
        variance_input("no", no)
        noise_shape(no, y)


def same_batch(name: str, value: Any, y: Any, y_name: str = "y") -> None:
    """``value`` has one entry for each example of ``y``."""
    if None not in (value.shape[0], y.shape[0]) and value.shape[0] != y.shape[0]:
        raise ValueError(
            f"{name} has a batch of {value.shape[0]}, but {y_name} has {y.shape[0]}. Pass one "
            "for each example."
        )


def stream_axes(stream_shape: tuple[int, int]) -> list[tuple[str, int | None]]:
    """Sionna's two axes for the streams."""
    return [("num_tx", stream_shape[0]), ("num_streams", stream_shape[1])]


def check_block_taps(
    name: str, h: Any, stream_shape: tuple[int, int], num_symbols: int | None, num_taps: int | None
) -> None:
    """Check the one channel type that passes between layers."""
    axes = [("batch", None), ("num_rx", None), ("num_rx_ant", None), *stream_axes(stream_shape)]
    axes += [("symbols", num_symbols), ("num_blocks", None)]
    hint = "Estimators give block taps on the pilot symbols, and BEMPredictor on every symbol."
    complex_input(name, h, [*axes, ("l_tot", num_taps)], hint)


def check_error_variance(err_var: Any, h: Any) -> None:
    """``err_var`` broadcasts to the block taps."""
    variance_input("err_var", err_var)
    shape = static_shape("err_var", err_var)
    pairs = zip(shape[::-1], list(h.shape)[::-1], strict=False)
    if len(shape) not in (0, len(h.shape)) or any(
        a not in (1, b, None) and b is not None for a, b in pairs
    ):
        raise ValueError(
            f"err_var has shape {shape}, which does not match h's {list(h.shape)}. Pass a scalar, "
            "or a variance for each tap with the same axes as h, any of which may be 1."
        )


def require_noise(no: Any, layer: object) -> None:
    """Only the tracking receivers can do without ``no``."""
    if no is None:
        raise TypeError(
            f"no=None, but {type(layer).__name__} needs the noise variance. Pass it, or use "
            "TrackingDetector, which estimates it."
        )
