"""A turbo receiver with its compiled code, which all layers of its shape share."""

import dataclasses
import functools
from typing import Any

import tensorflow as tf

from ... import private_names
from ...grid.frame import Frame
from ...kernels.steps import Steps, traced
from ...kernels.threads import is_on_few_cores
from ...pusch.turbo import OtherDetector, Received, TurboReceiver, TurboSettings
from .batch_parts import BatchParts


@dataclasses.dataclass(frozen=True)
class Shape:
    """All that a compiled receiver depends on. Place, slot, identities and weights are inputs."""

    settings: TurboSettings
    signature: tuple[Any, ...]
    frame: Frame = dataclasses.field(compare=False)


class SharedReceiver:
    """An eager call is compiled whole; under a tape, or around a user's detector, step by step.

    Within a graph that no tape records, compiling is left to the caller.
    """

    def __init__(self, shape: Shape) -> None:
        self._receiver, self._steps = TurboReceiver(shape.frame, shape.settings), Steps()
        #: By whether they use XLA, and whether they keep the details.
        self.compiled: dict[tuple[bool, bool], Any] = {}
        self._batch_parts: dict[tuple[bool, bool], BatchParts] = {}

    def __call__(
        self,
        received: Received,
        weights: tf.Tensor,
        keeps_details: bool,
        other_detector: OtherDetector | None,
        supports_jit: bool,
    ) -> dict[str, tf.Tensor]:
        """``TurboReceiver.receive``."""
        is_eager, is_taped = tf.executing_eagerly(), private_names.tape_is_recording()
        if is_taped or not is_eager or other_detector is not None:
            run = self._steps.runner(use_xla=supports_jit and (is_taped or is_eager))
            return self._receiver.receive(run, received, weights, keeps_details, other_detector)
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
