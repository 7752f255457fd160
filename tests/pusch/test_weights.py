"""The weights of ``PUSCHReceiver``: their gradients, training, sharing and storage."""

import functools

import keras
import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from gradient_checks import random_like
from layer_examples import functional_model, inputs, make, pusch_transmitter
from sionna.phy.mapping import Demapper
from stored_models import STORED
from support import assert_close

import ddlayers as dd
from ddlayers.estimation.spectrum_prior import DOPPLER_KNOTS, SpectrumPrior
from ddlayers.layers.turbo_iteration import stacked_weights
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink


@functools.cache
def link(num_users):
    cell = Cell(12, 1, 2, num_users=num_users, dmrs_additional_position=2)
    return PUSCHLink("ideal", cell, Fading("TDL-C", 300e-9, 4.9e9, 250, 2))


def receiver(num_users, *parts, **options):
    options = {
        "l_min": link(num_users).l_min,
        "return_details": True,
        "jit_compile": True,
        **options,
    }
    made = dd.PUSCHReceiver(link(num_users).cell.transmitter(), *parts, **options)
    made.supports_jit = False
    return made


def draw(num_users, snr_db):
    sionna.phy.config.seed = 5
    slots = link(num_users).transmit(2, snr_db)
    return slots, link(num_users).cell.transmitter().tb_encoder(slots.bits)


def loss_and_gradients(layer, y, coded, output="llr"):
    y = tf.constant(np.asarray(y), layer.cdtype)
    with tf.GradientTape() as tape:
        tape.watch(y)
        llr = layer(y)[1][output]
        loss = tf.reduce_mean(
            tf.nn.sigmoid_cross_entropy_with_logits(tf.cast(coded, llr.dtype), llr)
        )
    return float(loss), lambda: tape.gradient(loss, [y, *layer.trainable_weights])


@keras.saving.register_keras_serializable("tests")
class Combiner(keras.layers.Layer):
    """Maximum-ratio combining for ``link(1)``, with one weight."""

    def build(self, *_):
        self.gain = self.add_weight(shape=(), initializer="ones")
        self.demapper = Demapper("app", "qam", 4, precision="double")

    def call(self, y, h_hat, err_var, no):
        h, data = h_hat[:, :, :, 0, 0], [0, 1, 3, 4, 5, 6, 8, 9, 10, 12, 13]
        power, matched = (tf.reduce_sum(tf.math.conj(h) * x, 2) for x in (h, y))
        noise = tf.reduce_mean(no + err_var[:, :, :, 0, 0, 0, 0], 2)[..., None, None]
        x_hat, no_eff = (
            tf.reshape(tf.gather(x, data, axis=2), [-1, 1, 1, len(data) * 24])
            for x in (matched / power, noise / tf.math.real(power))
        )
        return self.gain * self.demapper(x_hat, no_eff)


@keras.saving.register_keras_serializable("tests")
class Flat(keras.layers.Layer):
    """A poor channel estimate, with two weights."""

    def build(self, *_):
        self.values = self.add_weight(shape=(2,), initializer="ones")

    def call(self, y, no=None):
        gain, error = tf.unstack(self.values)
        return tf.complex(gain, 0 * gain) * y[:, :, :, None, None] / 4, error


def own_parts():
    return Flat(dtype="float64"), Combiner(dtype="float64")


@pytest.mark.parametrize(
    ("num_users", "parts"), [(1, own_parts), pytest.param(2, tuple, marks=pytest.mark.slow)]
)
def test_gradients_equal_finite_differences(num_users, parts):
    """Just under the SNR at which blocks pass, so that the decoder's feedback counts."""
    layer, rng = (
        receiver(num_users, *parts(), num_iterations=2, precision="double"),
        np.random.default_rng(0),
    )
    slots, coded = draw(num_users, 5)
    y, step = slots.y.numpy().astype(complex), 1e-5
    loss_and_gradients(layer, y, coded)
    for weight in layer.weights:
        weight.assign_add(0.05 * rng.normal(size=weight.shape))
    of_y, *of_weights = loss_and_gradients(layer, y, coded)[1]()
    direction = random_like(rng, y)
    above, below = (loss_and_gradients(layer, y + s * direction, coded)[0] for s in (step, -step))
    assert np.vdot(of_y, direction).real == pytest.approx((above - below) / (2 * step), rel=1e-3)

    names = {weight.name for weight in layer.weights}
    for name in names:
        pairs = [(w, g) for w, g in zip(layer.weights, of_weights, strict=True) if w.name == name]
        directions, losses = [rng.normal(size=w.shape) for w, _ in pairs], []
        for change in (step, -2 * step, step):
            for (weight, _), direction in zip(pairs, directions, strict=True):
                weight.assign_add(change * direction)
            losses += [loss_and_gradients(layer, y, coded)[0]] * (len(losses) < 2)
        slope = sum(np.vdot(g, d) for (_, g), d in zip(pairs, directions, strict=True))
        assert slope and slope == pytest.approx((losses[0] - losses[1]) / (2 * step), rel=1e-3), (
            name
        )
    assert len(names) == (11 if parts() else 9)


