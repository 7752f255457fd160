"""The detectors on the paper's frame, on NR carriers and on a Sionna tutorial's grid."""

import numpy as np
import pytest
import sionna.phy
from sionna.phy.nr import CarrierConfig
from sionna.phy.ofdm import ResourceGrid

import ddlayers as dd


def carrier(blocks, **srs):
    config = CarrierConfig(n_size_grid=blocks)
    return dd.SRSResourceGrid.from_carrier(config, srs=dd.SRSConfig(**srs))


def error_rates(link, snr_db, receivers, batch_size=16):
    sionna.phy.config.seed = 7
    frames = link.transmit(batch_size, snr_db)
    return [np.mean(link.receive(frames, name) != frames.bits, (0, 2)) for name in receivers]


@pytest.mark.slow
def test_algorithm_1_on_the_papers_frame():
    link = dd.Link("sequential")
    for snr_db, limit in ((20, 5), (30, 7)):
        best, aided, bem = error_rates(link, snr_db, ["perfect_csi", "sequential", "bem"])
        assert aided.mean() < limit * best.mean()
    assert aided[-14:].mean() < 4e-3
    # The paper's symbol 17 is the 13th that carries data.
    assert aided[12] < 0.3 * bem[12]


@pytest.mark.slow
def test_srs_narrower_than_the_data():
    link = dd.Link(rg=carrier(79, c_srs=20), whole_sample_delays=False)
    assert (link.l_min, link.l_max) == (-6, 46)
    best, tracked = error_rates(link, 20, ["perfect_csi", "tracking"])
    assert tracked.mean() < 1.3 * best.mean()
    assert error_rates(link, 30, ["sequential"])[0][-14:].mean() < 0.01


def test_ls_reaches_the_subcarriers_that_the_srs_misses():
    rg = carrier(79, c_srs=20)
    link = dd.Link("fd", 30, rg=rg, whole_sample_delays=False)
    sionna.phy.config.seed = 7
    frames = link.transmit(8, 35)
    estimator = dd.DDLSChannelEstimator(rg, -6, 46)
    estimate = dd.blocks_to_ofdm_channel(estimator(frames.y, frames.no)[0], rg, -6).numpy()
    true = dd.blocks_to_ofdm_channel(frames.h, rg, -6).numpy()[..., estimator.pilot_symbols, :]
    error = np.mean(abs(estimate - true) ** 2, tuple(range(6)))[rg.effective_subcarrier_ind]
    assert error[:-36].mean() < 1e-3
    assert error[-36:].mean() < 0.05


@pytest.mark.slow
def test_kronecker_grid_with_guards_and_a_dc_null():
    rg = ResourceGrid(14, 256, 15e3, 1, 1, 24, (9, 10), True, "kronecker", [2, 11])
    link = dd.Link(rg=rg, whole_sample_delays=False)
    best, tracked = error_rates(link, 20, ["perfect_csi", "tracking"], 64)
    assert tracked.mean() < 1.5 * best.mean()


@pytest.mark.parametrize("layer", [dd.SequentialDetector, dd.TrackingDetector])
@pytest.mark.parametrize("srs", [{"c_srs": 6}, {"c_srs": 14, "b_srs": 1}])
def test_an_srs_that_misses_much_of_the_band_is_refused(layer, srs):
    with pytest.raises(ValueError, match="unsounded.*wider SRS"):
        layer(carrier(52, **srs), -6, 46, 1000, 2)
