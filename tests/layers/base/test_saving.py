"""``.keras`` files load in a fresh process, in safe mode, and keep what the manual promises."""

import json
import zipfile

import numpy as np
import pytest
import stored_models
from sionna.phy.channel.tr38901 import TDL
from stored_models import DETECTED, MODELS, SLOW, STORED
from support import assert_close, bit_error_rate

from ddlayers.channel.model_configs import model_from_config, model_to_config

QUICK = [name for name in MODELS if name not in SLOW]
RELEASED = [
    (index, path.stem) for index, f in enumerate(STORED) for path in sorted(f.glob("*.keras"))
]


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    folder, scratch = tmp_path_factory.mktemp("models"), tmp_path_factory.mktemp("outputs")
    stored_models.write(folder, QUICK)
    new, *released = stored_models.reload([folder, *STORED], scratch)
    return {"folder": folder, "new": new, "released": released}


@pytest.mark.parametrize("name", QUICK)
def test_a_saved_model_gives_the_same_outputs(reloaded, name):
    opened, stored = reloaded["new"][name]
    assert_close(opened.outputs, stored.outputs, 1e-5)


@pytest.mark.parametrize("name", sorted(SLOW))
def test_a_slow_model_is_saved_as_its_stored_copy_opens(reloaded, name):
    layer = MODELS[name]()[0]
    opened = next(models[name][0] for models in reloaded["released"][::-1] if name in models)
    # tests/pusch/test_weights.py stores the iterations and their weights.
    assert name == "PUSCHReceiver" or not layer.weights
    config = json.loads(json.dumps(layer.get_config() | {"iterations": None}))
    stored = opened.config | {"iterations": None}
    differing = {key for key in config | stored if config[key] != stored[key]}
    # Format 1 opens with another `expect_offset`, as a later test requires.
    is_format_1 = not any(name in models for models in reloaded["released"][1:])
    assert differing <= {"name", "expect_offset" if is_format_1 else "name"}


def holds(opened, stored):
    """A later release may add arguments. The version and the modules are not the user's."""
    if isinstance(stored, dict):
        kept = stored.keys() - {"format_version", "module", "shared_object_id", "build_config"}
        return all(key in opened and holds(opened[key], stored[key]) for key in kept)
    if isinstance(stored, list):
        return len(opened) == len(stored) and all(map(holds, opened, stored))
    return opened == (pytest.approx(stored) if isinstance(stored, float) else stored)


@pytest.mark.parametrize(("index", "name"), RELEASED)
def test_a_released_model_opens_with_its_arguments_grid_and_weights(reloaded, index, name):
    opened, stored = reloaded["released"][index][name]
    assert holds(opened.config, stored.config)
    # A weight that was not stored is zero, where it changes nothing.
    assert opened.weights == sorted(
        stored.weights + [0] * (len(opened.weights) - len(stored.weights))
    )
    layouts = [[(x.shape, x.dtype) for x in contents.outputs] for contents in (opened, stored)]
    # A detector's details may have gained keys, at the end.
    assert layouts[0][: len(layouts[1]) if name in DETECTED else None] == layouts[1]


@pytest.mark.parametrize(("index", "name"), [x for x in RELEASED if x[1] not in DETECTED])
def test_a_released_model_gives_the_outputs_stored_with_it(reloaded, index, name):
    opened, stored = reloaded["released"][index][name]
    # Wider, since another machine rounds differently.
    assert_close(opened.outputs, stored.outputs, 1e-3)


@pytest.mark.parametrize(("index", "name"), [x for x in RELEASED if x[1] in DETECTED])
def test_a_released_detector_decides_at_least_as_well(reloaded, index, name):
    frames = DETECTED[name]()
    assert_close(np.load(STORED[index] / f"{name}.npz")["input_0"], frames.y[:1], 1e-3)
    now, then = (contents.outputs[0].ravel() for contents in reloaded["released"][index][name])
    bits = np.ravel(frames.bits[0])
    if name == "PUSCHReceiver":
        assert np.array_equal(now, bits)
        return
    # One frame cannot judge the bits that were a toss-up, so those count only in the loss.
    was_decided = abs(then) > 0.5
    errors_now, errors_then = (
        bit_error_rate(x[was_decided], bits[was_decided]) for x in (now, then)
    )
    assert errors_now <= errors_then
    loss_now, loss_then = (np.logaddexp(0, (1 - 2 * bits) * x).mean() for x in (now, then))
    assert loss_now <= 1.02 * loss_then + 1e-6


def test_format_1_keeps_the_assumptions_that_it_was_stored_with(reloaded):
    configs = [[opened.config for opened, _ in models.values()] for models in reloaded["released"]]
    assert {c["read_guards"] for c in configs[0] if "read_guards" in c} == {True}
    expected = [{c["expect_offset"] for c in own if "expect_offset" in c} for own in configs]
    assert expected == [{False}, {True}, set()]


def test_the_models_of_each_format_are_there():
    assert [len(list(folder.glob("*.keras"))) for folder in STORED] == [15, 8, 2]


def test_files_hold_json_and_weights_only(reloaded):
    for name in QUICK:
        with zipfile.ZipFile(reloaded["folder"] / f"{name}.keras") as archive:
            assert set(archive.namelist()) == {"config.json", "metadata.json", "model.weights.h5"}
            config = archive.read("config.json").decode()
        assert '"format_version": 3' in config
        assert "__lambda__" not in config


@pytest.mark.parametrize("profile", ["A", "B", "C", "D", "E", "A30", "B100", "C300"])
def test_every_tdl_profile_is_recognised(profile):
    model = TDL(profile, 1e-7, 3.5e9)
    stored = json.loads(json.dumps(model_to_config(model)))
    assert stored["model"] == profile
    assert np.array_equal(model_from_config(stored).delays, model.delays)
