"""A data set's smaller last batch costs no compiling, and changes no result."""

import numpy as np
import pytest
import tensorflow as tf
from layer_examples import inputs, make
from support import assert_close

from ddlayers.edge.last_batch import LastBatchPadding


@pytest.mark.parametrize(
    ("shapes", "run"),
    [
        ([(8, 2), (8, 2), (3, 2), (8, 2), (3, 2)], [8, 8, 8, 8, 8]),
        ([(8, 2), (3, 2), (3, 2), (8, 2), (3, 2)], [8, 8, 3, 8, 3]),
        ([(3, 2), (8, 2), (3, 5), (0, 5)], [3, 8, 3, 0]),
    ],
)
def test_only_a_new_size_directly_after_a_larger_one_is_padded(shapes, run):
    padding, sizes = LastBatchPadding(), []

    def function(x, each, common, absent):
        sizes.append(len(x))
        return {"sum": x + each[:, None] + common}

    for shape in shapes:
        x, each = tf.random.normal(shape), tf.random.normal(shape[:1])
        found = padding.run(function, [x, each, tf.constant(1.0), None])
        assert np.array_equal(found["sum"], x + each[:, None] + 1)
    assert sizes == run


def test_a_layer_compiles_once_for_both_sizes():
    layer, given = make("ICIEqualizer"), inputs("ICIEqualizer")
    whole = layer(*given)
    assert_close(layer(*(x[1:] for x in given)), [x[1:] for x in whole], 1e-5)
    assert [f.experimental_get_tracing_count() for f in layer._functions.values()] == [1]
