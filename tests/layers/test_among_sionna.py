"""The layers among Sionna's blocks and in Keras' containers."""

import keras
import numpy as np
import pytest
import quick_graphs
import sionna.phy
import tensorflow as tf
import user_layers
from layer_examples import DOPPLER, NO, frames, inputs, make, reference
from sionna.phy.channel import OFDMChannel, TimeChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Demapper, Mapper, qam
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import (
    LMMSEEqualizer,
    OFDMDemodulator,
    OFDMModulator,
    RemoveNulledSubcarriers,
    ResourceGridMapper,
)
from sionna.phy.utils import sim_ber
from support import (
    assert_close,
    complex_normal,
    in_graph,
    kronecker_grid,
    relative_error,
    small_grid,
    srs_grid,
    transmit,
)

import ddlayers as dd
from ddlayers.kernels.qam import SquareQAM

DOUBLE = {"precision": "double"}


@pytest.fixture(autouse=True)
def graphs_are_built_as_a_users_are():
    quick_graphs.stop()
    yield
    quick_graphs.start()


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_square_qam_equals_sionnas_demapper(bits):
    rng, square = np.random.default_rng(bits), SquareQAM(bits)
    z, no = complex_normal(rng, 2, 200), 10 ** rng.uniform(-3, 1, (2, 200))
    symbols, precision, points = tf.constant(z), tf.constant(1 / no), qam(bits, **DOUBLE)
    llr = Demapper("app", "qam", bits, **DOUBLE)(z, no)
    assert_close(square.llr(symbols, precision), llr, 1e-10)

    distances = abs(z[..., None] - points) ** 2
    assert_close(square.nearest(symbols), points[distances.argmin(-1)], 1e-12)
    posterior = tf.nn.softmax(-distances / no[..., None]).numpy()
    mean = posterior @ points
    moments = (mean, posterior @ abs(points) ** 2 - abs(mean) ** 2)
    assert_close(square.posterior(symbols, precision), moments, 1e-10)


@pytest.mark.parametrize("guards", [(0, 0), (8, 8)])
def test_the_chain_of_layers_is_the_bem_only_detector(guards):
    rg = srs_grid(2, num_guard_carriers=guards)
    sent = transmit(rg, -1, 4, no=np.array([0.01, 0.2]), bits_per_symbol=4, num_antennas=2)
    options = {"num_iterations": 20, **DOUBLE}

    def chain(y, no):
        on_pilots = dd.DDLSChannelEstimator(rg, -1, 4, **DOUBLE)(y, no)
        x_hat, no_eff = dd.ICIEqualizer(rg, -1, 4, **options)(y, *predictor(*on_pilots), no)
        return Demapper("app", "qam", 4, **DOUBLE)(x_hat, no_eff)

    predictor = dd.BEMPredictor(rg, DOPPLER, **DOUBLE)
    detector = dd.SequentialDetector(rg, -1, 4, DOPPLER, 4, data_aided=False, **options)
    assert_close(in_graph(chain, sent.y, sent.no), in_graph(detector, sent.y, sent.no), 1e-8)


def test_the_estimate_feeds_sionnas_lmmse_equalizer():
    rg = kronecker_grid(num_guard_carriers=(5, 6), dc_null=True, precision="single")
    sent = transmit(rg, -2, 4, doppler=100, no=1e-3, batch_size=2, num_antennas=2)
    estimator, predictor = dd.DDLSChannelEstimator(rg, -2, 4), dd.BEMPredictor(rg, 100)
    h, err_var = in_graph(lambda y: predictor(*estimator(y, 1e-3)), sent.y)
    h_freq = RemoveNulledSubcarriers(rg)(dd.blocks_to_ofdm_channel(h, rg, -2))
    equalizer = LMMSEEqualizer(rg, StreamManagement(np.ones((1, 1), int), 1))
    x_hat, _ = equalizer(sent.y, h_freq, err_var.sum(-1).mean(-1, keepdims=True), 1e-3)
    assert relative_error(x_hat, sent.data) < 0.1


