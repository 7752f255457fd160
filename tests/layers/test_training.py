"""``model.fit``, and a training loop on two devices."""

import json

import keras
import numpy as np
import pytest
import user_layers
from layer_examples import functional_model
from support import run_python, small_grid, transmit

import ddlayers as dd


def test_fit_trains_a_users_predictor_and_demapper():
    sent = transmit(small_grid(), doppler=100, batch_size=8)
    inputs = [sent.y.astype(np.complex64), sent.no.astype(np.float32)]
    theirs = {"predictor": user_layers.Predictor(), "demapper": user_layers.Demapper()}
    model = functional_model(dd.SequentialDetector(small_grid(), 0, 4, 100, 2, **theirs), inputs)
    theirs["demapper"].dense.kernel.assign(-0.01 * np.eye(2))
    before = {weight.name: weight.numpy() for weight in model.trainable_weights}
    assert before.keys() == {"decay", "kernel", "bias"}

    model.compile(keras.optimizers.Adam(0.02), keras.losses.BinaryCrossentropy(from_logits=True))
    losses = model.fit(inputs, sent.bits, batch_size=8, epochs=6, verbose=0).history["loss"]
    assert losses[-1] < 0.7 * losses[0]
    for weight in model.trainable_weights:
        assert np.all(abs(weight.numpy() - before[weight.name]) > 0)


MIRRORED = """
import json
import tensorflow as tf

(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)

import keras
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
import ddlayers as dd

rg = dd.SRSResourceGrid(1, fft_size=64, cyclic_prefix_length=8)
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
with strategy.scope():
    detector = dd.SequentialDetector(rg, -2, 4, 800, 2, regularization=30.0)
    optimizer = keras.optimizers.SGD(0.1)
    optimizer.build(detector.trainable_weights)
    model = TDL("C", 300e-9, 4.9e9, min_speed=45.0)
    channel = dd.DoublySelectiveChannel(model, rg, -2, 4, return_channel=True)
source, mapper, to_grid = BinarySource(), Mapper("qam", 2), dd.SRSResourceGridMapper(rg)
modulator, demodulator = OFDMModulator(8), OFDMDemodulator(64, -2, 8)

def replica_step():
    bits = source([2, 1, 1, 2 * rg.num_data_symbols])
    received, h = channel(modulator(to_grid(mapper(bits))), 0.01)
    with tf.GradientTape() as tape:
        llr = detector(demodulator(received), 0.01)
        loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llr)) / 2
    gradients = tape.gradient(loss, detector.trainable_weights)
    optimizer.apply(gradients, detector.trainable_weights)
    return tf.norm(tf.abs(h)), gradients[1]

def on_each_device(value):
    return [float(x) for x in strategy.experimental_local_results(value)]

step = tf.function(lambda: strategy.run(replica_step), autograph=False)
weight, log = detector.predictor.log_regularization.value, []
for _ in range(2):
    before = on_each_device(weight)
    results = [on_each_device(x) for x in step()]
    log.append([before, *results, on_each_device(weight)])
print(json.dumps(log))
"""


@pytest.mark.slow
def test_mirrored_training_sums_the_gradients_of_different_channels():
    log = np.array(json.loads(run_python(MIRRORED).splitlines()[-1]))
    before, channels, gradients, after = log.transpose(1, 0, 2)
    assert len(np.unique(channels)) == 4
    assert np.all(abs(gradients) > 1e-4)
    assert np.allclose(after, before - 0.1 * gradients.sum(1, keepdims=True), rtol=0, atol=1e-6)
