"""Gradients through every layer, under an eager tape and under XLA."""

import functools
import json
import os

import pytest
from gradient_checks import OP_BY_OP, measure
from layer_examples import LAYERS, layer
from support import run_python

UNDER_XLA = """
import json
from layer_examples import LAYERS
from gradient_checks import OP_BY_OP, measure
print(json.dumps({name: measure(name, jit_compile=True) for name in {*LAYERS} - OP_BY_OP}))
"""


@functools.cache
def all_under_xla():
    """In a process of its own, where leaving the machine code unoptimised halves the time."""
    flags = os.environ["XLA_FLAGS"].replace("optimization_level=1", "optimization_level=0")
    output = run_python(UNDER_XLA, XLA_FLAGS=flags)
    return json.loads(output.splitlines()[-1])


@pytest.fixture(
    scope="module",
    params=[(name, "eager") for name in LAYERS] + [(n, "xla") for n in LAYERS if n not in OP_BY_OP],
    ids="-".join,
)
def measured(request):
    name, mode = request.param
    return all_under_xla()[name] if mode == "xla" else measure(name, jit_compile=False)


def test_gradients_equal_finite_differences(measured):
    assert all(measured["slopes"])
    assert measured["slopes"] == pytest.approx(measured["differences"], rel=1e-5)


def test_gradients_are_finite_without_noise_or_signal(measured):
    assert measured["finite"] == [True, True, True]


@pytest.mark.parametrize("name", ["BEMPredictor", "SequentialDetector"])
def test_the_predictors_weights_can_be_trained(name):
    names = [weight.name for weight in layer(name).trainable_weights]
    assert names == ["doppler_grid", "log_regularization"]