@pytest.mark.parametrize("num_users", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_gradients_are_finite_at_any_snr_and_in_silence(num_users):
    layer = receiver(num_users, num_iterations=1)
    for snr_db in (-10, 5, 20, 40):
        slots, coded = draw(num_users, snr_db)
        for output in ("decoded_llr", "llr"):
            # With the right labels, the loss would vanish at high SNR, and its gradient too.
            of_y, *of_weights = loss_and_gradients(layer, slots.y, 1 - coded, output)[1]()
            assert all(np.isfinite(x).all() for x in (of_y, *of_weights)), snr_db
        assert np.any(of_y) and np.any(of_weights[-1])
    assert all(np.isfinite(x).all() for x in loss_and_gradients(layer, 0 * slots.y, coded)[1]())


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_model_fit_takes_the_step_of_a_tape(jit_compile):
    layer, (slots, coded) = receiver(1, num_iterations=1), draw(1, 4)
    expected = loss_and_gradients(layer, slots.y, coded)[1]()[1:]
    layer.supports_jit, y = True, keras.Input(slots.y.shape[1:], dtype="complex64")
    model = keras.Model(y, layer(y)[1]["llr"])
    loss = keras.losses.BinaryCrossentropy(from_logits=True)
    model.compile(keras.optimizers.SGD(1.0), loss, jit_compile=jit_compile)
    model.fit(slots.y.numpy(), coded.numpy(), verbose=0, shuffle=False)
    assert_close(-np.concatenate(layer.get_weights()), np.concatenate(expected), 1e-2)


def test_a_prior_of_zeros_changes_nothing_and_one_with_the_share_1_is_the_spectrum():
    rng, zeros = np.random.default_rng(0), tf.zeros(len(DOPPLER_KNOTS), tf.float64)
    powers = tf.constant(rng.uniform(0.1, 1, (3, len(DOPPLER_KNOTS))))
    assert np.array_equal(
        SpectrumPrior(zeros, zeros, zeros).on_lines(powers, DOPPLER_KNOTS), powers
    )
    logits = rng.normal(size=len(DOPPLER_KNOTS))
    found = SpectrumPrior(zeros, logits, np.array([0.0, 1.0])).on_lines(powers, DOPPLER_KNOTS)
    assert_close(found, np.sum(powers, 1, keepdims=True) * tf.nn.softmax(logits), 1e-4)


def test_slots_that_stop_early_use_each_iterations_own_weights():
    """Only the second iteration can decode, since the others' LLRs are scaled to nothing."""
    slots = draw(2, 30)[0]
    layers = [dd.TurboIteration() for _ in range(3)]
    for muted in layers[::2]:
        muted.llr_scale.assign([-30.0])

    def passes(iterations):
        layer = receiver(2, iterations=iterations, return_details=False)
        with tf.GradientTape():
            return np.array_equal(layer(slots.y), slots.bits)

    assert passes(layers) and not passes(layers[::2])


def test_the_decoders_llrs_correct_the_detectors():
    slots, coded = draw(1, 12)
    bits, details = receiver(1, num_iterations=0, jit_compile=False)(slots.y)
    errors = [np.sum((details[name] > 0) != (coded > 0)) for name in ("llr", "decoded_llr")]
    assert np.array_equal(bits, slots.bits) and errors[0] > 0 == errors[1]


def test_a_tape_does_not_follow_frozen_weights():
    layer = dd.TurboIteration(trainable=False)
    with tf.GradientTape() as tape:
        stacked = stacked_weights((layer,), tf.float32)
    assert tape.gradient(stacked, layer.damping.value) is None


def test_weights_parts_and_shared_iterations_are_stored(tmp_path):
    shared, frozen = dd.TurboIteration(), dd.TurboIteration(trainable=False)
    layer = receiver(1, *own_parts(), iterations=[shared, frozen, shared], precision="double")
    model, rng = (
        functional_model(layer, [np.ones((1, 1, 2, 14, 24), complex)]),
        np.random.default_rng(0),
    )
    model.set_weights([rng.normal(size=w.shape) for w in model.weights])
    model.save(tmp_path / "model.keras")
    opened = keras.saving.load_model(tmp_path / "model.keras")
    first, second, third = opened.layers[-1].iterations
    assert first is third and first.trainable and not second.trainable
    assert_close(opened.get_weights(), model.get_weights(), 0)
    assert len(opened.weights) == 2 * 9 + 2


def test_a_model_without_these_weights_opens_untrained_and_frozen():
    model = keras.saving.load_model(STORED[1] / "PUSCHReceiver.keras")
    assert len(model.weights) == 3 * 9 and not model.trainable_weights
    assert not np.concatenate(model.get_weights()).any()
    model.layers[-1].iterations[0].trainable = True
    assert len(model.trainable_weights) == 9


def test_a_receiver_that_is_not_trainable_gives_its_model_nothing_to_train():
    model = keras.Sequential([with_iterations(None, trainable=False)])
    assert len(model.weights) == 5 * 9 and not model.trainable_weights


def test_weights_from_before_training_existed_reset_a_trained_receiver():
    model = functional_model(make("PUSCHReceiver"), inputs("PUSCHReceiver"))
    model.set_weights([np.ones(w.shape) for w in model.weights])
    model.load_weights(STORED[1] / "PUSCHReceiver.keras")
    assert not np.concatenate(model.get_weights()).any()


def with_iterations(iterations, **options):
    return dd.PUSCHReceiver(pusch_transmitter(), iterations=iterations, **options)


MISTAKES = {
    "iterations=3 is not a list of TurboIteration": lambda: with_iterations(3),
    r"iterations=\[\] is not": lambda: with_iterations([]),
    "num_iterations=2 follow.*has 2 in all": lambda: with_iterations(
        [dd.TurboIteration()] * 2, num_iterations=2
    ),
    "num_iterations=-1": lambda: with_iterations(None, num_iterations=-1),
    "cannot be called alone": lambda: dd.TurboIteration()(np.ones(1)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
