"""Encoders from a user's ONNX or TFLite file. The tests make tiny ones, of the same NumPy formula."""

import hashlib
import pickle

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch

import tremora
from tremora import TremoraError, Waveforms
from tremora.api.exporting import export
from tremora.api.invocation import Invocation
from tremora.cli import main
from tremora.nn import BackboneSettings
from tremora.nn.encoders.features import EncoderFeatures

onnx = pytest.importorskip("onnx")
schema = pytest.importorskip("ai_edge_litert.schema_py_generated")

FRAME = 48
BANK = (np.cos(np.outer(np.arange(FRAME), np.geomspace(0.02, 2, 12))) / FRAME).astype(np.float32)
DENSE = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
FORMATS = pytest.mark.parametrize("suffix", ["onnx", "tflite"])


def bands(x):
    """What the files compute before their last layer."""
    return np.abs(x.reshape(-1, FRAME) @ BANK).mean(0)


def write(path, shape=(None, 480), spoil=lambda model: None):
    """Write a model of frames, a filter bank, its mean level ("bands"), a dense layer and a sigmoid."""
    path.write_bytes({".onnx": _onnx, ".tflite": _tflite}[path.suffix](shape, spoil))
    return path


def _onnx(shape, spoil):
    make = onnx.helper
    arrays = {"layout": np.array([-1, FRAME]), "bank": BANK, "dense": DENSE}
    nodes = [
        make.make_node("Reshape", ["samples", "layout"], ["frames"]),
        make.make_node("MatMul", ["frames", "bank"], ["filtered"]),
        make.make_node("Abs", ["filtered"], ["levels"]),
        make.make_node("ReduceMean", ["levels"], ["bands"], axes=[0]),
        make.make_node("MatMul", ["bands", "dense"], ["logits"]),
        make.make_node("Sigmoid", ["logits"], ["classes"]),
    ]
    ends = [
        [make.make_tensor_value_info(name, onnx.TensorProto.FLOAT, own)]
        for name, own in (("samples", shape), ("classes", None))
    ]
    weights = [onnx.numpy_helper.from_array(array, name) for name, array in arrays.items()]
    graph = make.make_graph(nodes, "tiny", *ends, weights)
    spoil(model := make.make_model(graph, ir_version=8, opset_imports=[make.make_opsetid("", 17)]))
    return model.SerializeToString()


def _tflite(shape, spoil):
    import flatbuffers

    model, graph = schema.ModelT(), schema.SubGraphT()
    model.version, model.subgraphs, model.operatorCodes, model.buffers = 3, [graph], [], [schema.BufferT()]
    graph.tensors, graph.operators = [], []

    def tensor(name, array=None):
        graph.tensors.append(own := schema.TensorT())
        own.name, own.shape = name, [1, 1] if array is None else list(array.shape)
        if array is not None:
            model.buffers.append(buffer := schema.BufferT())
            buffer.data, own.buffer = np.frombuffer(array.tobytes(), np.uint8), len(model.buffers) - 1
            own.type = schema.TensorType.INT32 if array.dtype == np.int32 else schema.TensorType.FLOAT32
        return len(graph.tensors) - 1

    def apply(kind, name, *inputs):
        model.operatorCodes.append(code := schema.OperatorCodeT())
        code.builtinCode = code.deprecatedBuiltinCode = getattr(schema.BuiltinOperator, kind)
        graph.operators.append(node := schema.OperatorT())
        node.opcodeIndex, node.inputs, node.outputs = len(graph.operators) - 1, list(inputs), [tensor(name)]
        return node.outputs[0]

    graph.inputs = [x := tensor("samples")]
    graph.tensors[x].shape = [size or 1 for size in shape]
    graph.tensors[x].shapeSignature = [size or -1 for size in shape]
    x = apply("RESHAPE", "frames", x, tensor("layout", np.int32([-1, FRAME])))
    x = apply("ABS", "levels", apply("FULLY_CONNECTED", "filtered", x, tensor("bank", BANK.T), -1))
    x = apply("MEAN", "bands", x, tensor("axis", np.int32([0])))
    x = apply("FULLY_CONNECTED", "logits", x, tensor("dense", DENSE.T), -1)
    graph.outputs = [apply("LOGISTIC", "classes", x)]
    spoil(model)
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def features(file, layer="penultimate", rate=8000, input_hz=8000):
    backbone = BackboneSettings(layer=layer, file=str(file))
    return EncoderFeatures(backbone=backbone, sampling_rate=rate, input_hz=input_hz)


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape).astype(np.float32)


def unit(x):
    return x / np.abs(x).max()


