"""A compiled function that several layers share."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from ... import private_names
from ...kernels.threads import is_on_few_cores
from .batch_parts import BatchParts, Inputs


class SharedFunction:
    """An eager call compiles it, as a layer compiles its own. It must read no weights."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._batch_parts = function, BatchParts()
        #: With XLA, and without.
        self.compiled: dict[bool, Any] = {}

    def __call__(self, inputs: Inputs, supports_jit: bool) -> Any:
        if not tf.executing_eagerly():
            return self._function(*inputs)
        is_taped = private_names.tape_is_recording()
        use_xla = supports_jit and not is_taped
        if use_xla not in self.compiled:
            own = functools.partial(self._function)
            self.compiled[use_xla] = tf.function(own, jit_compile=use_xla, autograph=False)
        divides = is_on_few_cores() and not is_taped
        return self._batch_parts.run(self.compiled[use_xla], inputs, divides)
