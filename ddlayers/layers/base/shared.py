"""A turbo receiver with its compiled code, which all layers of its shape share."""

import collections
import dataclasses
import functools
from typing import Any

import tensorflow as tf

from ... import private_names
from ...grid.frame import Frame
from ...kernels.steps import Steps, directly, traced
from ...kernels.threads import is_on_few_cores
from ...pusch.turbo import OtherDetector, Received, TurboReceiver, TurboSettings
from .batch_parts import BatchParts

#: Uncompiled, so many resource elements, times antennas and streams, cost as much as a call itself.
SMALL_CALL = 500_000
#: Compiling costs about as much as so many small calls, so waiting for them wastes about half.
COMPILING = 6


@dataclasses.dataclass(frozen=True)
class Shape:
    """All that a compiled receiver depends on. Place, slot, identities and weights are inputs."""

    settings: TurboSettings
    signature: tuple[Any, ...]
    frame: Frame = dataclasses.field(compare=False)


class SharedReceiver:
    """An eager call runs operation by operation, until compiling pays.

    It is then compiled whole; or step by step, under a tape or around a user's detector. Within a
    graph that no tape records, compiling is left to the caller.
    """

    def __init__(self, shape: Shape) -> None:
        self._receiver, self._steps = TurboReceiver(shape.frame, shape.settings), Steps()
        self._num_streams = shape.frame.num_streams
        #: By whether they use XLA, and whether they keep the details.
        self.compiled: dict[tuple[bool, bool], Any] = {}
        self._batch_parts: dict[tuple[bool, bool], BatchParts] = {}
        #: For each kind of call: the work that it has asked for so far, in small calls.
        self._work: dict[tuple[Any, ...], float] = collections.defaultdict(float)

    def __call__(
        self,
        received: Received,
        weights: tf.Tensor,
        keeps_details: bool,
        other_detector: OtherDetector | None,
        jit_compile: bool | str,
        supports_jit: bool,
    ) -> dict[str, tf.Tensor]:
        """``TurboReceiver.receive``. The last two are the layer's."""
        arguments = (received, weights, keeps_details, other_detector)
        is_eager, is_taped = tf.executing_eagerly(), private_names.tape_is_recording()
        is_stepwise, y = is_taped or other_detector is not None, received.y
        if is_eager and jit_compile is not True:
            kind = (is_taped, is_stepwise, keeps_details, weights.shape[1], *y.shape[1:])
            self._work[kind] += 1 + y.shape.num_elements() * self._num_streams / SMALL_CALL
            if not jit_compile or self._work[kind] < COMPILING:
                return self._receiver.receive(directly, *arguments)
        if is_stepwise or not is_eager:
            use_xla = supports_jit and bool(jit_compile) and (is_taped or is_eager)
            return self._receiver.receive(self._steps.runner(use_xla), *arguments)
        if (key := (supports_jit, keeps_details)) not in self.compiled:
            whole = functools.partial(self._receiver.receive, keeps_details=keeps_details)
            run = self._steps.runner(use_xla=False)
            self.compiled[key] = traced(whole, run, use_xla=supports_jit)
            self._batch_parts[key] = BatchParts()

        def on_part(*flat: tf.Tensor | None) -> Any:
            return self.compiled[key](*tf.nest.pack_sequence_as((received, weights), flat))

        flat = tf.nest.flatten((received, weights))
        return self._batch_parts[key].run(on_part, flat, is_on_few_cores())


@functools.lru_cache(maxsize=64)
def shared_receiver(shape: Shape) -> SharedReceiver:
    """The one of this shape."""
    with tf.init_scope():
        return SharedReceiver(shape)
