"""What every exported Keras layer must do."""

import gc
import inspect
import json
from pathlib import Path

import keras
import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from layer_examples import (
    BATCH_SIZE,
    LAYERS,
    NO,
    NUM_ANTENNAS,
    example,
    frames,
    functional_model,
    graph,
    inputs,
    layer,
    make,
    reference,
    seeded,
)
from support import assert_close, count_traces, for_any_batch, in_graph, slow_if, to_numpy

import ddlayers as dd

#: Rounding in single precision, through a detector's feedback.
SINGLE = 1e-4


def layers_with(*names, slow=()):
    chosen = [
        layer
        for layer in LAYERS
        if set(names) & inspect.signature(getattr(dd, layer).call).parameters.keys()
    ]
    return pytest.mark.parametrize("name", slow_if(chosen, *slow))


every_layer = pytest.mark.parametrize("name", LAYERS)
#: For tests that trace a layer anew, where the tracker stands for the receiver that is built on it.
every_layer_traced = pytest.mark.parametrize("name", slow_if(LAYERS, "PUSCHReceiver"))
# Sionna's draws depend on the batch size and on XLA; test_channel.py makes up for this one.
REPEATABLE = sorted({*LAYERS} - {"DoublySelectiveChannel"})


def eager(name, *args, **kwargs):
    return to_numpy(seeded(layer(name))(*args, **kwargs))


def rows(outputs, index):
    return tf.nest.map_structure(lambda x: x[index], outputs)


def assert_finite(outputs):
    assert all(np.isfinite(x).all() for x in tf.nest.flatten(outputs))


@every_layer
def test_eager_equals_graph_twice_in_a_row(name):
    first = eager(name, *inputs(name))
    assert_close(first, reference(name), SINGLE)
    assert_close(eager(name, *inputs(name)), first, 0)
    assert_close(graph(name)(*inputs(name)), reference(name), 0)


@pytest.mark.parametrize("name", slow_if(REPEATABLE, "PUSCHReceiver", "TrackingDetector"))
def test_xla_with_an_unknown_batch_size_equals_graph(name):
    compiled = seeded(for_any_batch(layer(name), inputs(name), jit_compile=True))
    assert_close(compiled(*inputs(name)), reference(name), SINGLE)


@every_layer_traced
def test_double_equals_single(name):
    double = graph(name, "double")(*inputs(name, "double"))
    assert_close(reference(name), double, SINGLE)
    for outputs, bits in ((reference(name), 32), (double, 64)):
        floats = [x for x in tf.nest.flatten(outputs) if x.dtype.kind in "fc"]
        assert {np.finfo(x.dtype).bits for x in floats} == {bits}


@every_layer
def test_precision_follows_sionnas_setting(name):
    sionna.phy.config.precision = "double"
    assert make(name, None).precision == "double"
    assert make(name, None, dtype=np.float32).precision == "single"


@pytest.mark.parametrize("name", REPEATABLE)
def test_alone_equals_in_a_batch(name):
    alone = graph(name)(*(x[1:2] for x in inputs(name)))
    assert_close(alone, rows(reference(name), slice(1, 2)), SINGLE)


@every_layer
def test_takes_arrays_and_tensors_of_either_precision_and_keywords(name):
    expected, double = eager(name, *inputs(name)), inputs(name, "double")
    assert_close(eager(name, *double), expected, 0)
    assert_close(eager(name, *map(tf.constant, double)), expected, 0)
    assert_close(eager(name, *map(tf.Variable, inputs(name))), expected, 0)
    assert_close(eager(name, **dict(reversed(example(name).inputs.items()))), expected, 0)


@layers_with("y", slow=["PUSCHReceiver", "TrackingDetector"])
def test_takes_no_as_a_float_and_for_each_antenna(name):
    others = inputs(name)[:-1]
    for no in (NO, np.full((BATCH_SIZE, 1, NUM_ANTENNAS), NO)):
        assert_close(in_graph(layer(name), *others, no), reference(name), SINGLE)


@every_layer_traced
def test_functional_model(name, capsys):
    model = functional_model(layer(name), inputs(name))
    declared = [(x.shape, x.dtype) for x in model.outputs]
    expected = keras.tree.flatten(reference(name))
    assert declared == [((None, *x.shape[1:]), x.dtype.name) for x in expected]
    assert_close(seeded(model.predict)(inputs(name), verbose=0), reference(name), SINGLE)
    model.summary(expand_nested=True)
    assert "unbuilt" not in capsys.readouterr().out


@every_layer
def test_config_is_versioned_json_that_rebuilds_the_layer(name):
    config = json.loads(json.dumps(layer(name).get_config()))
    assert config["format_version"] == 3
    assert json.loads(json.dumps(getattr(dd, name).from_config(config).get_config())) == config
    assert keras.saving.get_registered_object(f"ddlayers>{name}") is getattr(dd, name)
    with pytest.raises(ValueError, match="format_version=4.*Upgrade"):
        getattr(dd, name).from_config({**config, "format_version": 4})


