import json
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
from scipy.special import log_softmax

import tremora
from tremora.api.invocation import Invocation
from tremora.cli import main
from tremora.config.build import settings_of
from tremora.data.simulate import simulate_recording
from tremora.errors import TremoraError
from tremora.features import Spectrogram
from tremora.nn.backbones import BackboneSettings, make_backbone
from tremora.nn.backbones.tremornet import SHIPPED
from tremora.pretraining import task
from tremora.pretraining.pairs import RecordedPairs
from tremora.pretraining.settings import PretrainSettings
from tremora.simulate.draws import Draws
from tremora.waveforms import Waveforms

QUICK = ["pretrain.steps=4", "pretrain.pairs=4", "trainer=cpu", "trainer.precision=32-true"]


def weights(folder):
    return safetensors.torch.load_file(folder / "backbone.safetensors")


def card(folder):
    return json.loads((folder / "backbone.json").read_text())


@pytest.fixture(scope="module")
def carried_on(catalog, tmp_path_factory):
    return tremora.pretrain(catalog, output=tmp_path_factory.mktemp("pretrained") / "ours", overrides=QUICK)


def test_the_contrastive_loss_is_infonce():
    a, b = np.random.default_rng(0).standard_normal((2, 5, 3))
    cosine = (a @ b.T) / np.outer(*np.linalg.norm([a, b], axis=2))
    expected = -np.mean([np.diag(log_softmax(cosine / 0.2, axis)) for axis in (0, 1)])
    assert task.contrastive_loss(torch.tensor(a), torch.tensor(b), 0.2).item() == pytest.approx(expected)


