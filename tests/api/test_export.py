import json
import subprocess
import sys

import numpy as np
import obspy
import onnxruntime
import pytest
from torch import nn

import tremora
from tremora.api.exporting import export, input_of
from tremora.config import registry
from tremora.config.build import settings_of
from tremora.nn import standalone
from tremora.signal import Preprocess
from tremora.tasks.events.export import EventGraph

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("classifier", ["network", "kernel_ridge"])
def test_onnx_runtime_gives_our_probabilities(catalog, small_network, classifier, tmp_path):
    overrides = [
        *small_network,
        f"classifier={classifier}",
        "fusion=features",
        "copies.per_event=0",
        "decision.priors={LP:1,VT:2,rockfall:5}",
    ]
    model = tremora.train(catalog, "finetune", overrides=overrides)
    export(model, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == model.classes
    streams = [obspy.read(str(file)) for file in sorted((catalog.parent / "events").iterdir())[:6]]
    streams[0] = streams[0][:1]
    ours = model.predict(streams).filter(like="p_").to_numpy()
    theirs = [session.run(["probabilities"], {"traces": traces})[0] for traces in model.traces(streams)]
    np.testing.assert_allclose(theirs, ours, atol=1e-4)
    assert tremora.__path__[0].encode() not in (tmp_path / "model.onnx").read_bytes()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["classifier=forest"], "not linear"),
        (["features=psd", "classifier=lda"], "no member of deep features"),
    ],
)
def test_a_model_that_cannot_be_exported_says_why(catalog, small_network, overrides, message, tmp_path):
    model = tremora.train(
        catalog,
        "finetune",
        overrides=[*small_network, *overrides, "calibration.folds=0", "copies.per_event=0"],
    )
    with pytest.raises(tremora.TremoraError, match=message):
        export(model, tmp_path / "model.onnx")


class Samples(nn.Sequential):
    takes = "waveforms"

    def __init__(self, in_channels: int):
        super().__init__(nn.Conv1d(in_channels, 6, 15, 8), nn.ReLU())


SCRIPT = """
import json, sys, numpy as np
from model_onnx import Model
model, stations = Model(), json.load(open("stations.json"))
events = zip(np.load("raw.npz").values(), stations)
np.save("theirs.npy", [model.probabilities(x, 50, names) for x, names in events])
assert not {"tremora", "torch", "scipy"} & set(sys.modules)
"""


@pytest.mark.parametrize(
    "words",
    [
        ["recipe=default", "calibration.folds=2", "decision.priors={LP:1,VT:2,rockfall:5}"],
        [
            "recipe=multichannel",
            "backbone.layer=stem",
            "head=cp",
            "trainer.max_epochs=0",
            "calibration.folds=0",
        ],
        ["recipe=finetune", "backbone=samples", "head=linear", "trainer.max_epochs=0", "calibration.folds=0"],
    ],
    ids=["default", "multichannel", "waveforms"],
)
def test_an_export_runs_from_raw_samples_without_tremora(catalog, words, tmp_path, monkeypatch):
    monkeypatch.setitem(registry._PARTS["backbone"], "samples", Samples)
    model = tremora.train(catalog, overrides=[*words, "detector.enabled=false", "copies.per_event=0"])
    export(model, tmp_path / "model.onnx")
    events = list(tremora.read_events(catalog)[0][:8])
    np.savez(tmp_path / "raw.npz", *(np.where(e.real[0], e.samples[0], np.nan) for e in events))
    (tmp_path / "stations.json").write_text(json.dumps([e.stations[0] for e in events]))
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, check=True)
    ours = model.predict(catalog).filter(like="p_").to_numpy()[:8]
    np.testing.assert_allclose(np.load(tmp_path / "theirs.npy"), ours, atol=2e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"align": "onset", "window_s": 20, "components": "one"},
        {"align": "onset", "window_s": 90, "sampling_rate": 30, "normalize": "zscore", "max_stations": 2},
        {"align": "peak", "window_s": 10, "filter": "fir", "savgol_window": 5, "normalize": "energy"},
        {"align": "center", "window_s": 15, "components": "ZE", "detrend": "mean", "high_hz": None},
    ],
)
def test_the_numpy_file_preprocesses_as_tremora_does(catalog, settings):
    graph = EventGraph(nn.Identity(), np.ones(1), np.ones(1))
    for event in tremora.read_events(catalog)[0][5:8]:
        raw = np.where(event.real[0], event.samples[0], np.nan)
        raw[0, 0, 300:340] = np.nan
        preprocess = Preprocess(**settings).adapted(event)
        samples, real, _ = preprocess(tremora.Waveforms.from_array(raw[None], 50)).traces()
        ours = np.where(real, samples, np.nan)
        theirs = standalone.prepared(
            raw, 50, settings_of(preprocess) | input_of(graph, preprocess) | {"axes": ["trace"]}
        )
        np.testing.assert_allclose(theirs, ours, atol=1e-3 * np.nanmax(np.abs(ours)))


def test_a_users_own_file_is_not_overwritten(model, tmp_path):
    (tmp_path / "model_onnx.py").write_text("mine")
    with pytest.raises(tremora.TremoraError, match="not from an export"):
        export(model, tmp_path / "model.onnx")
