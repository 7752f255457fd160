"""What the tracker promises, on a quarter of the paper's band."""

import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from scipy.special import expit
from scipy.stats import norm
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

import ddlayers as dd

#: The third SRS slot comes after the start of a stream.
RG = dd.SRSResourceGrid(num_slots=6, srs_slots=(0, 1, 4), fft_size=256, cyclic_prefix_length=9)
DATA = np.flatnonzero(~np.any(RG.pilot_pattern.mask[0, 0], 1))
BATCH = 16


@pytest.fixture(scope="module")
def link():
    return dd.Link("perfect_csi", 360, rg=RG)


@pytest.fixture(scope="module")
def detector(link):
    return dd.TrackingDetector(RG, 0, 9, link.max_doppler, 2, return_details=True)


def draw(link, snr_db=20, seed=1):
    sionna.phy.config.seed = seed
    return link.transmit(BATCH, snr_db)


def wrong(llr, bits):
    return (np.reshape(llr, bits.shape) > 0) != np.asarray(bits)


@pytest.mark.parametrize(("snr_db", "limit"), [(10, 1.5), (20, 1.1), (30, 1.0)])
def test_ber_is_that_of_perfect_channel_knowledge(link, detector, snr_db, limit):
    frames = draw(link, snr_db)
    llr, details = detector(frames.y, frames.no)
    assert wrong(llr, frames.bits).mean() < limit * wrong(link.llr(frames), frames.bits).mean()
    assert not np.any(details["lost"])


@pytest.mark.parametrize("offset", [1000, -6750])
def test_max_doppler_bounds_only_the_spread_around_an_offset(link, detector, offset):
    frames, still = draw(dd.Link("fd", 360, rg=RG, frequency_offset=offset)), draw(link)
    llr, details = detector(frames.y, frames.no)
    errors, reference = (wrong(x, frames.bits).mean((1, 2)) for x in (llr, link.llr(still)))
    assert np.median(errors / reference) < 1.1
    deviations = (details["user_frequency_offset"] - offset) / details["user_frequency_offset_std"]
    assert np.max(abs(deviations)) < 3
    assert np.median(details["user_frequency_offset_std"]) < 300


def test_llrs_and_error_variance_predict_the_errors(link, detector):
    frames = draw(link)
    llr, details = detector(frames.y, frames.no)
    assert wrong(llr, frames.bits).mean() == pytest.approx(expit(-abs(llr)).mean(), rel=0.25)
    error = np.sum(abs(details["h"] - frames.h) ** 2)
    assert 0.6 < error / np.sum(details["err_var"]) < 2
    assert error / np.sum(abs(frames.h) ** 2) < 0.005


def test_errors_at_high_snr_are_not_confident(link, detector):
    frames = draw(link, 40)
    llr, _ = detector(frames.y, frames.no)
    assert np.sum(wrong(llr, frames.bits).ravel() & (abs(np.ravel(llr)) > 20)) == 0


@pytest.mark.slow
def test_each_example_gets_its_own_doppler_and_noise():
    cases = [(60, 25), (500, 18)]
    links = [dd.Link("perfect_csi", speed, rg=RG) for speed, _ in cases]
    frames = [draw(link, snr) for link, (_, snr) in zip(links, cases, strict=True)]
    blind = dd.TrackingDetector(RG, 0, 9, None, 2, return_details=True)
    llr, details = blind(tf.concat([f.y for f in frames], 0))
    for index, (link, own) in enumerate(zip(links, frames, strict=True)):
        rows = slice(index * BATCH, (index + 1) * BATCH)
        assert np.median(details["max_doppler"][rows]) == pytest.approx(link.max_doppler, rel=0.2)
        np.testing.assert_allclose(details["no"][rows], own.no, rtol=0.12)
        assert wrong(llr[rows], own.bits).mean() < 1.15 * wrong(link.llr(own), own.bits).mean()