@FORMATS
@pytest.mark.parametrize("shape", [(None, 480), (480,), (1, 1, 480), (None, None), (None, None, 1)], ids=str)
def test_each_layer_gives_what_numpy_does_whatever_the_gain(suffix, shape, tmp_path):
    file, x = write(tmp_path / f"tiny.{suffix}", shape), noise(2, 480)
    expected = np.stack([bands(unit(own)) for own in x])
    np.testing.assert_allclose(features(file).fit_transform(1e-7 * x), expected, rtol=1e-4)
    classes = 1 / (1 + np.exp(-expected @ DENSE))
    np.testing.assert_allclose(features(file, None).fit_transform(x), classes, rtol=1e-4)
    levels = features(file, "levels").fit_transform(x)  # time is averaged if the file leaves it open
    assert levels.shape == (2, 120 if 480 in shape else 12)
    np.testing.assert_allclose(levels.reshape(2, -1, 12).mean(1), expected, rtol=1e-4)


def test_a_short_trace_is_repeated_and_a_long_one_is_covered_whatever_its_batch(tmp_path):
    short, long = (Waveforms.from_array(x, 8000) for x in (noise(200), noise(1200)))
    windows = [bands(unit(noise(1200)[at : at + 480])) for at in (0, 360, 720)]
    expected = [bands(unit(np.tile(noise(200), 3)[:480])), np.mean(windows, 0)]
    fitted = features(write(tmp_path / "tiny.onnx")).fit([short, long])
    np.testing.assert_allclose(fitted.transform([short, long]), expected, rtol=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).transform(short), expected[:1], rtol=1e-4)


def test_samples_are_brought_to_the_encoders_rate_and_a_loss_is_named(tmp_path, caplog):
    file = write(tmp_path / "tiny.onnx", (1, 4800))
    x = np.sin(np.arange(1200) * 0.35) * np.hanning(1200)
    expected = bands(unit(scipy.signal.resample(x, 4800)))
    np.testing.assert_allclose(features(file, rate=2000).fit_transform(x[None])[0], expected, rtol=0.01)
    slow = features(file, rate=2000, input_hz=64_000).set_params(speed="auto").fit(x[None])
    np.testing.assert_allclose(slow.transform(x[None])[0], expected, rtol=0.01)
    assert slow.adapted_.speed == 8 and "WARNING" not in caplog.text
    words = [f"backbone.file={file}", "recipe=birdnet"]
    soundfile.write(tmp_path / "bat.wav", noise(9600) / 9, 192_000)
    tremora.embed(tmp_path / "bat.wav", overrides=words)
    assert "hears nothing above 24000 Hz" in caplog.text
    tremora.embed(tmp_path / "bat.wav", overrides=words[:1])
    assert "gets the samples at their own rate" in caplog.text


def outside(tensor):
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="secret")
    return tensor


def hidden_in_a_branch(model):
    value = outside(onnx.numpy_helper.from_array(BANK))
    branch = onnx.helper.make_graph([onnx.helper.make_node("Constant", [], ["c"], value=value)], "b", [], [])
    model.functions.add(name="f", domain="own").node.append(
        onnx.helper.make_node("If", ["x"], ["y"], then_branch=branch, else_branch=branch)
    )


def flex_operator(model):
    code = model.operatorCodes[2]
    code.builtinCode, code.deprecatedBuiltinCode, code.customCode = 0, 32, "FlexReadFile"


@pytest.mark.parametrize(
    ("suffix", "spoil", "message"),
    [
        ("onnx", lambda m: outside(m.graph.initializer[1]), "keeps weights outside itself"),
        ("onnx", hidden_in_a_branch, "keeps weights outside itself"),
        ("onnx", lambda m: setattr(m.graph.node[2], "domain", "ai.onnx.contrib"), "ai.onnx.contrib.Abs"),
        ("onnx", lambda m: m.graph.input.add(name="rate"), "takes 2 inputs"),
        ("onnx", lambda m: setattr(m.graph.input[0].type.tensor_type, "elem_type", 5), "takes int16"),
        ("onnx", lambda m: setattr(m.graph.node[2], "op_type", "Absent"), "cannot be run"),
        ("tflite", flex_operator, "has the operator FlexReadFile"),
        ("tflite", lambda m: setattr(m, "externalBuffers", [schema.ExternalBufferT()]), "weights outside"),
        ("tflite", lambda m: setattr(m.subgraphs[0].tensors[0], "type", 9), "takes int8"),
    ],
)
def test_a_file_that_reaches_outside_itself_or_takes_no_samples_is_refused(
    suffix, spoil, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "secret").write_bytes(BANK.tobytes())
    with pytest.raises(TremoraError, match=f"tiny.{suffix} .*{message}"):
        features(write(tmp_path / f"tiny.{suffix}", spoil=spoil)).fit_transform(noise(1, 480))


