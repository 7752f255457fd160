"""Writes ``.keras`` models with their inputs and outputs, and checks them in another process.

``write`` made ``data/models_v1``, and for each later format the models whose config changed. Once
released, those files stay as they are: they stand for the models that users have saved.
"""

import io
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import cell
import h5py
import layer_examples
import numpy as np
import tensorflow as tf
import user_layers
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray
from sionna.phy.nr import CarrierConfig
from support import complex_normal, in_graph, kronecker_grid, run_python, transmit

import ddlayers as dd

STORED = sorted((Path(__file__).parents[1] / "data").glob("models_v*"))

#: Only the model with a user's own layers may need anything but ``import ddlayers``.
_LOAD_AND_RUN = """
import json, pathlib, sys
import ddlayers
import keras, numpy as np, quick_graphs, sionna.phy, tensorflow as tf

# As in the process that wrote them, so that both round alike.
quick_graphs.start()
output, *folders = map(pathlib.Path, sys.argv[1:])
paths = [(index, path) for index, folder in enumerate(folders) for path in folder.glob("*.keras")]
for index, path in sorted(paths, key=lambda entry: entry[1].stem == "user_layers"):
    if path.stem == "user_layers":
        import user_layers
    model = keras.saving.load_model(path, safe_mode=True)
    stored = np.load(path.with_suffix(".npz"))
    inputs = [stored[f"input_{i}"] for i in range(len(model.inputs))]
    sionna.phy.config.seed = 7
    outputs = tf.function(lambda: model(inputs), autograph=False)()
    np.savez(output / f"{index}_{path.stem}.npz", *tf.nest.flatten(outputs))
    opened = {
        "config": model.layers[-1].get_config(),
        "weights": [x.tolist() for weight in model.weights for x in weight.numpy().ravel()],
    }
    (output / f"{index}_{path.stem}.json").write_text(json.dumps(opened))
"""


def _received(rg, **options):
    frames = transmit(rg, 0, 3, **options)
    return [frames.y.astype(np.complex64), np.full(1, 0.01, np.float32)]


def _channel(model, num_antennas=1, **options):
    rg = kronecker_grid(32, [1], 3)
    x = complex_normal(np.random.default_rng(0), 1, 1, num_antennas, rg.num_time_samples)
    return dd.DoublySelectiveChannel(model, rg, -1, 4, **options), [x, np.full(1, 0.1)]


def _cdl_downlink():
    ut = AntennaArray(1, 2, "single", "H", "omni", 3.5e9, horizontal_spacing=0.7)
    bs = AntennaArray(1, 1, "dual", "cross", "38.901", 3.5e9)
    motion = {"min_speed": 50.0, "max_speed": 90.0, "bs_orientation": tf.constant([0.3, 0.1, 0.0])}
    return _channel(CDL("D", 2e-7, 3.5e9, ut, bs, "downlink", **motion), 2, normalize_channel=True)


def _tdl_correlated():
    options = {"num_rx_ant": 2, "rx_corr_mat": np.array([[1, 0.5j], [-0.5j, 1]]), "min_speed": 80.0}
    model = TDL("C300", 300e-9, 4.9e9, precision="double", **options)
    return _channel(model, whole_sample_delays=True, precision="double")


def _nr_carrier():
    carrier = CarrierConfig(n_size_grid=4, subcarrier_spacing=30, slot_number=3)
    srs = dd.SRSConfig(comb=2, n_id=5, hopping="groupHopping", power_boost_db=3)
    rg = dd.SRSResourceGrid.from_carrier(carrier, num_slots=1, srs=srs, precision="double")
    return dd.DDLSChannelEstimator(rg, 0, 3), _received(rg)


def _coded_frame():
    rg = kronecker_grid(num_symbols=4, pilot_symbols=[0, 1])
    # Real codewords: on other bits the decoder does not settle, and rounding decides its output.
    link = dd.Link("fd", 100, rg=rg, code_rate=0.5)
    frames = layer_examples.seeded(link.transmit)(1, 20)
    return link, frames._replace(bits=link.encoder(frames.bits))


