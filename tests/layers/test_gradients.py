"""Gradients through every layer, under an eager tape and under XLA."""

import functools
import json

import cell
import numpy as np
import pytest
from gradient_checks import TRACED, measure, measure_op_by_op
from layer_examples import layer
from sionna.phy import nr
from support import complex_normal, kronecker_grid, run_python

import ddlayers as dd

QUICK = [name for name in TRACED if name != "TrackingDetector"]
UNDER_XLA = """
import json, sys
from gradient_checks import measure
print(json.dumps({name: measure(name, jit_compile=True) for name in sys.argv[1:]}))
"""


def is_quick(name, mode):
    return name in QUICK and mode == "eager"


@functools.cache
def under_xla(*names):
    """In a process of its own, which gives back the compiler's memory."""
    output = run_python(UNDER_XLA, *names)
    return json.loads(output.splitlines()[-1])


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((name, mode), marks=[] if is_quick(name, mode) else pytest.mark.slow)
        for mode in ("eager", "xla")
        for name in TRACED
    ],
    ids="-".join,
)
def measured(request):
    name, mode = request.param
    if mode == "eager":
        return measure(name, jit_compile=False)
    return under_xla(*(QUICK if name in QUICK else [name]))[name]


def test_gradients_equal_finite_differences(measured):
    assert all(measured["slopes"])
    assert measured["slopes"] == pytest.approx(measured["differences"], rel=1e-5)


def test_gradients_are_finite_without_noise_or_signal(measured):
    assert measured["finite"] == [True, True, True]


@pytest.mark.parametrize("name", ["BEMPredictor", "SequentialDetector"])
def test_the_predictors_weights_can_be_trained(name):
    names = [weight.name for weight in layer(name).trainable_weights]
    assert names == ["doppler_grid", "log_regularization"]


@pytest.mark.slow
def test_the_gradient_through_the_smoother_of_two_users():
    rg = kronecker_grid(16, [1], 3, num_tx=2)
    options = {"causal": False, "num_iterations": 1, "precision": "double"}
    detector = dd.TrackingDetector(rg, 0, 1, None, 2, **options)
    slope, difference = measure_op_by_op(detector, cell.transmit(rg, 2, 0.1, 300.0).y)
    assert slope == pytest.approx(difference, rel=1e-4)


def test_the_gradient_through_spreading():
    rg = kronecker_grid(16, [0], 2, num_guard_carriers=(2, 2))
    options = {"spreading": "dft", "num_iterations": 1, "precision": "double"}
    detector = dd.TrackingDetector(rg, 0, 1, None, 2, **options)
    slope, difference = measure_op_by_op(detector, cell.transmit(rg, 2, 0.1, 300.0).y)
    assert slope == pytest.approx(difference, rel=1e-4)


@pytest.mark.slow
def test_the_gradient_of_the_pusch_receivers_details():
    config = nr.PUSCHConfig(mapping_type="B", symbol_allocation=[0, 3])
    config.carrier.n_size_grid = 1
    transmitter = nr.PUSCHTransmitter(config)
    x = transmitter(1)[0].numpy()
    options = {"num_iterations": 2, "return_details": True, "precision": "double"}
    y = x + 0.05 * complex_normal(np.random.default_rng(0), *x.shape)
    slope, difference = measure_op_by_op(dd.PUSCHReceiver(transmitter, **options), y)
    assert slope == pytest.approx(difference, rel=1e-4)
