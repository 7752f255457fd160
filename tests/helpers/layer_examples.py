"""A small instance of each exported layer, with inputs. A new layer needs an entry here."""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import keras
import numpy as np
import sionna.phy
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.nr import CarrierConfig, PUSCHConfig, PUSCHTransmitter
from support import (
    complex_normal,
    for_any_batch,
    kronecker_grid,
    pilot_symbols,
    small_grid,
    transmit,
)

import ddlayers as dd

BATCH_SIZE, NUM_ANTENNAS, DOPPLER, NO = 3, 2, 800.0, 0.01
#: A ``TurboIteration`` has no call of its own, and is tested within its receiver.
LAYERS = [
    name
    for name in dd.__all__
    if name != "TurboIteration"
    if isinstance(getattr(dd, name), type) and issubclass(getattr(dd, name), keras.layers.Layer)
]


class Example(NamedTuple):
    #: The constructor's positional arguments.
    arguments: tuple
    #: By the names of ``call``'s arguments, in double precision, each with a batch axis.
    inputs: dict[str, np.ndarray]
    options: dict = {}  # noqa: RUF012


@functools.cache
def frames():
    return transmit(small_grid(), -1, 4, DOPPLER, NO, 2, BATCH_SIZE, NUM_ANTENNAS)


@functools.cache
def pusch_transmitter():
    config = PUSCHConfig()
    config.carrier.n_size_grid, config.dmrs.additional_position, config.tb.mcs_index = 4, 1, 5
    return PUSCHTransmitter(config, return_bits=False)


@functools.cache
def pusch_slots():
    """Through two paths that turn a little from symbol to symbol."""
    transmitter, rng = pusch_transmitter(), np.random.default_rng(0)
    payload = rng.integers(0, 2, (BATCH_SIZE, 1, int(transmitter._tb_size))).astype(np.float32)
    gains = complex_normal(rng, 2, BATCH_SIZE, 1, NUM_ANTENNAS, 1, 1)
    phases = np.add.outer(0.1 * np.arange(14), 0.2 * np.arange(48))
    y = (gains[0] + gains[1] * np.exp(-1j * phases)) * np.asarray(transmitter(payload))
    y += np.sqrt(NO) * complex_normal(rng, *y.shape)
    return SimpleNamespace(bits=payload, y=y)


@functools.cache
def _examples() -> dict[str, Example]:
    rg, sent, no = small_grid(), frames(), np.full(BATCH_SIZE, NO)
    lags, received, details = (rg, -1, 4), {"y": sent.y, "no": no}, {"return_details": True}
    on_pilots = sent.h[..., pilot_symbols(rg), :, :]
    samples = complex_normal(np.random.default_rng(0), BATCH_SIZE, 1, 1, rg.num_time_samples)
    model = TDL("C", 300e-9, 4.9e9, min_speed=100.0, num_rx_ant=2)

    sounded = kronecker_grid(64, (1, 5, 9, 13), 14)
    soundings = transmit(sounded, -1, 4, DOPPLER, NO, 2, BATCH_SIZE, NUM_ANTENNAS)
    on_carrier = dd.SRSResourceGrid.from_carrier(CarrierConfig(), 1)

    rng, code = np.random.default_rng(0), (40, 320, 0.12, 2, 1, [1, 2], [3, 4])
    bits, rv = 1.0 * rng.integers(0, 2, (BATCH_SIZE, 2, 40)), np.arange(6.0).reshape(-1, 2) % 4
    encoder = dd.TBEncoder(*code, precision="single")
    coded = encoder(bits, rv).numpy()

    def estimate(h):
        return {"h": h, "err_var": np.full(h.shape, 1e-3)}

    return {
        "BEMPredictor": Example((rg, DOPPLER), estimate(on_pilots)),
        # These two have less noise than `no` claims, or that input would have no effect.
        "ChannelPredictor": Example(
            (sounded, -1, 4, (1e-4, 3e-4)), {"y": soundings.y / 2, "no": no}, details
        ),
        "DDLMMSEChannelEstimator": Example(lags, {"y": sent.y / 2, "no": no}),
        "DDLSChannelEstimator": Example(lags, received),
        "DDTransform": Example((4,), {"x": sent.y}, {"l_min": -1}),
        "Despreader": Example((rg, "dft"), {"x_hat": sent.data, "no_eff": abs(sent.data + 1)}),
        "DoublySelectiveChannel": Example((model, *lags), {"x": samples}, {"return_channel": True}),
        "FDLSChannelEstimator": Example(lags, received),
        "ICIEqualizer": Example(lags, {"y": sent.y, **estimate(sent.h), "no": no}),
        "InverseDDTransform": Example((4,), {"x": sent.y.reshape(BATCH_SIZE, -1, 4, 16)}),
        "PUSCHReceiver": Example(
            (pusch_transmitter(),),
            {"y": pusch_slots().y, "no": no},
            {"return_tb_crc_status": True, "num_iterations": 2, "jit_compile": True, **details},
        ),
        "SRSResourceGridMapper": Example((rg,), {"x": sent.data}),
        "SequentialDetector": Example((*lags, DOPPLER, 2), received, details),
        "Spreader": Example((rg, "dd"), {"x": sent.data}),
        "SymbolPhases": Example((on_carrier, 3.5e9 + 15e3), {"x": np.tile(sent.y, 2)}),
        "TBDecoder": Example(
            (encoder,),
            {"llr": 1.5 * coded - 0.75 + rng.normal(size=coded.shape) / 2, "rv": rv},
            {"return_soft_buffer": True},
        ),
        "TBEncoder": Example(code, {"bits": bits, "rv": rv}),
        "TrackingDetector": Example((*lags, DOPPLER, 2), received, details),
    }


def example(name) -> Example:
    assert name in _examples(), f"{name} is exported: give it an entry in layer_examples.py."
    return _examples()[name]


def make(name, precision="single", **options):
    options = {**example(name).options, "precision": precision, **options}
    return getattr(dd, name)(*example(name).arguments, **options)


def in_precision(x, precision):
    single = np.complex64 if np.iscomplexobj(x) else np.float32
    return np.asarray(x, single) if precision == "single" else np.asarray(x)


def inputs(name, precision="single"):
    return [in_precision(x, precision) for x in example(name).inputs.values()]


def seeded(function: Callable) -> Callable:
    """Every call draws the same channel."""

    def call(*args, **kwargs):
        sionna.phy.config.seed = 7
        return function(*args, **kwargs)

    return call


@functools.cache
def layer(name, precision="single"):
    """One instance for all tests, which so share its compiled code."""
    return make(name, precision)


@functools.cache
def graph(name, precision="single"):
    """That instance in a ``tf.function`` with an unknown batch size."""
    return seeded(for_any_batch(layer(name, precision), inputs(name, precision)))


@functools.cache
def reference(name):
    return graph(name)(*inputs(name))


def functional_model(layer, arrays):
    symbolic = [keras.Input(x.shape[1:], dtype=x.dtype.name) for x in arrays]
    return keras.Model(symbolic, layer(*symbolic))
