"""Arguments and inputs that get an error, and settings that get one warning."""

import tracemalloc
import warnings

import cell
import keras
import numpy as np
import pytest
import tensorflow as tf
from layer_examples import DOPPLER, frames, inputs, layer, make
from sionna.phy.channel import RayleighBlockFading
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import Demapper
from sionna.phy.ofdm import PilotPattern, ResourceGrid
from support import assert_close, for_any_batch, kronecker_grid, small_grid, srs_grid

import ddlayers as dd

ESTIMATORS = {
    "dd_ls": lambda rg, *lags: dd.DDLSChannelEstimator(rg, *lags),
    "fd_ls": lambda rg, *lags: dd.FDLSChannelEstimator(rg, *lags),
    "sequential": lambda rg, *lags: dd.SequentialDetector(rg, *lags, DOPPLER, 2),
    "tracking": lambda rg, *lags: dd.TrackingDetector(rg, *lags, DOPPLER, 2),
}
RECEIVERS = {**ESTIMATORS, "equalizer": dd.ICIEqualizer}
WITH_LAGS = {**RECEIVERS, "channel": lambda *arguments: channel(None, *arguments)}


def channel(model, *arguments, **options):
    model = model or TDL("C", 1e-7, 4.9e9, min_speed=100.0)
    return dd.DoublySelectiveChannel(model, *arguments, **options)


def sequential(rg=None, max_doppler=DOPPLER, bits=2, **options):
    return dd.SequentialDetector(rg or small_grid(), -1, 4, max_doppler, bits, **options)


def each(makers):
    return pytest.mark.parametrize("build", makers.values(), ids=makers)


@each(WITH_LAGS)
def test_bad_lags_and_grids(build):
    with pytest.raises(ValueError, match="l_min=0 is above l_max=-1.*earliest lag"):
        build(small_grid(), 0, -1)
    with pytest.raises(ValueError, match="l_min=1 is out of range"):
        build(small_grid(), 1, 4)
    with pytest.raises(TypeError, match="l_max=4.5 is not an integer"):
        build(small_grid(), 0, 4.5)
    with pytest.raises(TypeError, match="rg is a SRSConfig, not a resource grid"):
        build(dd.SRSConfig(), 0, 4)
    assert build(small_grid(), tf.constant(-1), np.int64(4)).get_config()["l_min"] == -1


@each(ESTIMATORS)
def test_pilots_that_cannot_estimate_the_channel(build):
    with pytest.raises(ValueError, match="17 taps.*comb of 4.*at most.* 16.*fewer lags"):
        build(srs_grid(1, cyclic_prefix_length=16), 0, 16)
    with pytest.raises(ValueError, match="no pilots.*SRSResourceGrid"):
        build(ResourceGrid(14, 64, 15e3, cyclic_prefix_length=8), 0, 4)


@each(RECEIVERS)
def test_more_than_eight_streams(build):
    with pytest.raises(ValueError, match="num_tx=4 and num_streams_per_tx=4.*at most 8"):
        build(kronecker_grid(num_tx=4, num_streams_per_tx=4), 0, 3)


@pytest.mark.parametrize("name", ["dd_ls", "fd_ls", "sequential"])
def test_the_papers_estimators_refuse_pilots_between_data(name):
    mask = np.zeros((1, 1, 7, 64), bool)
    mask[..., 2, ::2] = True
    mixed = ResourceGrid(7, 64, 15e3, pilot_pattern=PilotPattern(mask, np.ones((1, 1, 32)) + 0j))
    with pytest.raises(ValueError, match="Symbol 2.*both pilots and data.*TrackingDetector"):
        ESTIMATORS[name](mixed, 0, 0)


