"""Running a batch in parts changes no result, and a smaller last batch costs no compiling."""

import threading

import numpy as np
import pytest
import tensorflow as tf
from layer_examples import inputs, make
from support import assert_close

from ddlayers.layers.base import layer as base
from ddlayers.layers.base.batch_parts import BatchParts


def sizes_run(shapes, divides):
    """The parts of each call, whose results are checked."""
    parts, sizes = BatchParts(), []

    def function(x, each, one_row, common, absent):
        sizes[-1].append(len(x))
        return {"sum": x + each[:, None] + one_row + common}

    for shape in shapes:
        sizes.append([])
        x, each = tf.random.normal(shape), tf.random.normal(shape[:1])
        found = parts.run(function, [x, each, tf.ones([1, 1]), tf.constant(2.0), None], divides)
        assert np.array_equal(found["sum"], x + each[:, None] + 1 + 2)
    return sizes


@pytest.mark.parametrize(
    ("shapes", "run"),
    [
        ([(8, 2), (8, 2), (3, 2), (8, 2), (3, 2)], [8, 8, 8, 8, 8]),
        ([(8, 2), (3, 2), (3, 2), (8, 2), (3, 2)], [8, 8, 3, 8, 3]),
        ([(8, 2), (1, 2), (8, 2), (1, 2), (1, 2)], [8, 8, 8, 8, 1]),
        ([(3, 2), (8, 2), (3, 5), (0, 5)], [3, 8, 3, 0]),
    ],
)
def test_only_a_new_size_directly_after_a_larger_one_is_padded(shapes, run):
    assert sizes_run(shapes, divides=False) == [[size] for size in run]


@pytest.mark.parametrize(
    ("batches", "run"),
    [
        ([7], [[7]]),
        ([9, 9], [[5, 5]] * 2),
        ([33], [[9] * 4]),
        ([64, 37, 32, 2], [[16] * 4, [16] * 3, [16] * 2, [16]]),
    ],
)
def test_a_batch_is_divided_evenly(batches, run):
    assert sizes_run([(batch, 2) for batch in batches], divides=True) == run


def test_parts_run_side_by_side_but_not_before_the_first_has_compiled(monkeypatch):
    monkeypatch.setattr("ddlayers.layers.base.batch_parts.pool_size", lambda: 2)
    parts, threads, both = BatchParts(), [], threading.Barrier(2, timeout=60)
    parts.run(lambda x: threads.append(threading.current_thread()) or x, [tf.ones(8)], True)
    assert threads[0] is threading.current_thread()
    turns = parts.run(lambda x: x * both.wait(), [tf.ones(8)], True)
    assert sorted(turns.numpy()) == [0] * 4 + [1] * 4


def repeated(given, rows):
    return [tf.gather(x, rows) if np.ndim(x) else x for x in given]


def test_a_layer_compiles_once_for_all_parts_and_a_last_batch(monkeypatch):
    monkeypatch.setattr(base, "is_on_few_cores", lambda: True)
    layer, given = make("ICIEqualizer"), inputs("ICIEqualizer")
    rows = np.random.default_rng(0).integers(0, len(given[0]), 11)
    expected = tf.function(layer)(*given)
    for batch in (rows, rows[:2]):
        assert_close(layer(*repeated(given, batch)), repeated(expected, batch), 1e-4)
    assert [f.experimental_get_tracing_count() for f in layer._functions.values()] == [1]


def test_a_tape_sees_every_example_of_a_large_batch():
    layer = make("FDLSChannelEstimator")
    y, no = repeated(inputs("FDLSChannelEstimator"), [0] * 8)
    for _ in range(2):
        with tf.GradientTape() as tape:
            tape.watch(y)
            loss = tf.reduce_sum(abs(layer(y, no)[0]) ** 2)
        norms = np.linalg.norm(np.reshape(tape.gradient(loss, y), [8, -1]), axis=1)
        assert norms[0] > 0
        assert_close(norms, np.full(8, norms[0]), 1e-5)
