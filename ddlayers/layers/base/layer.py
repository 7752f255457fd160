"""What every layer shares: precision, input conversion, compiled eager calls and configs."""

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import sionna.phy
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ... import private_names
from ...grid.configs import grid_from_config, grid_to_config
from ...kernels.threads import is_on_few_cores
from ...nr.identities import unless_zero
from .batch_parts import BatchParts

#: The version of stored configs. Raise it, and extend ``_migrate``, when they change.
FORMAT_VERSION = 3
_KERAS_ARGUMENTS = ("name", "trainable", "dtype")
_REAL_DTYPES = {"single": "float32", "double": "float64"}
_PRECISIONS = {
    **dict.fromkeys(("float32", "complex64"), "single"),
    **dict.fromkeys(("float64", "complex128"), "double"),
}

register = keras.saving.register_keras_serializable(package="ddlayers")


def _outside_graphs(constructor: Callable[..., None]) -> Callable[..., None]:
    """A layer made while a function is traced must outlive that trace, and read its grid."""

    @functools.wraps(constructor)
    def lifted(*args: Any, **kwargs: Any) -> None:
        with tf.init_scope():
            constructor(*args, **kwargs)

    wrapper = tf.autograph.experimental.do_not_convert(lifted)
    # Keras reads the argument names without following `functools.wraps`.
    wrapper.__signature__ = inspect.signature(constructor)
    return wrapper


