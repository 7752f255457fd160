"""A large array is received on its strongest beams, and on all antennas where those fail."""

import numpy as np
import pytest
import tensorflow as tf
from layer_examples import pusch_transmitter
from support import assert_close, complex_normal, eagerly, for_any_batch, in_graph

import ddlayers as dd
from ddlayers.grid.frame import Frame
from ddlayers.pusch import turbo
from ddlayers.pusch.strongest_beams import on_strongest_beams

NUM_ANTENNAS, NO = 16, 4.0


@pytest.mark.parametrize("run", [eagerly, in_graph])
def test_the_beams_are_the_singular_vectors_of_the_levelled_antennas(run):
    rng, frame = np.random.default_rng(0), Frame(pusch_transmitter().resource_grid)
    y = complex_normal(rng, 2, NUM_ANTENNAS, 4) @ complex_normal(rng, 2, 4, 14 * 48)
    gains = rng.uniform(0.1, 10, (2, NUM_ANTENNAS, 1))
    y = gains * (y + complex_normal(rng, *y.shape))
    given = (y.reshape(2, 2, 8, 14, 48), gains.reshape(2, 2, 8) ** 2)
    beams, no = run(on_strongest_beams, frame, *map(tf.constant, given))

    level = np.sqrt(np.mean(abs(y) ** 2, -1, keepdims=True))
    vectors, strengths, rows = np.linalg.svd(y / level, full_matrices=False)
    assert_close(abs(beams.reshape(2, 4, -1)), abs(strengths[..., None] * rows)[:, :4], 1e-6)
    assert_close(no[:, 0], np.sum(abs(vectors[..., :4] * gains / level) ** 2, 1), 1e-6)


def slots():
    """Three from one direction, and three with a path of its own for each antenna."""
    transmitter, rng = pusch_transmitter(), np.random.default_rng(0)
    bits = rng.integers(0, 2, (6, 1, int(transmitter._tb_size))).astype(np.float32)
    h = np.exp(2j * np.pi * rng.uniform(size=(6, 1, NUM_ANTENNAS, 1, 1))) * np.ones((14, 48))
    delays, dopplers = np.divmod(np.arange(NUM_ANTENNAS)[:, None, None], 4)
    cycles = (dopplers - 1.5) * np.arange(14)[:, None] / 14 - delays * np.arange(48) / 48
    h[3:] *= np.exp(2j * np.pi * cycles)
    y = h * np.asarray(transmitter(bits))
    return (y + NO**0.5 * complex_normal(rng, *y.shape)).astype(np.complex64), bits


def test_only_the_slots_that_fail_on_the_beams_use_all_antennas(monkeypatch):
    (y, bits), shapes, start = slots(), [], turbo.TurboReceiver._start

    def watched(self, received):
        shapes.append(tuple(received.y.shape[:3]))
        return start(self, received)

    monkeypatch.setattr(turbo.TurboReceiver, "_start", watched)
    receiver = dd.PUSCHReceiver(pusch_transmitter(), num_iterations=1, jit_compile=False)
    assert np.array_equal(receiver(y, NO), bits)
    assert shapes == [(6, 1, 4), (3, 1, NUM_ANTENNAS)]


@pytest.mark.parametrize("xla", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_in_a_graph_too_no_slot_is_lost_to_the_beams(xla):
    y, bits = slots()
    y[0] = np.nan
    receiver = dd.PUSCHReceiver(pusch_transmitter(), num_iterations=1)
    found = for_any_batch(lambda y: receiver(y, NO), [y], jit_compile=xla)(y)
    assert np.isnan(found[0]).all() and np.array_equal(found[1:], bits[1:])
