"""PUSCH slots near the decoding threshold, and how many of them a released receiver failed.

``record`` wrote ``data/pusch_threshold.json`` with the release that the file names. It stays as it
is: later receivers must do at least as well on the same slots.
"""

import functools
import json
from pathlib import Path

import keras
import numpy as np
from layer_examples import pusch_transmitter
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from support import complex_normal, fading, in_graph

import ddlayers as dd

DATA = Path(__file__).parents[1] / "data"
RECORD = DATA / "pusch_threshold.json"
NUM_SLOTS, SNR_DB = 256, -1.5
#: In subcarrier spacings: 250 km/h at 4.9 GHz and 15 kHz.
DOPPLER = 0.075


@functools.cache
def slots(loss_db=0.0):
    """The bits, ``y`` and ``no``. All slots have the same power, which makes the BLER steep."""
    transmitter, rng = pusch_transmitter(), np.random.default_rng(1000)
    rg, no = transmitter.resource_grid, 10 ** ((loss_db - SNR_DB) / 10)
    bits = rng.integers(0, 2, (NUM_SLOTS, 1, int(transmitter._tb_size))).astype(np.float32)
    x = np.asarray(OFDMModulator(rg.cyclic_prefix_length)(transmitter(bits)))[:, 0]
    taps = fading(rng, (NUM_SLOTS, 2), 3, DOPPLER / rg.fft_size, True, 0)(np.arange(x.shape[-1]))
    received = sum(taps[..., lag] * np.roll(x, lag, -1) for lag in range(3))
    received /= np.sqrt(np.mean(abs(received) ** 2, (1, 2), keepdims=True))
    received += np.sqrt(no) * complex_normal(rng, *received.shape)
    y = OFDMDemodulator(rg.fft_size, 0, rg.cyclic_prefix_length)(received[:, None])
    return bits, y.numpy(), np.full(NUM_SLOTS, no, np.float32)


def stored_receiver():
    """The model that format 2 stored, as a function from ``(y, no)`` to the bits."""
    model = keras.saving.load_model(DATA / "models_v2" / "PUSCHReceiver.keras")
    return lambda y, no: in_graph(model, [y, no])[0]


def failures(receiver, loss_db=0.0):
    bits, y, no = slots(loss_db)
    return int(np.any(np.asarray(receiver(y, no)) != bits, -1).sum())


def record(release):
    default = functools.partial(in_graph, dd.PUSCHReceiver(pusch_transmitter()))
    counts = {
        name: {"failed": failures(receiver), "failed_with_half_a_db_less": failures(receiver, 0.5)}
        for name, receiver in (("stored", stored_receiver()), ("default", default))
    }
    RECORD.write_text(json.dumps({"release": release, **counts}, indent=2) + "\n")
