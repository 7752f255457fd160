"""Every test starts from the same seed and from Sionna's default precision."""

import functools
import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes most of the tests' time, and optimising the machine code most of that.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters "
    "--xla_cpu_parallel_codegen_split_count=1",
)

import pytest
import quick_graphs
import sionna.phy
import tensorflow as tf
from sionna.phy.nr import tb_config

from ddlayers.layers import pusch_receiver

quick_graphs.start()
# A config runs dozens of operations each time that its code rate is read.
tb_config.decode_mcs_index = functools.cache(tb_config.decode_mcs_index)
# Lets the support modules' asserts explain themselves.
pytest.register_assert_rewrite("support")
# What the imports made is never garbage, and need not be searched again.
gc.freeze()
# Tracing makes millions of objects that all stay alive.
gc.set_threshold(200_000, 50, 100)


def pytest_collection_modifyitems(items):
    """The long files go first, so that the workers finish together."""
    items.sort(
        key=lambda item: item.path.parent.name not in ("layers", "base", "pusch", "tracking")
    )


@pytest.fixture(autouse=True, scope="module")
def free_graphs():
    """They are cycles of few but large objects, which Python would collect too rarely."""
    yield
    gc.collect()
    # What is left is in caches.
    gc.freeze()


@pytest.fixture(autouse=True)
def sionna_defaults():
    sionna.phy.config.seed = 1
    yield
    sionna.phy.config.precision = "single"


@pytest.fixture
def without_xla(monkeypatch):
    """For links and layers that a test makes and runs only a few times."""
    function = tf.function

    @functools.wraps(function)
    def uncompiled(*args, **options):
        return function(*args, **options | {"jit_compile": False})

    monkeypatch.setattr(tf, "function", uncompiled)
    # No other test may inherit a receiver that was not compiled.
    unshared = functools.cache(pusch_receiver.shared_receiver.__wrapped__)
    monkeypatch.setattr(pusch_receiver, "shared_receiver", unshared)
