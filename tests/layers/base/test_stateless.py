"""Keras' ``stateless_call``."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from layer_examples import inputs, make
from support import assert_close, in_graph, relative_error


def test_each_call_uses_the_values_that_it_is_given_and_keeps_none():
    predictor, twin, given = make("BEMPredictor"), make("BEMPredictor"), inputs("BEMPredictor")
    predictor.supports_jit = False
    own = in_graph(twin, *given)
    for regularization in (8.0, 4.0):
        values = [0.9 * twin.doppler_grid.numpy(), np.float32(regularization)]
        twin.set_weights(values)
        outputs, _ = predictor.stateless_call(values, [], *given)
        assert_close(outputs, in_graph(twin, *given), 1e-5)
        assert relative_error(outputs[0], own[0]) > 0.01
        assert_close(predictor(*given), own, 1e-5)


def test_gradients_reach_the_given_values():
    predictor, given = make("BEMPredictor"), inputs("BEMPredictor")
    values = [tf.constant(weight.numpy()) for weight in predictor.weights]

    def loss(values):
        return tf.reduce_sum(predictor.stateless_call(values, [], *given)[0][1])

    with tf.GradientTape() as tape:
        tape.watch(values)
        at_values = loss(values)
    above, below = (in_graph(loss, [values[0], values[1] + step]) for step in (0.05, -0.05))
    slope = tape.gradient(at_values, values)[1]
    assert float(slope) == pytest.approx((above - below) / 0.1, rel=0.02)


def test_a_sublayers_state_is_returned_and_not_kept():
    class Counting(keras.layers.Layer):
        def __init__(self):
            super().__init__()
            self.calls = self.add_weight(shape=(), initializer="zeros", trainable=False)
            self.supports_jit, self.built = False, True

        def call(self, x_hat, no_eff):
            self.calls.assign(self.calls + 1)
            return tf.repeat(no_eff, 2, -1)

    detector = make("SequentialDetector", data_aided=False, demapper=Counting())
    given = inputs("SequentialDetector")
    _, (calls,) = detector.stateless_call(detector.trainable_variables, [5.0], *given)
    assert (float(calls), float(detector.demapper.calls)) == (6, 0)
    with pytest.raises(ValueError, match="must have rank 5"):
        detector.stateless_call(detector.trainable_variables, [5.0], given[0][0], 0.1)
