"""No cached result may outlive an edit to a part of the user's own."""

import sys
from types import ModuleType

import numpy as np
import pytest
from torch import nn

import tremora
from tremora.config import registry
from tremora.data import simulate_catalog, simulate_recording
from tremora.io.user_code import user_code

BACKBONE = """
import numpy as np
import torch
from torch import nn
import helper

LIMIT = 1e6
calls = []

def squashed(x):
    return x.clamp(max=LIMIT)

class Block(nn.Module):
    def forward(self, x):
        return x * 1

class Part(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(3, 2, 5, 4), nn.ReLU(), Block())
        self.gain = float(np.load(WEIGHTS))

    def forward(self, images):
        calls.append(len(images))
        return helper.shifted(squashed(self.layers(images))) * self.gain
"""
FEATURES = """
import numpy as np
import helper
from tremora.features import FeatureSet, Rows

LIMIT = 1e6
calls = []

class Part(FeatureSet):
    def describe(self, waveforms):
        samples, _, event = waveforms.traces()
        calls.append(len(samples))
        size = helper.shifted(samples.abs().amax(1, keepdim=True).clamp(max=LIMIT))
        if waveforms.stations[0] != ("S0",):
            size = size * 1
        return Rows(size * float(np.load(WEIGHTS)), event, len(waveforms))

    def names(self):
        return ["size"]
"""
HELPER = "def shifted(x):\n    return x + 0\n"
SHARED_EDITS = [("LIMIT = 1e6", "LIMIT = 0.01"), ("x + 0", "x + 5"), ("gain 1", "gain 2")]


@pytest.fixture
def define(tmp_path, monkeypatch):
    """Runs a part's code as a notebook does, with no file behind it, and registers the part."""
    monkeypatch.setattr(registry, "_PARTS", {kind: dict(parts) for kind, parts in registry._PARTS.items()})

    def run(kind, old="", new=""):
        np.save(tmp_path / "gain.npy", 2 if new == "gain 2" else 1)
        for name, text in (("helper", HELPER), ("cell", BACKBONE if kind == "backbone" else FEATURES)):
            monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
            module.WEIGHTS = str(tmp_path / "gain.npy")
            exec(text.replace(old, new), vars(module))
        tremora.register(kind, "edited", module.Part)
        return module

    return run


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    return simulate_catalog(tmp_path_factory.mktemp("few"), 3, classes=("LP", "VT"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "edit"),
    [
        *(("backbone", edit) for edit in [("nn.ReLU", "nn.Tanh"), ("x * 1", "x * 3"), *SHARED_EDITS]),
        *(("features", edit) for edit in [("size * 1", "size * 3"), *SHARED_EDITS]),
    ],
)
def test_features_follow_an_edit_and_are_otherwise_cached(kind, edit, define, events, tmp_path, monkeypatch):
    def run(*change):
        module = define(kind, *change)
        words = ["recipe=deep_svm", f"{kind}=edited", "classifier=logistic", "calibration.folds=0"]
        scaler = tremora.train(events, overrides=words).members["main"].table.scaler
        return scaler.mean_, sum(module.calls)

    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    (first, computed), (again, recomputed), (edited, _) = run(), run(), run(*edit)
    assert np.array_equal(first, again) and recomputed < computed / 2
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "empty"))
    assert np.array_equal(edited, run(*edit)[0]) and not np.allclose(edited, first)


@pytest.mark.slow
def test_unfinished_training_is_not_resumed_under_other_code(define, events, tmp_path, monkeypatch):
    def stop(module, data, settings, folder, **_):
        raise KeyboardInterrupt(folder)

    def work_folder(*edit):
        define("backbone", *edit)
        with pytest.raises(KeyboardInterrupt) as stopped:
            words = ["backbone=edited", "calibration.folds=0", "head=linear"]
            tremora.train(events, "finetune", overrides=words, output=tmp_path / "model")
        return stopped.value.args

    monkeypatch.setattr("tremora.nn.trainer.run_trainer", stop)
    assert work_folder() == work_folder() != work_folder("nn.ReLU", "nn.Tanh")


@pytest.mark.slow
def test_an_index_of_other_code_is_refused(define, events, tmp_path):
    simulate_recording([(100, "VT")], 300).write(str(tmp_path / "archive.mseed"), format="MSEED")
    words = ["features=edited", "search.method=features"]
    options = {"waveforms": tmp_path / "archive.mseed", "output": tmp_path / "hits", "overrides": words}
    for _ in range(2):
        define("features")
        tremora.search(events, **options)
    define("features", "size * 1", "size * 3")
    with pytest.raises(tremora.TremoraError, match="other code"):
        tremora.search(events, **options)


@pytest.mark.slow
def test_only_a_users_parts_have_a_digest(define):
    tremora.register("head", "flat", nn.Flatten)
    assert user_code({"head": {"kind": "tucker"}, "backbone": {"name": "resnet18"}}) is None
    assert user_code({"members": {"a": {"head": {"kind": "flat"}}}})
