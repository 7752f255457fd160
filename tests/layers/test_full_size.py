"""The default detectors at full size."""

import numpy as np
import oracle
import pytest
import sionna.phy
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Mapper, qam
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from support import data_symbols, oracle_bem, pilot_symbols

import ddlayers as dd
from ddlayers.sim.cell import Cell
from ddlayers.sim.channels import Fading
from ddlayers.sim.pusch_link import PUSCHLink


def bit_errors(num_frames, snr_db=20.0, speed_kmh=360.0, seed=1):
    """Each frame's bit errors: ``SequentialDetector``'s, and the oracle's."""
    sionna.phy.config.seed = seed
    rg, no, speed = dd.SRSResourceGrid(), 10 ** (-snr_db / 10), speed_kmh / 3.6
    doppler = speed * 4.9e9 / sionna.phy.SPEED_OF_LIGHT
    model = TDL("C", 300e-9, 4.9e9, min_speed=speed)
    channel = dd.DoublySelectiveChannel(model, rg, 0, 39, whole_sample_delays=True)
    bits = BinarySource()([num_frames, 1, 1, 2 * rg.num_data_symbols])
    grid = dd.SRSResourceGridMapper(rg)(Mapper("qam", 2)(bits))
    y = OFDMDemodulator(1024, 0, 39)(channel(OFDMModulator(39)(grid), no))
    detector = dd.SequentialDetector(rg, 0, 39, doppler, 2)
    ours = np.sum((detector(y, no).numpy() > 0) != bits.numpy(), (1, 2, 3))

    theirs, bem = [], oracle_bem(rg, doppler, detector.basis_order)
    frames = (np.fft.ifftshift(x.numpy().astype(complex), -1) for x in (grid[:, 0, 0], y[:, 0]))
    for sent, received in zip(*frames, strict=True):
        pilots = {s: sent[s] for s in pilot_symbols(rg)}
        results = oracle.algorithm_1(
            received, np.array([no]), pilots, bem, 4, 40, qam(2), equalize=oracle.banded_mmse
        )
        wrong = np.stack([results[s].decisions - sent[s] for s in data_symbols(rg)])
        theirs.append(np.sum(abs(wrong.real) > 1) + np.sum(abs(wrong.imag) > 1))
    return ours, np.array(theirs)


@pytest.mark.slow
def test_default_ber_is_within_3_percent_of_the_oracles():
    ours, theirs = bit_errors(3)
    assert theirs.sum() > 1000
    assert abs(ours.sum() / theirs.sum() - 1) < 0.03


@pytest.mark.slow
def test_fading_at_1300_km_h_does_not_pass_for_an_offset():
    # In the second frame, three phase rotations between the first pilots look steady by chance.
    link = dd.Link("tracking", 1300)
    sionna.phy.config.seed = 1000
    frames = link.transmit(32, 30)
    assert np.mean(link.receive(frames) != frames.bits, (1, 2)).max() < 1e-3


def alone_and_side_by_side(cell, num_rx_ant, snr_db, **options):
    """Whether each bit is wrong, and the receiver's second output from two calls."""
    link = PUSCHLink("ideal", cell, Fading("TDL-C", 300e-9, 4.9e9, 500, num_rx_ant))
    receiver = dd.PUSCHReceiver(cell.transmitter(), l_min=link.l_min, jit_compile=True, **options)
    slots = link.transmit(32, snr_db)
    # The first call runs its first part alone, to compile it, and then the second.
    (bits, alone), (_, beside) = (receiver(slots.y, slots.no) for _ in range(2))
    return (bits != slots.bits).numpy(), alone, beside


@pytest.mark.slow
def test_parts_of_a_batch_that_run_side_by_side_equal_those_that_run_alone():
    cell = Cell(5, 1, 42, num_users=2, dmrs_additional_position=3)
    wrong, alone, beside = alone_and_side_by_side(cell, 2, 6, num_iterations=1, return_details=True)
    assert wrong.mean() < 0.01
    np.testing.assert_allclose(beside["llr"], alone["llr"], atol=1e-2)


@pytest.mark.slow
def test_so_do_parts_in_which_some_slots_fall_back_from_the_beams():
    cell = Cell(14, 1, 24, dmrs_additional_position=3)
    wrong, alone, beside = alone_and_side_by_side(cell, 16, -4.8, return_soft_buffer=True)
    # A block that is wrong in the end has been tried on all antennas.
    assert 0 < wrong.any(-1).mean() < 0.3
    np.testing.assert_allclose(beside, alone, atol=1e-2)
