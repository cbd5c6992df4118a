import json

import numpy as np
import obspy
import onnxruntime
import pytest

import tremora
from tremora.api.exporting import export

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("classifier", ["network", "kernel_ridge"])
def test_onnx_runtime_gives_our_probabilities(catalog, small_network, classifier, tmp_path):
    overrides = [
        *small_network,
        f"classifier={classifier}",
        "fusion=features",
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
    model = tremora.train(catalog, "finetune", overrides=[*small_network, *overrides, "calibration.folds=0"])
    with pytest.raises(tremora.TremoraError, match=message):
        export(model, tmp_path / "model.onnx")
