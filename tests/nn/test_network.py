"""The public network, data module and classifier, as a researcher uses them."""

from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import tremora
from tremora import Model, TremoraError
from tremora.config import registry
from tremora.data import EventDataModule, FeatureTensorDataset, SpectrogramDataset
from tremora.features import FeatureTensor, Spectrogram
from tremora.nn import EventClassifier, EventNetwork, LossSettings
from tremora.signal import Preprocess


class Convolutions(nn.Sequential):
    def __init__(self, in_channels: int = 3, width: int = 8):
        super().__init__(nn.Conv2d(in_channels, width, 3, 2), nn.BatchNorm2d(width), nn.ReLU())
        self.width = width


class Perceptron(nn.Sequential):
    def __init__(self, shape, n_classes, hidden: int = 16):
        layers = nn.Linear(int(np.prod(shape)), hidden), nn.Tanh(), nn.Linear(hidden, n_classes)
        super().__init__(nn.Flatten(), *layers)


class Focal(nn.Module):
    calls = 0

    def __init__(self, power: float = 2.0):
        super().__init__()
        self.power = power

    def forward(self, scores, target):
        Focal.calls += self.power == 1
        loss = nn.functional.cross_entropy(scores, target, reduction="none")
        return ((1 - (-loss).exp()) ** self.power * loss).mean()


@pytest.fixture
def parts(monkeypatch):
    """The registry, which forgets what a test adds to it."""
    parts = {kind: dict(known) for kind, known in registry._PARTS.items()}
    monkeypatch.setattr(registry, "_PARTS", parts)
    for kind, cls in (("backbone", Convolutions), ("head", Perceptron), ("loss", Focal)):
        tremora.register(kind, "mine", cls)
    return parts


@pytest.fixture(scope="module")
def read(catalog):
    return tremora.read_events(catalog)


@pytest.fixture(scope="module")
def images(read):
    small = Spectrogram(height=24, width=24)
    return SpectrogramDataset(read[0], small, Preprocess(components="one"), labels=read[1]["label"])


def fit(classifier, epochs=8, **data):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet).fit(classifier, **data)
    return classifier.network.eval()


def accuracy(model, catalog):
    table = model.deciding(novelty=None).predict(catalog)
    return (table["predicted"] == table["label"]).mean()


@pytest.mark.slow
@pytest.mark.parametrize("by", ["name", "module"])
def test_own_parts_train_with_a_stock_trainer_and_become_a_model(by, parts, images, catalog, tmp_path):
    torch.manual_seed(0)
    data = EventDataModule(images, 0.25, batch_size=8)
    own = ("mine", "mine") if by == "name" else (Convolutions(width=5), Perceptron((5, 8, 4), 3))
    network = fit(EventClassifier(EventNetwork(data, *own), "cross_entropy"), 15, datamodule=data)
    Model.from_network(network, data).save(tmp_path / "model")
    model = tremora.load(tmp_path / "model")
    assert accuracy(model, catalog) > 0.9
    assert len(model.held_out_y) == len(data.validation) and model.held_out_caveat is None
    torch.testing.assert_close(model.network()(images.events), network(images.events), atol=1e-5, rtol=0)
    for kind in ("head", "backbone"):
        del parts[kind]["mine"]
        with pytest.raises(TremoraError, match=rf'model.json: {kind}.*tremora.register\("{kind}"'):
            tremora.load(tmp_path / "model")
        tremora.register("head", "mine", Perceptron)


@pytest.mark.slow
def test_own_parts_train_by_their_names_in_settings_and_the_model_needs_no_loss(parts, catalog, tmp_path):
    words = "backbone=mine backbone.options.width=4 head=mine loss.kind=mine loss.options.power=1"
    sizes = "spectrogram.height=24 spectrogram.width=24 trainer.validation_share=0.25 trainer.batch_size=8"
    sizes += " trainer.monitor=val_loss backbone.learning_rate=0.01 trainer.learning_rate=0.01"
    tremora.train(catalog, "finetune", overrides=f"{words} {sizes}".split(), output=tmp_path / "m")
    del parts["loss"]["mine"]
    model = tremora.load(tmp_path / "m")
    assert Focal.calls and model.network().shape == (4, 8, 4) and accuracy(model, catalog) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("head", ["tucker", "cp", "tt"])