def _tracker_with_code():
    link, frames = _coded_frame()
    detector = dd.TrackingDetector(link.rg, 0, 3, None, 2, encoder=link.encoder)
    return detector, [frames.y.numpy(), np.float32([0.01])]


def _guarded_grid():
    return kronecker_grid(num_guard_carriers=(3, 4), dc_null=True)


def _user_layers():
    rg = _guarded_grid()
    layers = {"predictor": user_layers.Predictor(), "demapper": user_layers.Demapper()}
    return dd.SequentialDetector(rg, 0, 3, 100, 2, **layers), _received(rg, doppler=100)


def _two_users():
    return dd.TrackingDetector(cell.two_combs(1, 64), 0, 3, None, 2, causal=False), [
        _two_users_frame().y.astype(np.complex64)
    ]


def _two_users_frame():
    return cell.transmit(cell.two_combs(1, 64), 4, 0.05, num_antennas=2)


def _example(name):
    return lambda: (layer_examples.make(name), [x[:1] for x in layer_examples.inputs(name)])


MODELS = {
    **{name: _example(name) for name in layer_examples.LAYERS},
    "cdl_downlink": _cdl_downlink,
    "tdl_correlated": _tdl_correlated,
    "stated_rate": lambda: _channel(TDL("A", 1e-7, 3.5e9, min_speed=50.0), sampling_frequency=4e4),
    "train": lambda: _channel(dd.HighSpeedTrain(1740, 139.0, start_position=None, num_masts=2)),
    "nr_carrier": _nr_carrier,
    "tracker_with_code": _tracker_with_code,
    "two_users": _two_users,
    "user_layers": _user_layers,
}
#: For each stored detector, the frames of which its input is the first.
DETECTED = {
    "PUSCHReceiver": layer_examples.pusch_slots,
    "SequentialDetector": layer_examples.frames,
    "TrackingDetector": layer_examples.frames,
    "tracker_with_code": lambda: _coded_frame()[1],
    "two_users": _two_users_frame,
    "user_layers": lambda: transmit(_guarded_grid(), 0, 3, doppler=100),
}


#: Slow to trace. The stored copies stand for any that has their config.
SLOW = {"PUSCHReceiver", "TrackingDetector", "tracker_with_code", "two_users"}


def write(folder, names=MODELS):
    """Save each of ``MODELS``, with weights that are not the initial ones."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        layer, inputs = MODELS[name]()
        model = layer_examples.functional_model(layer, inputs)
        for weight in model.weights:
            weight.assign(0.9 * weight + 0.05)
        model.save(folder / f"{name}.keras")
        outputs = tf.nest.flatten(layer_examples.seeded(in_graph)(model, inputs))
        arrays = {f"input_{i}": x for i, x in enumerate(inputs)}
        arrays |= {f"output_{i}": x for i, x in enumerate(outputs)}
        np.savez_compressed(folder / f"{name}.npz", **arrays)


class Contents(NamedTuple):
    outputs: list[np.ndarray]
    #: Of the model's last layer.
    config: dict
    #: Every value of every weight, sorted.
    weights: list[float]


def _as_stored(path):
    """Read without Keras."""
    with zipfile.ZipFile(path) as archive:
        config = json.loads(archive.read("config.json"))["config"]["layers"][-1]["config"]
        weights, file = [], h5py.File(io.BytesIO(archive.read("model.weights.h5")))
    file.visititems(lambda _, x: weights.extend(np.ravel(x) if isinstance(x, h5py.Dataset) else []))
    arrays = np.load(path.with_suffix(".npz"))
    return Contents([x for key, x in arrays.items() if "output" in key], config, sorted(weights))


def reload(folders, scratch):
    """For each folder, ``{name: (contents as opened in one fresh process, as stored)}``."""
    run_python(_LOAD_AND_RUN, scratch, *folders)

    def as_opened(stem):
        opened = json.loads((scratch / f"{stem}.json").read_text())
        outputs = list(np.load(scratch / f"{stem}.npz").values())
        return Contents(outputs, opened["config"], sorted(opened["weights"]))

    return [
        {p.stem: (as_opened(f"{index}_{p.stem}"), _as_stored(p)) for p in folder.glob("*.keras")}
        for index, folder in enumerate(folders)
    ]
