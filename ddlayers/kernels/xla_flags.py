"""Turns off two features of XLA's CPU runtime that fail when its few threads are all busy.

XLA reads ``XLA_FLAGS`` once, and does not tell when. So a flag that is added after TensorFlow has
started may still help, but cannot be relied on.
"""

import os
import re

import tensorflow as tf

from .. import private_names
from .threads import pool_is_small


class Feature:
    """Making one adds ``flag=off[0]`` to ``XLA_FLAGS``, unless the user has chosen a value."""

    def __init__(self, flag: str, *off: str) -> None:
        self._flag, self._off = flag, off
        was_off, flags = self._reads_off(), os.environ.get("XLA_FLAGS", "").strip()
        # Anything but flags is the name of a file that holds them.
        is_users_choice = flag in flags or (flags and not flags.startswith("-"))
        if pool_is_small() and not is_users_choice:
            os.environ["XLA_FLAGS"] = f"{flags} {flag}={off[0]}".strip()
        self._was_in_time = was_off or (
            self._reads_off() and not private_names.tensorflow_has_started()
        )

    @property
    def is_off(self) -> bool:
        """Whether that is certain. A user may have replaced ``XLA_FLAGS`` since the import."""
        return self._was_in_time and self._reads_off()

    def _reads_off(self) -> bool:
        values = re.findall(rf"{self._flag}(?:=(\S*))?", os.environ.get("XLA_FLAGS", ""))
        return bool(values) and values[-1].lower() in self._off


#: These can deadlock; see ``fft.py``.
THREADED_FFTS = Feature("--xla_cpu_multi_thread_eigen", "false", "0")
#: With YNNPACK's kernels, two simultaneous calls of a large function can both return wrong numbers.
#: An older TensorFlow may not know the flag, and would then abort.
_YNNPACK = None
if tuple(map(int, tf.__version__.split(".")[:2])) >= (2, 22):
    _YNNPACK = Feature("--xla_cpu_experimental_ynn_fusion_type", "")


def calls_may_overlap() -> bool:
    """Whether several threads can safely call one compiled function."""
    return _YNNPACK is None or _YNNPACK.is_off
