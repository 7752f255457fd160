"""Independent FFTs do not deadlock XLA's CPU runtime, and a user's flags are respected."""

import os

import numpy as np
import pytest
import tensorflow as tf
from support import assert_close, complex_normal, run_python

from ddlayers.kernels import fft

OFF = f"{fft.FLAG}=false"
#: Eight FFTs side by side on two threads, forward and backward, called from two Python threads.
SIDE_BY_SIDE = """
import os, sys, threading
import tensorflow as tf

if sys.argv[1] == "late":
    # A concrete function passes none of TensorFlow's counters.
    tf.function(lambda x: -x, jit_compile=True).get_concrete_function(tf.ones(1))(tf.ones(1))
import ddlayers as dd

theirs = tf.signal.fft if sys.argv[1] == "in time" else tf.identity

@tf.function(jit_compile=True)
def slope(x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        parts = [dd.DDTransform(2**n)(n * x) for n in range(1, 5)]
        parts += [theirs(n * x) for n in range(1, 5)]
        loss = sum(tf.reduce_sum(tf.abs(part)) for part in parts)
    return tape.gradient(loss, x)

x = tf.complex(tf.random.normal([64, 1024]), 1.0)
threads = [threading.Thread(target=lambda: [slope(x) for _ in range(30)]) for _ in range(2)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join(100)
print("hangs" if any(thread.is_alive() for thread in threads) else "ends", flush=True)
os._exit(0)
"""


@pytest.mark.parametrize("imported", ["in time", "late"])
def test_ffts_side_by_side_do_not_hang(imported):
    threads = {"TF_NUM_INTRAOP_THREADS": "2", "TF_NUM_INTEROP_THREADS": "2"}
    output = run_python(SIDE_BY_SIDE, imported, XLA_FLAGS="", **threads)
    assert output.split()[-1] == "ends"


@pytest.mark.parametrize(
    ("flags", "threads", "started", "expected", "is_relied_on"),
    [
        ("", 2, False, OFF, True),
        ("--xla_dump_to=here", 2, False, f"--xla_dump_to=here {OFF}", True),
        (f"{fft.FLAG}=true", 2, False, f"{fft.FLAG}=true", False),
        ("flags.txt", 2, False, "flags.txt", False),
        ("", 64, False, "", False),
        (OFF, 64, True, OFF, True),
        ("", 2, True, OFF, False),
    ],
)
def test_the_flag_is_added_only_where_it_helps(
    monkeypatch, flags, threads, started, expected, is_relied_on
):
    environment = {"XLA_FLAGS": flags, "TF_NUM_INTRAOP_THREADS": str(threads)}
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(fft.private_names, "tensorflow_has_started", lambda: started)
    assert fft._turn_flag_off() == is_relied_on
    assert environment["XLA_FLAGS"] == expected


@pytest.mark.parametrize("start", ["", "import sys; sys.argv = ['ddlayers']"])
def test_neither_the_import_nor_the_command_line_starts_tensorflow_before_the_flag(start):
    code = f"""{start}
from ddlayers.sweeps.startup import start_tensorflow
start_tensorflow()
from ddlayers.kernels import fft
print(fft._FLAG_WAS_IN_TIME)"""
    assert run_python(code, XLA_FLAGS="", TF_NUM_INTRAOP_THREADS="2").split() == ["True"]


@pytest.mark.parametrize(("ours", "name"), [(fft.fft, "fft"), (fft.ifft, "ifft")])
def test_pieces_give_the_same_values_and_gradients(monkeypatch, ours, name):
    monkeypatch.setattr(fft, "_could_deadlock", lambda _: True)
    x = tf.constant(complex_normal(np.random.default_rng(0), 7, 5, 3000))

    def with_gradient(transform, x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = transform(x)
            loss = tf.reduce_sum(tf.math.real(y) ** 3)
        return y, tape.gradient(loss, x)

    signature = [tf.TensorSpec([None, 5, 3000], x.dtype)]
    compiled = tf.function(lambda x: with_gradient(ours, x), signature, jit_compile=True)
    assert_close(compiled(x), with_gradient(getattr(tf.signal, name), x), 1e-7)
