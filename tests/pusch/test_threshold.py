"""``PUSCHReceiver`` never gets worse, measured where a fraction of a dB shows."""

import json

import pytest
import tensorflow as tf
from layer_examples import pusch_transmitter
from threshold_slots import NUM_SLOTS, RECORD, failures, stored_receiver

import ddlayers as dd

RELEASED = json.loads(RECORD.read_text())
#: Another processor rounds differently, which decides a few slots on the threshold either way.
ROUNDING = 4
RECEIVERS = {
    "stored": stored_receiver,
    # As users run it, with early stopping in groups.
    "default": lambda: tf.function(dd.PUSCHReceiver(pusch_transmitter()), jit_compile=True),
}


@pytest.mark.parametrize("name", RECEIVERS)
def test_it_fails_no_more_slots_than_the_release_did(name):
    released = RELEASED[name]
    assert 0.1 < released["failed"] / NUM_SLOTS < 0.6
    assert released["failed_with_half_a_db_less"] > released["failed"] + 4 * ROUNDING
    assert failures(RECEIVERS[name]()) <= released["failed"] + ROUNDING