@FORMATS
def test_a_wrong_file_input_or_layer_gets_one_line(suffix, tmp_path, capsys):
    whole = write(tmp_path / f"whole.{suffix}").read_bytes()
    write(tmp_path / f"image.{suffix}", (None, 3, 64, 64))
    for name, content in {"half": whole[: len(whole) // 2], "empty": b"", "page": b"<html>"}.items():
        (tmp_path / f"{name}.{suffix}").write_bytes(content)
    soundfile.write(tmp_path / "a.wav", noise(800) / 9, 8000)
    for name, layer, message in [
        (None, None, "Give it with backbone.file=FILE"),
        ("lost", None, "does not exist"),
        *((name, None, "Give a whole ONNX or TFLite file") for name in ("half", "empty", "page")),
        ("image", None, "an input of shape (any, 3, 64, 64)"),
        ("whole", "band", 'no layer "band". Did you mean "bands"?'),
        ("whole", 2, "those are classes, logits, bands"),
    ]:
        words = [f"backbone.file={tmp_path}/{name}.{suffix}"] * bool(name)
        words += [f"backbone.layer={layer}"] * bool(layer)
        assert main(["embed", f"{tmp_path}/a.wav", "-o", f"{tmp_path}/a.npz", "recipe=birdnet", *words]) == 2
        assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_file_replaces_the_first_members_network_and_no_other(tmp_path):
    word = f"backbone.file={write(tmp_path / 'tiny.onnx')}"

    def networks(*words, sound=False, **options):
        call = Invocation(overrides=words, **options)
        call.settle(sound)
        parts = [member.features for member in call.recipe.members.values()]
        return [(part["name"], part.get("backbone", {}).get("layer")) for part in parts]

    own = [("deep", 2), ("bands", None), ("deep", 2)]
    assert networks(word) == [("encoder", None), ("bands", None)]
    assert networks(word, "backbone.layer=fc", sound=True) == [("encoder", "fc"), *own]
    assert networks(word, "recipe=birdnet") == [("encoder", "penultimate"), *own]
    assert networks(word, "recipe=deep_svm") == [("encoder", None)]
    assert networks(config={"backbone": {"file": "x", "layer": "bands"}})[0] == ("encoder", "bands")
    with pytest.raises(TremoraError, match="two networks"):
        networks(word, "backbone=vit")


@pytest.mark.slow
@FORMATS
def test_the_model_folder_holds_the_encoder_for_every_command(suffix, tmp_path):
    rng, time = np.random.default_rng(0), np.arange(2400) / 8000

    def recording(calls, seconds):
        x = rng.normal(0, 0.002, round(8000 * seconds))
        for at, hz in calls:
            x[round(8000 * at) :][:2400] += np.sin(2 * np.pi * hz * rng.uniform(0.95, 1.05) * time) / 4
        return x

    for name, hz in {"low": 400, "high": 2500}.items():
        (tmp_path / "clips" / name).mkdir(parents=True)
        for k in range(6):
            soundfile.write(tmp_path / f"clips/{name}/{k}.wav", recording([(0.35, hz)], 1), 8000)
    soundfile.write(pond := tmp_path / "pond.wav", recording([(8, 400), (14, 2500), (20, 400)], 25), 8000)
    file = write(tmp_path / f"tiny.{suffix}", (None, 144_000))
    checksum = hashlib.sha256(file.read_bytes()).hexdigest()
    words = [f"backbone.file={file}", "members.mel=null", "members.map=null", "detector.enabled=false"]
    trained = tremora.train(tmp_path / "clips", "birdnet", overrides=words, output=tmp_path / "model")
    alone = tremora.embed(tmp_path / "clips", overrides=[words[0], "recipe=birdnet"])
    file.unlink()

    model, card = tremora.load(tmp_path / "model"), (tmp_path / "model/README.md").read_text()
    assert list(model.members) == ["main", "traces"] and checksum in card and "CC BY-NC-SA" in card
    table = model.predict(tmp_path / "clips")
    np.testing.assert_allclose(table["p_low"], trained.predict(tmp_path / "clips")["p_low"], atol=1e-6)
    assert ((table["p_low"] > 0.5) == (table["label"] == "low")).all()
    np.testing.assert_allclose(model.embed(tmp_path / "clips"), alone.iloc[:, 2:], rtol=1e-5)
    assert (tremora.scan(model, pond)["p_low"] > 0.5).tolist() == [True, False, True]
    hits = tremora.search(tmp_path / "clips/low/0.wav", model, waveforms=pond)
    np.testing.assert_allclose(np.sort(hits["offset_s"][:2]), [7.65, 19.65], atol=0.5)
    assert "earlier main" in tremora.train(tmp_path / "clips", from_model=model).members
    with pytest.raises(TremoraError, match="not exported"):
        export(model, tmp_path / "model.onnx")
    with pytest.raises(TremoraError, match="no backbone to train"):
        Invocation("finetune", overrides=[f"backbone.weights={tmp_path / 'model'}"])
    with torch.no_grad():
        assert model.network()(tremora.read_events(tmp_path / "clips")[0][:2]).shape == (2, 2)
