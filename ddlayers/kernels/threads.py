"""The size of TensorFlow's thread pool."""

import os

import tensorflow as tf

#: A larger pool is hardly ever filled with FFTs, and gains the most from sharing them out.
MAX_SMALL_POOL = 16


def pool_size() -> int:
    """The threads that TensorFlow gives to its operations."""
    named = os.environ.get("TF_NUM_INTRAOP_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    return chosen or (named.isdigit() and int(named)) or cores or 1


def pool_is_small() -> bool:
    """Whether FFTs could fill it. Unlike a look at the devices, this does not start TensorFlow."""
    return pool_size() <= MAX_SMALL_POOL


def is_on_few_cores() -> bool:
    """Whether each of our FFTs stays on one thread of a CPU, so that any number can run at once."""
    return pool_is_small() and not tf.config.get_visible_devices("GPU")