@pytest.mark.parametrize("fault", ["outage", "jamming", "another channel"])
def test_a_lost_lock_is_flagged_and_pilots_regain_it(link, detector, fault):
    frames, other = draw(link), draw(link, seed=2)
    y, bits = frames.y.numpy(), frames.bits.numpy()
    noise = sionna.phy.utils.complex_normal(y[..., 35:43, :].shape).numpy()
    if fault == "another channel":
        y[..., 35:, :], bits[:, DATA >= 35] = (
            other.y[..., 35:, :],
            other.bits.numpy()[:, DATA >= 35],
        )
    else:
        y[..., 35:43, :] = noise * (0.1 if fault == "outage" else 3)
    llr, details = detector(y, frames.no)
    lost, errors = details["lost"].numpy(), wrong(llr, bits)
    assert not lost[:, :35].any() and not lost[:, 66:].any()
    assert lost[:, 35:66].mean() > 0.95
    assert abs(np.reshape(llr, bits.shape)[lost[:, DATA]]).max() < 0.1
    assert errors[:, DATA >= 70].mean() < 0.01


def test_one_jammed_symbol_costs_only_itself(link, detector):
    frames = draw(link)
    y = frames.y.numpy()
    y[..., 35, :] += 10 * sionna.phy.utils.complex_normal(y[..., 35, :].shape).numpy()
    llr, details = detector(y, frames.no)
    assert np.all(details["lost"][:, 35])
    assert np.mean(details["lost"][:, 36:]) < 0.05
    assert np.median(wrong(llr, frames.bits)[:, DATA > 35].mean((1, 2))) < 0.01


def test_a_stream_equals_the_whole_frame(link, detector):
    frames = draw(link)
    whole = np.reshape(detector(frames.y, frames.no)[0], frames.bits.shape)
    assert detector.num_start_symbols == 28
    (first, _), state = detector.start(frames.y[..., :28, :], frames.no)
    shapes, later = [x.shape for x in tf.nest.flatten(state)], []
    for symbol in range(28, 84):
        (llr, _), state = detector.step(frames.y[..., symbol : symbol + 1, :], frames.no, state)
        later.append(llr[:, 0, 0])
    later = np.stack(later, 1)
    streamed = np.concatenate([np.reshape(first, [BATCH, 20, -1]), later[:, DATA[20:] - 28]], 1)
    np.testing.assert_allclose(streamed, whole, rtol=1e-2, atol=0.05)
    assert not later[:, 66 - 28 : 70 - 28].any()
    assert [x.shape for x in tf.nest.flatten(state)] == shapes

    with pytest.raises(ValueError, match="y has 14 symbols.*from 28"):
        detector.start(frames.y[..., :14, :], frames.no)
    with pytest.raises(ValueError, match="batch of 16"):
        detector.step(frames.y[:3], frames.no, state)
    with pytest.raises(TypeError, match="state is a NoneType"):
        detector.step(frames.y, frames.no, None)


def test_a_stream_with_no_spread_keeps_its_lock_while_a_train_passes_a_mast():
    rg = dd.SRSResourceGrid(60, fft_size=64, cyclic_prefix_length=5)
    train = dd.HighSpeedTrain(1740, 500 / 3.6, start_position=145.5)
    bits = BinarySource()([4, 1, 1, 2 * rg.num_data_symbols])
    x = OFDMModulator(5)(dd.SRSResourceGridMapper(rg)(Mapper("qam", 2)(bits)))
    y = OFDMDemodulator(64, 0, 5)(dd.DoublySelectiveChannel(train, rg, 0, 1)(x, 0.1))
    llr, details = dd.TrackingDetector(rg, 0, 1, 0, 2, return_details=True)(y)
    assert wrong(llr, bits).mean() < 1.3 * norm.sf(10**0.5)
    # By the frame's end it is 3.9 m past the mast.
    np.testing.assert_allclose(details["user_frequency_offset"], -1548, atol=80)


@pytest.mark.slow
def test_decoded_bits_help_at_low_snr():
    rg = dd.SRSResourceGrid(num_slots=3, fft_size=256, cyclic_prefix_length=9)
    link = dd.Link("tracking", 500, rg=rg, num_bits_per_symbol=4, code_rate=0.5)
    sionna.phy.config.seed = 3
    frames = link.transmit(16, 13)
    plain, decoded = (
        np.any(link.receive(frames, name) != frames.bits, -1).mean()
        for name in ("tracking", "tracking_decoded")
    )
    assert decoded < 0.85 * plain


def test_a_codeword_must_fit_a_symbol():
    encoder = sionna.phy.fec.ldpc.LDPC5GEncoder(300, 600)
    with pytest.raises(ValueError, match="n=600.*carries 512"):
        dd.TrackingDetector(RG, 0, 9, 100, 2, encoder=encoder)
