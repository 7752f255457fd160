"""Iterations that go only to unfinished examples, against one example at a time."""

import numpy as np
import pytest
import tensorflow as tf
from support import for_any_batch

from ddlayers.kernels.loops import when
from ddlayers.pusch.unfinished import repeat_unfinished

COUNT, GOAL = 4, 10


def one_at_a_time(gain, rows):
    for index in range(COUNT):
        if rows.min() < GOAL:
            rows = gain * rows + index
    return rows


def in_groups(gains, rows, num_groups):
    def step(index, gains, flat):
        return tf.reshape(
            gains[:, None] * tf.reshape(flat, [-1, 3]) + tf.cast(index, flat.dtype), [-1]
        )

    def is_finished(flat):
        return tf.reduce_min(tf.reshape(flat, [-1, 3]), 1) >= GOAL

    flat = repeat_unfinished(step, gains, tf.reshape(rows, [-1]), COUNT, is_finished, num_groups)
    return tf.reshape(flat, [-1, 3])


@pytest.mark.parametrize(("num_groups", "xla"), [(1, False), (3, False), (4, True)])
def test_each_example_gets_just_its_own_iterations(num_groups, xla):
    rng = np.random.default_rng(num_groups)
    run = for_any_batch(
        lambda *x: in_groups(*x, num_groups), (np.ones(1), np.ones((1, 3))), jit_compile=xla
    )
    for size in (1, 2, 7, 16):
        gains, rows = rng.uniform(0.8, 3, size), rng.uniform(0, 25, (size, 1)) ** 2 / 40 + [0, 1, 2]
        np.testing.assert_allclose(run(gains, rows), list(map(one_at_a_time, gains, rows)))


def test_an_eager_call_takes_all_that_are_due_at_once():
    rng = np.random.default_rng(0)
    gains, rows = rng.uniform(0.8, 3, 16), rng.uniform(0, 25, (16, 1)) ** 2 / 40 + [0, 1, 2]
    found = in_groups(tf.constant(gains), rows, None)
    np.testing.assert_allclose(found, list(map(one_at_a_time, gains, rows)))


@pytest.mark.parametrize("is_due", [False, True])
def test_a_step_that_may_be_skipped_has_a_gradient_under_xla(is_due):
    @tf.function(jit_compile=True)
    def slope(x, is_due):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = when(is_due, lambda x: x**3, x)
        return tape.gradient(y, x)

    assert slope(tf.constant(2.0), tf.constant(is_due)) == (12 if is_due else 1)