def test_the_shipped_weights_are_small_and_made_by_the_defaults_from_simulation_alone():
    shipped = card(SHIPPED)
    assert (SHIPPED / "backbone.safetensors").stat().st_size < 5e6
    assert (shipped["started_from"], shipped["data"]) == ("random", {"source": "simulated events"})
    assert shipped["pretrain"] == vars(PretrainSettings().adapted(simulated=True))
    images = settings_of(Spectrogram(**shipped["spectrogram"]))
    assert images == Invocation().recipe.members["main"].features["spectrogram"]
    make_backbone(
        BackboneSettings("tremornet", "layer4", str(SHIPPED)), (32, 128)
    )  # checks the card's digest


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "_STEPS_PER_EPOCH", 2)
    whole = tremora.pretrain(output=tmp_path / "whole", overrides=QUICK)
    step, epochs = task.Pretraining.training_step, []

    def interrupted(self, number):
        epochs.append(self.current_epoch)
        if len(epochs) == 3:
            raise KeyboardInterrupt
        return step(self, number)

    monkeypatch.setattr(task.Pretraining, "training_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tremora.pretrain(output=tmp_path / "broken", overrides=QUICK)
    assert main(["pretrain", "-o", str(tmp_path / "broken"), *QUICK]) == 0
    assert epochs == [0, 0, 1, 1, 1]
    torch.testing.assert_close(weights(tmp_path / "broken"), weights(whole))
    assert card(whole)["started_from"] == "random"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["broken", "whole"]


@pytest.mark.slow
def test_pretraining_from_nothing_lowers_its_loss_on_pairs_that_are_always_new(tmp_path, monkeypatch):
    monkeypatch.setattr(task, "_STEPS_PER_EPOCH", 10)
    folder = tremora.pretrain(
        output=tmp_path / "new", overrides=[*QUICK, "pretrain.steps=50", "pretrain.pairs=8"]
    )
    losses = [epoch["loss"] for epoch in card(folder)["epochs"]]
    assert np.mean(losses[-2:]) < 0.87 * losses[0]


def test_recordings_carry_on_from_the_shipped_weights(carried_on):
    before, after = (weights(folder)["layer2.0.weight"].flatten() for folder in (SHIPPED, carried_on))
    assert torch.cosine_similarity(before, after, 0) > 0.9 and not torch.equal(before, after)
    assert card(carried_on)["data"]["source"] == "36 recorded events"


@pytest.mark.slow
def test_a_model_takes_the_folder_and_no_longer_needs_it(carried_on, catalog, tmp_path):
    folder = shutil.copytree(carried_on, tmp_path / "backbone")
    tremora.train(catalog, output=tmp_path / "model", overrides=[f"backbone.weights={folder}"])
    shutil.rmtree(folder)
    body = tremora.load(tmp_path / "model").members["main"].representation.features.network.body
    torch.testing.assert_close(body.state_dict(), weights(carried_on))


@pytest.mark.slow
def test_another_backbone_is_known_by_its_folder_alone(catalog, tmp_path):
    small = ["backbone=resnet18", "backbone.weights=random", "backbone.layer=1", "spectrogram.height=32"]
    folder = tremora.pretrain(catalog.parent / "events", output=tmp_path / "r", overrides=[*QUICK, *small])
    features = Invocation(overrides=[f"backbone.weights={folder}"]).recipe.members["main"].features
    assert (features["backbone"]["name"], features["spectrogram"]["height"]) == ("resnet18.a1_in1k", 32)
    network = make_backbone(BackboneSettings(**features["backbone"]), (32, 64))
    torch.testing.assert_close(network.body.state_dict(), weights(folder))
    with pytest.raises(TremoraError, match="pretrained up to layer1"):
        make_backbone(BackboneSettings(layer=2, weights=str(folder)), (32, 64))
    with pytest.raises(TremoraError, match=r"holds resnet18\.a1_in1k, not tremornet"):
        make_backbone(BackboneSettings("tremornet", weights=str(folder)), (32, 64))


@pytest.mark.slow
def test_of_continuous_data_only_the_windows_with_a_signal_are_kept(tmp_path):
    events = [(30 + 180 * i, "VT") for i in range(10)]  # one in every other window of 90 s
    simulate_recording(events, 1800).write(str(tmp_path / "day.mseed"), format="MSEED")
    folder = tremora.pretrain(tmp_path / "day.mseed", output=tmp_path / "out", overrides=QUICK)
    assert card(folder)["data"]["source"] == "9 recorded events"  # the second is too faint, at 6 dB


def test_a_pair_is_two_different_traces_of_one_event(tmp_path):
    # Each trace is one pulse, whose place tells its event and its station.
    x = 1e-3 * np.random.default_rng(0).standard_normal((9, 3, 1, 3000))
    for event, station in np.ndindex(9, 3):
        x[event, station, 0, 300 * (event + 1) + station] = 1
    pairs = RecordedPairs.write(Waveforms.from_array(x, 50.0), tmp_path / "traces", "pulses")
    first, second = pairs.batch(9, Draws(1)).clean.argmax(1).chunk(2)
    assert sorted((first // 300).tolist()) == list(range(1, 10))
    assert torch.equal(first // 300, second // 300) and (first != second).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["trainer.max_epochs=3"], "pretrain.steps"),
        (["recipe=stum"], "no backbone"),
        (["pretrain.pairs=1"], "at least 2"),
        (["pretrain.max_events=3"], "3 events were found"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(catalog, tmp_path, words, message):
    with pytest.raises(TremoraError, match=message):
        tremora.pretrain(catalog, output=tmp_path / "out", overrides=words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("backbone.safetensors", lambda data: data[:-9], "truncated"),
        ("backbone.json", lambda data: data[:-9], "not whole"),
        ("backbone.json", lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'), "newer"),
        ("backbone.json", lambda data: data.replace(b'"layer4"', b'"${oc.env:HOME}"'), "malformed"),
    ],
)
def test_a_damaged_folder_is_refused(tmp_path, name, change, message):
    folder = shutil.copytree(SHIPPED, tmp_path / "backbone")
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    with pytest.raises(TremoraError, match=message):
        make_backbone(BackboneSettings("tremornet", "layer4", str(folder)), (32, 128))
