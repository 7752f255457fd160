"""``PUSCHReceiver`` never gets worse, measured where a fraction of a dB shows."""

import json

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from layer_examples import pusch_transmitter
from threshold_slots import NUM_SLOTS, RECORD, failures, stored_receiver

import ddlayers as dd
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink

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


def _failed_blocks(cell, fading, snrs_db, batch, num_batches, seed):
    """At each SNR."""
    link = PUSCHLink("ideal", cell, fading)
    receiver = dd.PUSCHReceiver(cell.transmitter(), l_min=link.l_min, jit_compile=True)
    sionna.phy.config.seed = seed
    drawn = [[link.transmit(batch, snr_db) for _ in range(num_batches)] for snr_db in snrs_db]
    return np.array(
        [sum(np.any(receiver(s.y, s.no) != s.bits, -1).sum() for s in own) for own in drawn]
    )


@pytest.mark.slow
def test_nor_with_qpsk_on_four_prbs_whose_dmrs_alias_the_doppler():
    cell, fading = Cell(3, 1, 4, dmrs_additional_position=1), Fading("TDL-A", 100e-9, 4.9e9, 360, 4)
    # The failures of version 0.2 on these same slots.
    released = np.array([75, 34])
    assert np.all(_failed_blocks(cell, fading, (-4, -1.5), 64, 8, seed=7) <= released + ROUNDING)


#: With two DMRS symbols on TDL-C. The counts are version 0.2's on these same slots, at both SNRs.
NARROW = {
    "two users": (Cell(5, 1, 4, num_users=2), 360, 2, (3, 8), 290 + 84),
    "one antenna": (Cell(14, 1, 6), 250, 1, (12, 17), 71 + 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NARROW)
def test_nor_with_as_many_antennas_as_users(name):
    cell, speed_kmh, num_rx_ant, snrs_db, released = NARROW[name]
    fading = Fading("TDL-C", 300e-9, 4.9e9, speed_kmh, num_rx_ant)
    assert _failed_blocks(cell, fading, snrs_db, 128, 3, seed=12).sum() <= released + ROUNDING