@pytest.mark.parametrize("grid_precision", ["single", "double"])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_the_mapper_equals_sionnas_in_any_precision(grid_precision, precision):
    rg = srs_grid(1, num_guard_carriers=(8, 7), dc_null=True, precision=grid_precision)
    x = complex_normal(np.random.default_rng(0), 2, 1, 1, int(rg.num_data_symbols))
    expected = ResourceGridMapper(rg, grid_precision)(x)
    assert_close(dd.SRSResourceGridMapper(rg, precision=precision)(x), expected, 1e-7)


class PlainLink(sionna.phy.Block):
    """Sionna's own blocks, and a detector that is made when the link is first called."""

    def __init__(self, domain):
        super().__init__()
        self.rg = rg = kronecker_grid(precision="single")
        model = TDL("A", 1e-7, 3.5e9, min_speed=10.0, num_rx_ant=2)
        self.source, self.mapper = BinarySource(), Mapper("qam", 2)
        self.to_grid, self.channel = dd.SRSResourceGridMapper(rg), OFDMChannel(model, rg)
        if domain == "time":
            modulator, demodulator = OFDMModulator(8), OFDMDemodulator(64, -2, 8)
            channel = TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=-2, l_max=4)
            self.channel = lambda grid, no: demodulator(channel(modulator(grid), no))

    def build(self, *_, **__):
        self.detector = dd.SequentialDetector(self.rg, -2, 4, 150, 2)

    def call(self, batch_size, ebno_db):
        no = sionna.phy.utils.ebnodb2no(ebno_db, 2, 1.0, self.rg)
        bits = self.source([batch_size, 1, 1, 2 * self.rg.num_data_symbols])
        return bits, self.detector(self.channel(self.to_grid(self.mapper(bits)), no), no)


@pytest.mark.parametrize(("domain", "mode"), [("frequency", "graph"), ("time", "xla")])
def test_sim_ber_runs_a_link_of_sionnas_blocks(domain, mode):
    ber, _ = sim_ber(
        PlainLink(domain), [-5.0, 30.0], 8, 1, soft_estimates=True, graph_mode=mode, verbose=False
    )
    assert ber[0] > 0.02
    assert ber[1] < 1e-3


def test_keras_sequential():
    (y,) = inputs("DDTransform")
    layers = [make("DDTransform"), dd.InverseDDTransform(l_min=-1)]
    model = keras.Sequential([keras.Input(y.shape[1:], dtype="complex64"), *layers])
    assert_close(model(y), y, 1e-6)
    # Without an Input, Keras would drop the imaginary part.
    with pytest.raises(TypeError, match=r"keras.Input\(..., dtype="):
        keras.Sequential([make("DDTransform")])(y)


def test_a_constant_no_and_a_keyword_survive_in_a_functional_models_config():
    name, y = "FDLSChannelEstimator", inputs("FDLSChannelEstimator")[0]
    symbolic = keras.Input(y.shape[1:], dtype="complex64")
    model = keras.Model(symbolic, make(name)(symbolic, no=NO))
    stored = keras.saving.serialize_keras_object(model)
    rebuilt = keras.saving.deserialize_keras_object(stored)
    assert_close(in_graph(rebuilt, y), reference(name), 1e-6)


def test_a_subclass_keeps_its_own_arguments_and_build():
    y = frames().y
    assert_close(user_layers.ScaledTransform(3.0)(y), 3 * dd.DDTransform(2)(y), 1e-6)


def test_training_reaches_a_users_layer_on_every_eager_call():
    demapper = user_layers.Demapper(dropout=0.5)
    demapper.supports_jit = False
    detector = dd.SequentialDetector(small_grid(), -1, 4, DOPPLER, 2, demapper=demapper)
    dropped = [np.mean(detector(frames().y, NO, training=t) == 0) for t in (True, False)]
    assert dropped == [pytest.approx(0.5, abs=0.05), 0]


def test_a_users_layers_stand_in_for_ours():
    class Subclassed(dd.BEMPredictor):
        """Not recognised as ours, and so called like any other predictor."""

    def detect(**options):
        return in_graph(make("SequentialDetector", data_aided=False, **options), frames().y, NO)[0]

    theirs = detect(predictor=Subclassed(small_grid(), DOPPLER), demapper=user_layers.Demapper())
    assert_close(theirs, detect(), 1e-4)
