"""Starting TensorFlow without its greetings, and with every real message."""

import os
import re
import sys
import tempfile

from .._environment import check_environment, check_imported

_GREETINGS = (
    r"WARNING: All log messages before absl::InitializeLog",
    r"I\d{4} |[\d-]+ [\d:.]+: I |To enable the following instructions",
    # The GPU build says these on any machine without a GPU.
    r".*failed call to cuInit: .*(\(303\)|NO_DEVICE)",
    r".*(Unable to register cu\w+ factory|computation placer already|Could not find TensorRT)",
    r".*oneDNN supports DT_INT64 only on",
)
_SOURCE_TRACE = r"=== Source Location Trace.*\n(\S+:\d+\n)*\n?"
_NOISE = re.compile(rf"^({'|'.join(_GREETINGS)}).*\n({_SOURCE_TRACE})?", re.MULTILINE)


def start_tensorflow() -> None:
    """Import TensorFlow and Sionna, unless the program has already done so."""
    # Otherwise the first of several workers would take all of a GPU's memory. TensorFlow reads
    # this when it first computes, so it also serves after the import.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if "tensorflow" in sys.modules:
        return
    check_environment()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "1")
    # Some lines come from C++ before it reads that level, so only the descriptor can catch them.
    sys.stderr.flush()
    real_stderr = os.dup(2)
    with tempfile.TemporaryFile("w+", errors="replace") as captured:
        try:
            os.dup2(captured.fileno(), 2)
            _import_and_warm_up()
        finally:
            sys.stderr.flush()
            os.dup2(real_stderr, 2)
            os.close(real_stderr)
            captured.seek(0)
            sys.stderr.write(_NOISE.sub("", captured.read()))
    check_imported()


def _import_and_warm_up() -> None:
    import sionna.phy  # noqa: F401
    import tensorflow as tf

    # This sets an XLA flag, which has to precede the first operation.
    from ..kernels import fft  # noqa: F401

    # The first operation looks for a GPU, and the first on int64 makes oneDNN speak, once.
    ones = tf.ones([2, 2], tf.int64)
    tf.matmul(tf.transpose(ones * ones + ones), ones)
