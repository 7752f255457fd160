"""A layer's gradients beside central differences, in double precision."""

import functools

import numpy as np
import tensorflow as tf
from layer_examples import LAYERS, inputs, make, seeded
from support import complex_normal, to_numpy

STEP = 1e-6
#: The slot estimator inverts matrices of condition 1e8, whose rounding needs a longer step.
STEPS = {"DDLMMSEChannelEstimator": 2e-4}
#: tests/pusch/test_weights.py has the receiver. No gradient passes hard bits.
TRACED = [name for name in LAYERS if name not in ("PUSCHReceiver", "TBDecoder", "TBEncoder")]


def random_like(rng, x):
    return complex_normal(rng, *x.shape) if np.iscomplexobj(x) else rng.normal(size=x.shape)


def loss_of(outputs):
    """A fixed random projection of every output, so that no error can cancel."""
    rng, total = np.random.default_rng(0), 0.0
    for x in tf.nest.flatten(outputs):
        if x.dtype.is_complex or x.dtype.is_floating:
            weights = rng.normal(size=(2, *x.shape[1:]))
            total += tf.reduce_sum(weights[0] * tf.math.real(x))
            total += tf.reduce_sum(weights[1] * tf.math.imag(x)) if x.dtype.is_complex else 0.0
    return total


def loss_and_gradients(layer, *tensors):
    with tf.GradientTape() as tape:
        tape.watch(tensors)
        loss = loss_of(layer(*tensors))
    gradients = tape.gradient(loss, [*tensors, *(w.value for w in layer.trainable_weights)])
    assert all(gradient is not None for gradient in gradients)
    return loss, [tf.convert_to_tensor(gradient) for gradient in gradients]


def measure(name, jit_compile):
    """Slopes in a random direction of each input and weight, by the tape and by differences.

    Also whether the gradients are finite without noise, without signal, and without both.
    """
    layer, rng, step = make(name, "double"), np.random.default_rng(1), STEPS.get(name, STEP)
    function = functools.partial(loss_and_gradients, layer)
    if jit_compile:
        function = tf.function(function, jit_compile=True, autograph=False)
    point = [x[:1] for x in inputs(name, "double")]
    values = [*point, *(weight.numpy() for weight in layer.trainable_weights)]

    def evaluate(values):
        for weight, value in zip(layer.trainable_weights, values[len(point) :], strict=True):
            weight.assign(value)
        return to_numpy(seeded(function)(*map(tf.constant, values[: len(point)])))

    def loss_at(index, change):
        return evaluate([x + change if i == index else x for i, x in enumerate(values)])[0]

    results = {"slopes": [], "differences": [], "finite": []}
    for index, (value, gradient) in enumerate(zip(values, evaluate(values)[1], strict=True)):
        direction = random_like(rng, np.asarray(value)) * (np.mean(abs(value)) or 1)
        above, below = (loss_at(index, sign * step * direction) for sign in (1, -1))
        results["slopes"].append(np.vdot(gradient, direction).real)
        results["differences"].append((above - below) / (2 * step))
    for signal, variance in ((1, 0), (0, 1), (0, 0)):
        faint = [x * (signal if np.iscomplexobj(x) else variance) for x in point]
        _, gradients = evaluate([*faint, *values[len(point) :]])
        results["finite"].append(all(np.isfinite(gradient).all() for gradient in gradients))
    return results


def measure_op_by_op(layer, y):
    """One slope by the tape and by differences, with no graph. The step is short of any kink."""
    layer._compile_eager_calls, step = False, 1e-8
    direction = random_like(np.random.default_rng(1), y)
    points = tf.constant(np.concatenate([y + sign * step * direction for sign in (0, 1, -1)]))
    with tf.GradientTape() as tape:
        tape.watch(points)
        outputs = layer(points)
        losses = [loss_of([x[i : i + 1] for x in tf.nest.flatten(outputs)]) for i in range(3)]
    slope = np.vdot(tape.gradient(losses[0], points)[0], direction).real
    return slope, float(losses[1] - losses[2]) / (2 * step)
