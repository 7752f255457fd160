"""The measure behind the manual's figures for a call's memory."""

import pytest
import tensorflow as tf

from benchmarks.timing import MODES, peak_memory


def test_it_counts_an_array_whose_memory_an_earlier_call_freed():
    count, factor = 4_000_000, tf.constant(2.0)
    function = MODES["XLA"](lambda x: tf.sin(x * tf.range(count, dtype=tf.float32)))
    for _ in range(3):
        function(factor)
    try:
        size = peak_memory(function, factor)
    except RuntimeError as error:
        pytest.skip(str(error))
    # The allocator does not split a free block that is less than twice the size asked for.
    assert 4 * count <= size < 2 * 4 * count