@pytest.mark.filterwarnings("ignore:The cyclic prefix")
@pytest.mark.parametrize("name", ["dd_ls", "fd_ls", "tracking"])
def test_cyclic_shifts_must_be_further_apart_than_the_delays(name):
    rg = dd.SRSResourceGrid(1, fft_size=192, srs=[dd.SRSConfig(), dd.SRSConfig(cyclic_shift=2)])
    # Two of twelve shifts are 8 samples.
    ESTIMATORS[name](rg, 0, 7)
    with pytest.raises(ValueError, match="l_max=8 span 9 taps.*cannot separate the 2 streams"):
        ESTIMATORS[name](rg, 0, 8)


def test_a_cover_code_on_pairs_of_subcarriers_resolves_as_many_taps_as_there_are_pairs():
    mask = np.tile(np.arange(24) % 6 < 2, (3, 1)) & (np.arange(3) == 1)[:, None]
    rg = cell.patterned(mask, [1, (-1) ** np.arange(24)])
    ESTIMATORS["tracking"](rg, 0, 3)
    with pytest.raises(ValueError, match="8 taps.*cannot separate the 2 streams"):
        ESTIMATORS["tracking"](rg, 0, 7)


def test_fewer_antennas_than_streams_get_a_warning():
    equalizer = dd.ICIEqualizer(kronecker_grid(num_tx=2), 0, 4)

    def connect(antennas):
        y = keras.Input((1, antennas, 7, 64), dtype="complex64")
        equalizer(y, keras.Input((1, antennas, 2, 1, 7, 1, 5), dtype="complex64"), 0.0, 0.1)

    assert not warnings_of(lambda: connect(2))
    assert "2 streams, but y only 1 antennas" in warnings_of(lambda: connect(1))[0]


def predict_with(**changes):
    h, err_var = inputs("BEMPredictor")
    return layer("BEMPredictor")(**{"h": h, "err_var": err_var, **changes})


def equalize_with(**changes):
    given = dict(zip(("y", "h", "err_var", "no"), inputs("ICIEqualizer"), strict=True))
    return layer("ICIEqualizer")(**{**given, **changes})


def draw(model=None, shape=(1, 1, 1, 1008), no=None):
    return channel(model, small_grid(), 0, 4)(np.ones(shape, complex), no)


