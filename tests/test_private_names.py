"""The private names of Keras, TensorFlow and Sionna are still there, and used in one place."""

import ast
from pathlib import Path

import keras
import numpy as np
import pytest
import sionna.phy
import tensorflow as tf
from sionna.phy.channel.tr38901 import CDL, TDL, Antenna, UMi
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.ofdm import OFDMDemodulator, PilotPattern

from ddlayers import private_names


def antenna():
    return Antenna("single", "V", "omni", 3.5e9)


def demodulator():
    block = OFDMDemodulator(8, 0)
    block(np.ones(8, complex))
    return block


INSTANCES = {
    "Layer": keras.layers.Identity,
    "Context": private_names.imported("context"),
    "Config": lambda: sionna.phy.config,
    "OFDMDemodulator": demodulator,
    "PilotPattern": lambda: PilotPattern(np.ones((1, 1, 1, 2)), np.ones((1, 1, 2), complex)),
    "SystemLevelChannel": lambda: UMi(3.5e9, "low", antenna(), antenna(), "uplink"),
    "LDPC5GEncoder": lambda: LDPC5GEncoder(64, 128),
    "TBEncoder": lambda: sionna.phy.nr.TBEncoder(64, 128, 0.5, 2),
    "PUSCHTransmitter": lambda: sionna.phy.nr.PUSCHTransmitter(
        sionna.phy.nr.PUSCHConfig(precoding="codebook", num_antenna_ports=2)
    ),
    "PUSCHPrecoder": lambda: sionna.phy.nr.PUSCHPrecoder([np.ones((2, 1))]),
    "Demapper": lambda: sionna.phy.mapping.Demapper("app", "qam", 2),
    "SymbolLogits2LLRs": lambda: sionna.phy.mapping.SymbolLogits2LLRs("app", 2),
    "TDL": lambda: TDL("A", 1e-7, 3.5e9),
    "CDL": lambda: CDL("A", 1e-7, 3.5e9, antenna(), antenna(), "uplink"),
    "PanelArray": antenna,
    "AntennaElement": lambda: antenna().ant_pol1,
}


@pytest.mark.parametrize("kind", private_names.ATTRIBUTES)
def test_attributes_exist(kind):
    instance = INSTANCES[kind]()
    assert [n for n in private_names.ATTRIBUTES[kind] if not hasattr(instance, f"_{n}")] == []


def test_a_tape_is_seen():
    with tf.GradientTape() as tape:
        tape.watch(tf.ones(1))
        assert private_names.tape_is_recording()
    assert not private_names.tape_is_recording()


def test_a_tape_can_be_stopped():
    with tf.GradientTape() as tape, private_names.unrecorded():
        tape.watch(x := tf.ones(1))
        y = 2 * x
    assert tape.gradient(y, x) is None


def test_the_training_flag_is_seen():
    class Asking(keras.layers.Layer):
        def call(self, x, training=None):
            return private_names.keras_is_training()

    assert [Asking()(tf.ones(1), training=t) for t in (True, False)] == [True, False]


def test_a_stateless_scope_is_seen():
    with keras.StatelessScope():
        assert private_names.keras_is_stateless()
    assert not private_names.keras_is_stateless()


def test_a_started_tensorflow_is_seen():
    tf.abs(1.0)
    assert private_names.tensorflow_has_started()


def test_a_missing_name_is_named(monkeypatch):
    monkeypatch.setitem(private_names.IMPORTED, "tape", "tensorflow.python.gone:record")
    with pytest.raises(ImportError, match="tensorflow.python.gone.record"):
        private_names.tape_is_recording()
    encoder = LDPC5GEncoder(64, 128)
    del encoder._bg
    with pytest.raises(ImportError, match="LDPC5GEncoder._bg"):
        private_names.read(encoder, "bg")


def test_no_other_module_uses_one():
    package = Path(private_names.__file__).parent
    paths = set(package.rglob("*.py")) - {Path(private_names.__file__)}
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    ours = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    ours |= {node.id for node in nodes if isinstance(node, ast.Name)}
    ours |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    private = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[-1] != "_"}
    assert private - ours <= {"_replace", "_asdict", "_fields", "_functions"}
    modules = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    assert not [m for m in modules if m.startswith(("keras.src", "tensorflow.python"))]