def test_factored_heads_train_on_the_feature_tensor(head, read, catalog):
    torch.manual_seed(0)
    features = FeatureTensor(layout="fixed", amplitude="log")
    data = EventDataModule(
        FeatureTensorDataset(read[0], read[1]["label"], features, Preprocess()), batch_size=8
    )
    network = fit(EventClassifier(EventNetwork(data, head=head)), datamodule=data)
    assert network.shape == (4, 3, 56) and data.dataset.missing.any()
    assert accuracy(Model.from_network(network, data), catalog) > 0.9


@pytest.mark.slow
def test_the_feature_tensor_trains_from_settings_too(catalog, tmp_path):
    words = ["features=tensor", "head=cp", "trainer.max_epochs=2", "calibration.folds=2"]
    tremora.train(catalog, "finetune", overrides=words, output=tmp_path / "m")
    assert accuracy(tremora.load(tmp_path / "m"), catalog) > 0.9


@pytest.mark.slow
def test_a_models_network_trains_on_and_leaves_the_model_alone(model, read, catalog):
    before, network = model.predict(catalog), model.network()
    data = EventDataModule(SpectrogramDataset(read[0], labels=read[1]["label"], like=network), 0.25)
    scores = network(read[0][:4])
    classifier = EventClassifier(network, counts=data.counts)
    fit(classifier, 1, train_dataloaders=data.train_dataloader())
    assert not torch.allclose(network(read[0][:4]), scores)
    assert accuracy(Model.from_network(classifier, data), catalog) > 0.9
    pd.testing.assert_frame_equal(model.predict(catalog), before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "classifier=svm classifier.kernel=poly classifier.multiclass=ovo reduce=pca reduce.whiten=true",
        "classifier=kernel_ridge scale=none",
        "classifier=logistic reduce=ranking scale=none",
    ],
)
@pytest.mark.parametrize("drop", ["[]", "[VT]"])
def test_a_fitted_classifier_becomes_a_head_and_a_model_again(words, drop, catalog):
    overrides = [*words.split(), "features=mfcc", "calibration.folds=0", f"catalog.drop={drop}"]
    model = tremora.train(catalog, "shape_svm", overrides=overrides)
    events, table = tremora.read_events(catalog, overrides=overrides[-1:])
    member = model.members["main"]
    expected, network = member.scores(member.rows(events, model.device)), model.network()
    np.testing.assert_allclose(network(events).detach(), expected, atol=1e-5, rtol=1e-5)
    again = Model.from_network(network, FeatureTensorDataset(events, table["label"], like=network))
    assert again.predict(catalog)["predicted"].tolist() == model.predict(catalog)["predicted"].tolist()


