"""XLA's faulty features are turned off in time, and a user's flags are respected."""

import os
import threading
import time

import pytest
import tensorflow as tf
from support import run_python

from ddlayers.kernels import xla_flags
from ddlayers.layers.base.batch_parts import BatchParts

FLAG = "--xla_cpu_multi_thread_eigen"
OFF = f"{FLAG}=false"
#: Large enough that XLA would hand both steps to YNNPACK.
COMPILED = """
import ddlayers, tensorflow as tf
f = tf.function(lambda x: tf.reduce_sum(tf.matmul(x, x, transpose_b=True), 1), jit_compile=True)
print("__ynn_fusion" in f.experimental_get_compiler_ir(tf.ones([512, 512]))(stage="optimized_hlo"))
"""


@pytest.mark.parametrize(
    ("flags", "threads", "started", "expected", "is_relied_on"),
    [
        ("", 2, False, OFF, True),
        ("--xla_dump_to=here", 2, False, f"--xla_dump_to=here {OFF}", True),
        (f"{FLAG}=true", 2, False, f"{FLAG}=true", False),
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
    monkeypatch.setattr(xla_flags.private_names, "tensorflow_has_started", lambda: started)
    assert xla_flags.Feature(FLAG, "false").is_off == is_relied_on
    assert environment["XLA_FLAGS"] == expected


@pytest.mark.parametrize("start", ["", "import sys; sys.argv = ['ddlayers']"])
def test_neither_the_import_nor_the_command_line_starts_tensorflow_before_the_flag(start):
    code = f"""{start}
from ddlayers.sweeps.startup import start_tensorflow
start_tensorflow()
from ddlayers.kernels import xla_flags
print(xla_flags.THREADED_FFTS.is_off, xla_flags.calls_may_overlap())"""
    assert run_python(code, XLA_FLAGS="", TF_NUM_INTRAOP_THREADS="2").split() == ["True"] * 2


def test_xla_leaves_ynnpack_out():
    assert run_python(COMPILED, XLA_FLAGS="", TF_NUM_INTRAOP_THREADS="2").split()[-1] == "False"


def test_while_ynnpack_may_be_on_a_batchs_parts_take_turns(monkeypatch):
    monkeypatch.setattr(os, "environ", {"XLA_FLAGS": "--on=dot", "TF_NUM_INTRAOP_THREADS": "2"})
    monkeypatch.setattr(xla_flags, "_YNNPACK", xla_flags.Feature("--on", ""))
    threads = set()

    def function(x):
        threads.add(threading.get_ident())
        time.sleep(0.05)
        return x

    BatchParts().run(function, [tf.range(64)], divides=True)
    assert len(threads - {threading.get_ident()}) == 1
