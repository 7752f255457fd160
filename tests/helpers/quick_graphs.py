"""Makes TensorFlow build graphs sooner, since most of the tests' graphs run only once.

No operation on a floating-point number changes. ``test_among_sionna.py`` runs without any of this.
"""

import contextlib
import weakref
from unittest import mock

import tensorflow as tf
from tensorflow.python.framework import ops
from tensorflow.python.ops import control_flow_util_v2
from tensorflow.python.util import tf_stack

_create_constant, _constants = ops._create_graph_constant, weakref.WeakKeyDictionary()
_patches = contextlib.ExitStack()


def _shared_constant(value, dtype, shape, name, verify_shape, allow_broadcast):
    """Two of five nodes are an axis, a shape or an index, and most of those are alike."""
    entries = value if isinstance(value, list | tuple) else [value]
    is_integer = dtype is None or dtype in (tf.int32, tf.int64)
    if not (is_integer and shape is None and entries and all(type(x) is int for x in entries)):
        return _create_constant(value, dtype, shape, name, verify_shape, allow_broadcast)
    known = _constants.setdefault(tf.compat.v1.get_default_graph(), weakref.WeakValueDictionary())
    if (constant := known.get(key := (repr(value), dtype))) is None:
        constant = known[key] = _create_constant(value, dtype, shape, name, False, False)
    return constant


def start():
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
    tf.debugging.disable_traceback_filtering()
    stack = tf_stack.extract_stack()
    for module, name, value in (
        (ops, "_create_graph_constant", _shared_constant),
        # An error that a graph raises as it runs then no longer says which line made the node.
        (tf_stack, "extract_stack", lambda stacklevel=1: stack),
        (control_flow_util_v2, "_DISABLE_LOWER_USING_SWITCH_MERGE", True),
    ):
        _patches.enter_context(mock.patch.object(module, name, value))


def stop():
    _patches.close()
    tf.debugging.enable_traceback_filtering()
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})