@every_layer_traced
def test_can_be_made_while_a_function_is_traced(name):
    # Asked for first, since Sionna cannot make the example's grid during a trace.
    made, given = [], inputs(name)

    def make_once():
        if not made:
            made.append(make(name))

    in_graph(make_once)
    assert_close(seeded(in_graph)(made[0], *given), reference(name), SINGLE)


@every_layer
def test_a_nan_stays_in_its_example(name):
    first, *others = (x.copy() for x in inputs(name))
    first[0] = np.nan
    for run in (graph(name), lambda *x: eager(name, *x)):
        outputs = run(first, *others)
        assert_close(rows(outputs, slice(1, None)), rows(run(*inputs(name)), slice(1, None)), 0)
        assert np.isnan(tf.nest.flatten(outputs)[0][0]).any()


@every_layer
def test_zeros_give_finite_output(name):
    first, *others = inputs(name)
    assert_finite(graph(name)(0 * first, *others))
    assert_finite(graph(name)(0 * first, *(0 * x for x in others)))


@layers_with("y", "err_var")
@pytest.mark.parametrize("factor", [1e-7, 1e4])
def test_the_signals_scale_does_not_matter(name, factor):
    scaled = [x * factor ** (1 if np.iscomplexobj(x) else 2) for x in inputs(name)]
    result, expected = (tf.nest.flatten(x)[0] for x in (graph(name)(*scaled), reference(name)))
    is_channel = np.iscomplexobj(result) and result.ndim > 5
    assert_close(result / factor if is_channel else result, expected, SINGLE)


@layers_with("y")
@pytest.mark.parametrize("no", [0.0, 1e-12])
def test_a_claim_of_no_noise_gives_finite_output(name, no):
    *others, variance = inputs(name)
    assert_finite(graph(name)(*others, np.full_like(variance, no)))


@layers_with("y")
def test_a_negative_no_is_refused(name):
    *others, no = inputs(name)
    with pytest.raises(ValueError, match="no=-3 is negative.*not in dB"):
        layer(name)(*others, -3.0)
    with pytest.raises(tf.errors.InvalidArgumentError, match="no is negative"):
        graph(name)(*others, -no)


@layers_with("y")
def test_a_misshapen_y_is_refused(name):
    y, *others = inputs(name)
    faults = {
        "rank 4.*must have rank 5": y[:, 0],
        r"num_ofdm_symbols is 15, but must be 14.*y\[..., :14, :\]": y[..., [*range(14), 0], :],
        "num_ofdm_symbols is 13, but must be 14": y[..., :13, :],
        f"fft_size is 40, but must be {y.shape[-1]}.*guard carriers": y[..., :40],
    }
    for message, wrong in faults.items():
        with pytest.raises(ValueError, match=message):
            layer(name)(wrong, *others)
    with pytest.raises(ValueError, match=r"no has shape \[2\].*Pass a scalar"):
        layer(name)(y, *others[:-1], np.ones(2))


@every_layer
def test_a_signal_that_is_real_missing_or_not_numeric_is_refused(name):
    first, *others = inputs(name)
    # Bits and LLRs must be real instead.
    message = "real-valued.*complex" if np.iscomplexobj(first) else "complex.*real-valued"
    with pytest.raises(TypeError, match=message):
        layer(name)(first.real if np.iscomplexobj(first) else 1j * first, *others)
    with pytest.raises(TypeError, match=f"=None, but {name} needs it"):
        layer(name)(None, *others)
    with pytest.raises(TypeError, match="its own tensor"):
        layer(name)([first, 0.1], *others)


@every_layer
def test_a_misspelt_keyword_is_refused(name):
    with pytest.raises(TypeError, match="no argument 'precison'. Did you mean 'precision'"):
        make(name, precison="double")
    with pytest.raises(TypeError, match=f"Call {name} with"):
        layer(name)(*inputs(name), noise=0.1)


@every_layer
def test_arguments_are_fixed(name):
    with pytest.raises(AttributeError, match="Make a new layer"):
        layer(name).precision = "double"


@layers_with("y", "err_var")
def test_new_values_do_not_retrace(name):
    layer(name)(*inputs(name))
    before = count_traces(layer(name))
    for factor in (0.5, 2.0, 3.0):
        layer(name)(*(factor * x for x in inputs(name)))
    assert count_traces(layer(name)) == before > 0


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's memory figures")
def test_10000_calls_neither_grow_nor_retrace():
    estimator, y = make("FDLSChannelEstimator"), tf.constant(frames().y[:1], tf.complex64)

    def usage_after(variances):
        for no in variances:
            estimator(y, no)
        gc.collect()
        return len(gc.get_objects()), int(Path("/proc/self/statm").read_text().split()[1])

    usage = [usage_after(part.tolist()) for part in np.linspace(0.1, 1, 10_000).reshape(5, -1)]
    # The allocator takes a step now and then; a leak grows in every stretch.
    objects, pages = np.diff(usage, axis=0).min(0)
    assert objects < 20
    assert pages < 20
    assert count_traces(estimator) == 1