MISTAKES = {
    "num_blocks=3 does not divide fft_size=64": lambda: sequential(num_blocks=3),
    "num_blocks=5 does not divide fft_size=64": lambda: dd.DDTransform(5)(frames().y),
    "num_blocks=7 does not divide": lambda: make("BEMPredictor", num_blocks=7),
    "num_blocks=8 is more than pilots on a comb of 4": lambda: sequential(num_blocks=8),
    "4 Doppler bins, but num_blocks=2": lambda: dd.InverseDDTransform(2)(np.ones((4, 4), complex)),
    "65 taps, more than fft_size=64": lambda: dd.ICIEqualizer(small_grid(), 0, 64),
    "Every symbol of the grid carries pilots": lambda: sequential(kronecker_grid(64, [0], 1)),
    "num_bits_per_symbol=3.*square QAM": lambda: sequential(bits=3),
    "max_doppler=-1 is negative": lambda: sequential(max_doppler=-1),
    "max_doppler=nan is not finite": lambda: dd.BEMPredictor(small_grid(), np.nan),
    "max_doppler=None.*TrackingDetector": lambda: sequential(max_doppler=None),
    "data_aided='no' is not a flag": lambda: sequential(data_aided="no"),
    "regularization=0.*pseudo_inverse=True": lambda: sequential(regularization=0),
    "order lists symbol 1, which is a data symbol, 0 times": lambda: sequential(order=[0]),
    "would be ignored": lambda: sequential(basis_order=8, predictor=make("BEMPredictor")),
    "demapper is a Demapper, not a Keras": lambda: sequential(demapper=Demapper("app", "qam", 2)),
    "precision='half' is unknown": lambda: sequential(precision="half"),
    "dtype='float64' does not fit": lambda: sequential(precision="single", dtype="float64"),
    "no=None.*TrackingDetector": lambda: sequential()(frames().y, None),
    "no is complex": lambda: sequential()(frames().y, 0.1 + 0j),
    "symbols is 14, but must be 4.*pilot symbols": lambda: predict_with(h=frames().h),
    "err_var=-1 is negative": lambda: predict_with(err_var=-1.0),
    "err_var=None, but BEMPredictor needs it": lambda: predict_with(err_var=None),
    r"err_var has shape \[3\]": lambda: predict_with(err_var=np.ones(3)),
    r"observed has shape \[14\]": lambda: predict_with(
        h=frames().h, err_var=0.1, observed=np.ones(14)
    ),
    "observed has a batch of 2, but h has 3": lambda: predict_with(
        h=frames().h, err_var=0.1, observed=np.ones((2, 14))
    ),
    "l_tot is 5, but must be 6": lambda: equalize_with(h=frames().h[..., :5]),
    "h has a batch of 1, but y has 3": lambda: equalize_with(h=frames().h[:1]),
    r"h has \[1, 1\] receivers and antennas": lambda: equalize_with(h=frames().h[:, :, :1]),
    "num_data_symbols is 5, but must be 640": lambda: layer("SRSResourceGridMapper")(
        np.ones((1, 1, 1, 5), complex)
    ),
    "cannot be called.*before the grid": lambda: channel(small_grid(), small_grid(), 0, 4),
    "num_time_samples is 9, but must be 1008": lambda: draw(shape=(1, 1, 1, 9)),
    "transmitters and antennas of x": lambda: draw(shape=(1, 1, 2, 1008)),
    r"no has shape \[1, 1, 2\]": lambda: draw(no=np.ones((1, 1, 2))),
    "RayleighBlockFading, cannot be saved": lambda: channel(
        RayleighBlockFading(1, 1, 1, 1), small_grid(), 0, 4
    ).get_config(),
    "symbols is 4, but must be 14": lambda: dd.blocks_to_time_channel(
        inputs("BEMPredictor")[0], small_grid()
    ),
    "made for another grid": lambda: sequential(
        predictor=dd.BEMPredictor(srs_grid(1, num_guard_carriers=(4, 4)), DOPPLER)
    )(frames().y, 0.1),
    "num_tx=2.*one stream. Use TrackingDetector": lambda: sequential(kronecker_grid(num_tx=2)),
    "causal=False needs the whole frame": lambda: make("TrackingDetector", causal=False).start(
        frames().y
    ),
    "c_srs=63": lambda: dd.SRSResourceGrid(fft_size=64, srs=dd.SRSConfig(c_srs=63)),
    "start_symbol=12": lambda: dd.SRSConfig(start_symbol=12),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_under_xla_a_negative_no_gives_nan_rather_than_a_number():
    y, no = inputs("FDLSChannelEstimator")
    _, err_var = for_any_batch(layer("FDLSChannelEstimator"), [y, no], jit_compile=True)(
        y, no * [1, -1, 1]
    )
    assert np.isnan(err_var).all((1, 2, 3, 4, 5, 6, 7)).tolist() == [False, True, False]


@pytest.mark.parametrize("jit_compile", [False, True])
def test_a_size_that_the_grid_determines_may_be_unknown_but_not_wrong(jit_compile):
    estimator, y = layer("FDLSChannelEstimator"), inputs("FDLSChannelEstimator")[0]

    @tf.function(
        input_signature=[tf.TensorSpec([None, 1, 2, None, None], y.dtype)], jit_compile=jit_compile
    )
    def estimate(y):
        outputs = estimator(y, 0.1)
        assert y.shape[-1] is None
        return outputs

    assert_close(estimate(y), estimator(y, 0.1), 1e-5)
    with pytest.raises(tf.errors.InvalidArgumentError, match="14"):
        estimate(np.concatenate([y, y], 3))


def test_an_unknown_number_of_antennas_is_refused():
    y = keras.Input((1, None, 14, 64), dtype="complex64")
    with pytest.raises(ValueError, match="num_rx_ant is empty or unknown.*ensure_shape"):
        sequential()(y, 0.1)


OVERSIZED = {
    "past the limit of 2048. Lags": lambda: dd.ICIEqualizer(small_grid(), 0, 10**9),
    "num_blocks=1000000 is out of range": lambda: dd.DDTransform(10**6),
    "basis_order=1000000 is out of range": lambda: sequential(basis_order=10**6),
    "needs basis_order=.*past the limit": lambda: sequential(max_doppler=4.9e9),
    "num_iterations=1000000000 is out": lambda: sequential(num_iterations=10**9),
    "knot_spacing=0 is out of range": lambda: make("DoublySelectiveChannel", knot_spacing=0),
    "num_slots=10000000": lambda: dd.SRSResourceGrid(10**7),
    "rg.fft_size=131072 is out of range": lambda: sequential(ResourceGrid(1, 2**17, 15e3)),
    "limited to 700 symbols": lambda: sequential(srs_grid(51), 10, pseudo_inverse=True),
    "LS tables of .* past the limit": lambda: dd.FDLSChannelEstimator(
        kronecker_grid(2048, range(40), 41), 0, 2000
    ),
}


@pytest.mark.filterwarnings("ignore::ddlayers.ModelWarning")
@pytest.mark.parametrize("message", OVERSIZED)
def test_a_size_past_a_limit_is_refused_before_memory_is_taken(message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            OVERSIZED[message]()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20e6


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(w.message) for w in caught if w.category is dd.ModelWarning]


@each(WITH_LAGS)
def test_a_short_prefix_gets_one_warning(build):
    (message,) = warnings_of(lambda: build(small_grid(), -3, 6))
    assert "prefix of 8 samples" in message
    assert "cyclic_prefix_length=9" in message
    assert not warnings_of(lambda: build(small_grid(), -2, 6))


def traced(detector):
    """Tracing shows that a call adds no warning to the constructor's."""
    return for_any_batch(detector, inputs("SequentialDetector"))


WARNED = {
    "predictor-doppler": ("max_doppler=9000", lambda: dd.BEMPredictor(small_grid(), 9000)),
    "sequential-doppler": ("max_doppler=9000", lambda: traced(sequential(max_doppler=9000))),
    "given-predictor-doppler": (
        "max_doppler=9000",
        lambda: sequential(max_doppler=9000, predictor=dd.BEMPredictor(small_grid(), 9000)),
    ),
    "foreign-predictor-doppler": (
        "max_doppler=9000",
        lambda: sequential(max_doppler=9000, predictor=keras.layers.Identity()),
    ),
    "tracking-doppler": (
        "max_doppler=9000",
        lambda: dd.TrackingDetector(small_grid(), 0, 4, 9e3, 2),
    ),
    "comb-2-doppler": ("model of 2 blocks", lambda: sequential(srs_grid(1, comb=2), 4000)),
    "one-block-doppler": ("model of 1 block", lambda: sequential(max_doppler=2000, num_blocks=1)),
    "predictor-order": ("basis_order=1 ", lambda: make("BEMPredictor", basis_order=1)),
    "sequential-order": ("basis_order=1 ", lambda: traced(sequential(basis_order=1))),
    "knots": ("knot_spacing=64", lambda: make("DoublySelectiveChannel", knot_spacing=64)),
}


@pytest.mark.parametrize(("text", "action"), WARNED.values(), ids=WARNED)
def test_a_setting_beyond_the_model_gets_one_warning(text, action):
    (message,) = warnings_of(action)
    assert text in message


def test_the_papers_settings_get_no_warning():
    rg, doppler = dd.SRSResourceGrid(), 4540
    assert not warnings_of(lambda: dd.SequentialDetector(rg, 0, 39, doppler, 2))
    assert not warnings_of(lambda: dd.TrackingDetector(rg, 0, 39, doppler, 2))