class Layer(keras.layers.Layer):
    """A Keras layer that is called like a Sionna block.

    A subclass keeps each argument of its constructor in an attribute of the same name, and
    implements ``_check`` and ``_compute`` with the signature of its ``call``.
    """

    #: Whether eager calls run through XLA. It pays for layers with loops.
    _compile_eager_calls = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _outside_graphs(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, precision: str | None = None, **kwargs: Any) -> None:
        self._refuse_unknown(kwargs)
        precision = _resolve_precision(precision, kwargs.pop("dtype", None))
        super().__init__(dtype=_REAL_DTYPES[precision], autocast=False, **kwargs)
        self.precision = precision
        self.rdtype = tf.as_dtype(_REAL_DTYPES[precision])
        self.cdtype = tf.complex64 if precision == "single" else tf.complex128
        # Kept away from Keras' and TensorFlow's attribute tracking.
        object.__setattr__(self, "_functions", {})
        self._batch_parts = BatchParts()
        # A user's subclass may still have weights to make.
        self.built = type(self).build is Layer.build

    @classmethod
    def _argument_names(cls) -> list[str]:
        """Those of the nearest class of ours: a user's subclass may take others."""
        ours = next(c for c in cls.__mro__ if c.__module__.startswith("ddlayers."))
        parameters = inspect.signature(ours.__init__).parameters  # type: ignore[misc]
        return [name for name in parameters if name not in ("self", "kwargs")]

    @classmethod
    def _refuse_unknown(cls, kwargs: dict[str, Any]) -> None:
        known = [*cls._argument_names(), *_KERAS_ARGUMENTS]
        for name in kwargs.keys() - set(_KERAS_ARGUMENTS):
            close = difflib.get_close_matches(name, known, 1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"It takes: {', '.join(known)}."
            raise TypeError(f"{cls.__name__} has no argument {name!r}. {remedy}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ and name[0] != "_" and name in self._argument_names():
            raise AttributeError(
                f"{name} is fixed when a {type(self).__name__} is made, since tables are derived "
                "from it. Make a new layer."
            )
        super().__setattr__(name, value)

    def build(self, *_: Any) -> None:
        """Nothing to do: weights do not depend on the inputs, and exist from the start."""

    @tf.autograph.experimental.do_not_convert
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        context = {name: kwargs.pop(name) for name in ("training",) if name in kwargs}
        inputs, keywords = self._checked_inputs(args, kwargs)
        return super().__call__(*inputs, **keywords, **context)

    def stateless_call(
        self, trainable_variables: Any, non_trainable_variables: Any, *args: Any, **kwargs: Any
    ) -> Any:
        context = {n: kwargs.pop(n) for n in ("training", "return_losses") if n in kwargs}
        inputs, keywords = self._checked_inputs(args, kwargs)
        return super().stateless_call(
            trainable_variables, non_trainable_variables, *inputs, **keywords, **context
        )

    @tf.autograph.experimental.do_not_convert
    def _checked_inputs(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """The converted inputs, and those that can only be given by keyword."""
        try:
            bound = inspect.signature(self.call).bind(*args, **kwargs)
        except TypeError as error:
            inputs = ", ".join(inspect.signature(self.call).parameters)
            raise TypeError(f"Call {type(self).__name__} with ({inputs}): {error}.") from None
        for name, value in bound.arguments.items():
            required = bound.signature.parameters[name].default is inspect.Parameter.empty
            # Layers that need `no` have more to say about it.
            if value is None and required and name != "no":
                raise TypeError(f"{name}=None, but {type(self).__name__} needs it. Pass a tensor.")
        bound.apply_defaults()
        if "rv" in bound.arguments:
            bound.arguments["rv"] = unless_zero(bound.arguments["rv"])
        inputs_ = [self._convert(value) for value in bound.args]
        keywords = {name: self._convert(x) for name, x in bound.kwargs.items() if x is not None}
        # Checked out here, where Keras does not bury the message in its own.
        self._check(*inputs_, **keywords)
        while inputs_[-1] is None:
            inputs_.pop()
        return inputs_, keywords

    def _convert(self, value: Any) -> Any:
        """Numbers, arrays and tensors in this layer's precision."""
        if value is None or isinstance(value, keras.KerasTensor):
            return value
        if not tf.is_tensor(value) and not isinstance(value, keras.Variable):
            value = self._as_array(value)
            dtype = self.cdtype if value.dtype.kind == "c" else self.rdtype
            return tf.constant(value.astype(dtype.as_numpy_dtype))
        value = tf.convert_to_tensor(value)
        if tf.is_symbolic_tensor(value):
            # The checks may fill in unknown sizes, which must not touch the caller's tensor.
            value = tf.identity(value)
        return tf.cast(value, self.cdtype if value.dtype.is_complex else self.rdtype)

    def _as_array(self, value: Any) -> np.ndarray:
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            array = np.asarray(value)
            if array.dtype.kind in "biufc":
                return array
        raise TypeError(
            f"{type(self).__name__} was given a {type(value).__name__} that is not an array of "
            "numbers. Pass each input as its own tensor, array or number."
        )

    def _check(self, *inputs: Any, **keywords: Any) -> None:
        raise NotImplementedError

    def _compute(self, *inputs: Any) -> Any:
        raise NotImplementedError

    def _run(self, *inputs: Any) -> Any:
        compute = self._compiled(self._compute.__name__)
        converted = [self._convert(x) for x in inputs]
        # A user's sublayer may mix the examples, as batch normalisation does.
        if not self._compiles_now() or not all(
            isinstance(layer, Layer) for layer in private_names.with_sublayers(self)
        ):
            return compute(*converted)
        # Both belong to the calling thread.
        is_bound = private_names.tape_is_recording() or private_names.keras_is_stateless()
        return self._batch_parts.run(compute, converted, is_on_few_cores() and not is_bound)

    def _compiles_now(self) -> bool:
        return self._compile_eager_calls and tf.executing_eagerly()

    def _compiled(self, method: str) -> Callable[..., Any]:
        """A method; compiled, if the caller is eager."""
        if not self._compiles_now():
            return getattr(self, method)
        # A tape needs the loops' intermediate values, which cannot leave an XLA function.
        use_xla = not private_names.tape_is_recording() and all(
            layer.supports_jit for layer in private_names.with_sublayers(self)
        )
        is_stateless = private_names.keras_is_stateless()
        # Keras hands `training` to a user's sublayer while it is traced.
        key = (method, use_xla, is_stateless, private_names.keras_is_training())
        if key not in self._functions:
            # Without the partial, TensorFlow counts the traces of all instances as retracing.
            bound = functools.partial(getattr(self, method))
            if is_stateless:
                bound = functools.partial(self._with_values, bound)
            self._functions[key] = tf.function(bound, jit_compile=use_xla, autograph=False)
        if is_stateless:
            return functools.partial(self._call_stateless, self._functions[key])
        return self._functions[key]

    def _call_stateless(self, function: Callable[..., Any], *inputs: Any) -> Any:
        values = [tf.convert_to_tensor(v.value) for v in self.variables]
        outputs, updates = function(values, *inputs)
        for variable, value in zip(self.non_trainable_variables, updates, strict=True):
            variable.assign(value)
        return outputs

    def _with_values(self, method: Callable[..., Any], values: list[Any], *inputs: Any) -> Any:
        """Takes the variables' values as inputs, which a trace would otherwise freeze."""
        with keras.StatelessScope(list(zip(self.variables, values, strict=True))):
            return method(*inputs), [v.value for v in self.non_trainable_variables]

    def get_config(self) -> dict[str, Any]:
        config = {"format_version": FORMAT_VERSION, "name": self.name, "trainable": self.trainable}
        return config | {name: self._encode(name) for name in self._argument_names()}

    def _encode(self, name: str) -> Any:
        value = getattr(self, name)
        if isinstance(value, ResourceGrid):
            if hasattr(self, "_frame"):
                self._frame.require_unchanged()
            return grid_to_config(value)
        if isinstance(value, keras.layers.Layer):
            return keras.saving.serialize_keras_object(value)
        return value

    @classmethod
    def _decode(cls, name: str, value: Any) -> Any:
        if name in ("rg", "resource_grid"):
            return grid_from_config(value)
        if isinstance(value, dict) and "class_name" in value:
            return keras.saving.deserialize_keras_object(value)
        return value

    @classmethod
    def _migrate(cls, config: dict[str, Any], version: int) -> dict[str, Any]:
        """Today's arguments, from those stored in ``version``."""
        return config

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Layer":
        config = dict(config)
        version = config.pop("format_version", None)
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"This {cls.__name__} config has format_version={version!r}, but this ddlayers "
                f"reads up to {FORMAT_VERSION}. Upgrade ddlayers if a later release wrote it."
            )
        config = cls._migrate(config, version)
        with tf.init_scope():
            return cls(**{name: cls._decode(name, value) for name, value in config.items()})


def _resolve_precision(precision: str | None, dtype: Any) -> str:
    if precision is not None and precision not in tuple(_REAL_DTYPES):
        raise ValueError(f'precision={precision!r} is unknown. Pass "single", "double" or None.')
    if dtype is None:
        return precision or sionna.phy.config.precision
    implied = _PRECISIONS.get(str(getattr(dtype, "name", getattr(dtype, "__name__", dtype))))
    if implied is None or precision not in (None, implied):
        raise ValueError(
            f"dtype={dtype!r} does not fit precision={precision!r}. Leave dtype out, and pass "
            'precision="single" or "double".'
        )
    return implied