def test_every_kind_of_input_gives_the_same_scores(model, read, catalog):
    network, events = model.network(), read[0]
    expected = network(events[:3])
    traces = [torch.from_numpy(x) for x, _ in zip(model.traces(catalog), range(3), strict=False)]
    torch.testing.assert_close(torch.cat([network(x) for x in traces]), expected, atol=1e-5, rtol=0)
    torch.testing.assert_close(network(tremora.Waveforms.concat(events[:3])), expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(
        network.embed(events[:3]).flatten(1).detach(), model.embed(catalog)[:3], atol=1e-5
    )
    silent = events[0].keeping(torch.zeros_like(events[0].live))
    assert network([silent, events[1]]).isnan().all(1).tolist() == [True, False]


def test_a_dataset_takes_anothers_window_and_classes(read, images):
    short = [tremora.Waveforms.from_array(event.samples[..., :1000], 50) for event in read[0][:4]]
    labels = ["VT", "rockfall", "VT", "VT"]
    own, like = (
        SpectrogramDataset(short, labels=labels),
        SpectrogramDataset(short, labels=labels, like=images),
    )
    assert own.preprocess.window_s != images.preprocess.window_s == like.preprocess.window_s
    rows, targets = next(iter(DataLoader(like, 4, collate_fn=like.collate)))
    assert targets.tolist() == [1, 2, 1, 1] and rows.values.shape[1:] == (3, 24, 24)
    with pytest.raises(TremoraError, match="like=training_set"):
        EventDataModule(images, own)


@pytest.mark.parametrize("seed", range(4))
def test_a_validation_share_holds_out_whole_groups(images, seed):
    groups = np.random.default_rng(seed).integers(12, size=len(images))
    data = EventDataModule(images, 0.3, groups=groups, seed=seed)
    training, validation = data.training.indices, data.validation.indices
    assert not set(groups[training]) & set(groups[validation])
    assert sorted([*training, *validation]) == list(range(36)) and 6 <= len(validation) <= 16


def test_cross_entropy_weighs_classes_as_the_hinge_does():
    scores, y = torch.randn(6, 3), torch.tensor([0, 0, 0, 0, 1, 2])
    each = -scores.log_softmax(1)[range(6), y]
    loss = LossSettings("cross_entropy").module(3, np.array([4, 1, 1]))(scores, y)
    torch.testing.assert_close(loss, (each[:4].mean() + each[4] + each[5]) / 3)


class Forgetful(nn.Conv2d):
    def __init__(self, slope: float = 0.0):
        super().__init__(3, 4, 3)
        self.activation = nn.LeakyReLU(slope)

    def forward(self, x):
        return self.activation(super().forward(x))


def test_mistakes_are_explained(parts, images, read):
    tremora.register("backbone", "forgetful", Forgetful)
    other = SpectrogramDataset(read[0], labels=read[1]["label"])
    for call, message in [
        (lambda: EventNetwork(SpectrogramDataset(read[0])), "labels"),
        (lambda: EventNetwork(images, "mine", nn.Linear(7, 3)), r"shaped \(8, 8, 4\)"),
        (lambda: EventNetwork(images, "mine", Perceptron((8, 8, 4), 5)), "3 scores"),
        (lambda: EventNetwork(images, nn.Conv2d(2, 4, 3)), "cannot take 24 × 24"),
        (lambda: EventNetwork(images, "mine")(torch.zeros(2, 3, 24, 24)), "one event's traces"),
        (lambda: Model.from_network(nn.Linear(2, 2), images), "Expected an EventNetwork"),
        (lambda: Model.from_network(EventNetwork(images, nn.Conv2d(3, 4, 3)), images), "not registered"),
        (lambda: Model.from_network(EventNetwork(images, Forgetful(0.9)), images), "other scores"),
        (lambda: Model.from_network(EventNetwork(images, "mine"), other), "other preprocess.*like=network"),
        (lambda: SpectrogramDataset(read[0][:1], labels=["tremor"], like=images), "none of the classes"),
    ]:
        with pytest.raises(TremoraError, match=message):
            call()


def test_the_manuals_script_is_short():
    page = (Path(__file__).parents[2] / "docs/networks.md").read_text()
    script = page.split("```python\n")[1].partition("```")[0]
    assert len(script.splitlines()) <= 30 and "EarlyStopping(" in script and "tremora.scan(" in script


@pytest.mark.parametrize("learned", [True, False])
def test_our_backbone_on_other_images_gets_a_notice(catalog, caplog, learned):
    ours = Spectrogram(height=32, width=128, channels=["peak", "noise", "sharp"], max_snr_db=25)
    events, table = tremora.read_events(catalog)
    EventNetwork(SpectrogramDataset(events, ours if learned else None, labels=table["label"]), "tremornet")
    assert ("pretrained on other images" in caplog.text) != learned
