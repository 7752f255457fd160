"""When a receiver compiles, around one that does no work."""

from types import SimpleNamespace

import pytest
import tensorflow as tf

from ddlayers.layers.base import shared
from ddlayers.pusch.turbo import Received


@pytest.fixture
def compiles(monkeypatch):
    idle = SimpleNamespace(receive=lambda run, received, *_, **__: {"y": received.y})
    monkeypatch.setattr(shared, "TurboReceiver", lambda *_: idle)
    receiver = shared.SharedReceiver(shared.Shape(None, (), SimpleNamespace(num_streams=1)))

    def call(batch_size, num_antennas, jit_compile):
        receiver.compiled.clear()
        received = Received(tf.zeros([batch_size, 1, num_antennas, 14, 48]), *[None] * 4)
        receiver(received, tf.zeros([1, 2]), False, None, jit_compile, True)
        return bool(receiver.compiled)

    return call


def test_small_calls_wait_and_each_shape_counts_its_own(compiles):
    assert [compiles(3, 2, "auto") for _ in range(7)] == [False] * 5 + [True] * 2
    assert not compiles(3, 4, "auto")


def test_a_large_call_does_not_wait(compiles):
    assert compiles(1000, 4, "auto")


def test_the_user_can_decide(compiles):
    assert compiles(1, 1, True) and not compiles(1000, 4, False)
