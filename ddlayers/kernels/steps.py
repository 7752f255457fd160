"""Long computations as chains of steps, each traced and compiled once.

The gradient of a whole receiver is one graph of some 70,000 nodes, which XLA needs many minutes to
compile. A step's gradient is small, and serves every pass of a loop. It computes the step again
from its inputs, so a tape keeps nothing from within a step.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .. import private_names

#: ``run(function, *inputs)``. Inputs and results are nests of tensors and ``None``.
Run = Callable[..., Any]


def directly(function: Callable[..., Any], *inputs: Any) -> Any:
    """The :data:`Run` that makes no step of it."""
    return function(*inputs)


def _tensors(nest: Any) -> list[tf.Tensor]:
    return [x for x in tf.nest.flatten(nest) if x is not None]


def _with_tensors(nest: Any, tensors: Sequence[tf.Tensor]) -> Any:
    given = iter(tensors)
    return tf.nest.map_structure(lambda x: None if x is None else next(given), nest)


def _is_continuous(x: tf.Tensor) -> bool:
    return bool(x.dtype.is_floating or x.dtype.is_complex)


def _dense(gradient: Any, x: tf.Tensor) -> tf.Tensor | None:
    """Always of one type, so that one trace serves whichever outputs the loss reads."""
    if not _is_continuous(x):
        return None
    dense = tf.zeros_like(x) if gradient is None else tf.convert_to_tensor(gradient)
    return dense if dense.shape == x.shape else tf.ensure_shape(dense, x.shape)


def _pull_back(function: Callable[..., Any], inputs: Any, gradients: Any) -> list[Any]:
    # Copies, since one tensor may be several of the inputs.
    tensors = list(map(tf.identity, _tensors(inputs)))
    sources = list(filter(_is_continuous, tensors))
    with tf.GradientTape() as tape:
        tape.watch(sources)
        outputs = _tensors(function(*_with_tensors(inputs, tensors)))
    targets = list(filter(_is_continuous, outputs))
    found = iter(tape.gradient(targets, sources, _tensors(gradients)))
    by_input = [next(found) if _is_continuous(x) else None for x in tensors]
    return [g if g is None else _dense(g, x) for g, x in zip(by_input, tensors, strict=True)]


def _owned_by_graph(function: Callable[..., Any]) -> Callable[..., Any]:
    """TensorFlow registers a graph's custom gradient for ever, and would so keep the graph too."""
    if tf.executing_eagerly():
        return function
    graph = tf.compat.v1.get_default_graph()
    graph.ddlayers_gradients = [*getattr(graph, "ddlayers_gradients", ()), function]
    owned = weakref.proxy(function)
    return lambda *gradients: owned(*gradients)


def with_gradient(function: Callable[..., Any], pull_back: Callable[..., Any], *inputs: Any) -> Any:
    """``function(*inputs)``, whose gradient is ``pull_back(results, their gradients)``."""
    if tf.executing_eagerly() and not private_names.tape_is_recording():
        return function(*inputs)
    results = None

    @tf.custom_gradient
    def flat(*tensors: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., Any]]:
        nonlocal results
        with private_names.unrecorded():
            results = function(*_with_tensors(inputs, tensors))
        outputs = _tensors(results)

        def backward(*gradients: Any) -> Any:
            return pull_back(results, _with_tensors(results, list(map(_dense, gradients, outputs))))

        return outputs, _owned_by_graph(backward)

    outputs = flat(*_tensors(inputs))
    return _with_tensors(results, outputs)


def traced(function: Callable[..., Any], *first: Any, use_xla: bool = False) -> Any:
    """``tf.function``. Without the partial, it counts all instances' traces as retracing."""
    return tf.function(
        functools.partial(function, *first), jit_compile=use_xla or None, autograph=False
    )


def _called(function: Any, *inputs: Any) -> Any:
    """In a loop's gradient, TensorFlow cannot capture eager tensors such as Sionna's tables."""

    def usable(table: tf.Tensor) -> tf.Tensor:
        return table if tf.executing_eagerly() else tf.constant(table.numpy())

    if tf.executing_eagerly():
        return function(*inputs)
    concrete = function.get_concrete_function(*inputs)
    tables = concrete.graph.external_captures
    concrete.set_external_captures([functools.partial(usable, table) for table in tables])
    return concrete(*inputs)


class Steps:
    """Keeps the traces of the functions that it has run. They must read no weights."""

    def __init__(self) -> None:
        self._pairs: dict[tuple[Any, bool], tuple[Any, Any]] = {}

    def runner(self, use_xla: bool) -> Run:
        """With ``use_xla``, each step is compiled, even within a graph that is not."""
        return functools.partial(self._run, use_xla)

    def _pair(self, function: Callable[..., Any], use_xla: bool) -> tuple[Any, Any]:
        """The step and its gradient."""
        if (function, use_xla) not in self._pairs:
            if use_xla:
                forward, backward = (traced(f, use_xla=True) for f in self._pair(function, False))
            else:
                forward, backward = traced(function), traced(_pull_back, function)
            self._pairs[function, use_xla] = forward, backward
        return self._pairs[function, use_xla]

    def _run(self, use_xla: bool, function: Callable[..., Any], *inputs: Any) -> Any:
        forward, backward = self._pair(function, use_xla)
        return with_gradient(forward, lambda _, g: _called(backward, inputs, g), *inputs)
