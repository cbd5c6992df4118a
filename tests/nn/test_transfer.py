"""Starting from another model, or from nothing."""

import shutil

import numpy as np
import pytest
import torch

import tremora
from tremora import Model, TremoraError
from tremora.api.invocation import Invocation
from tremora.data import EventDataModule, SpectrogramDataset
from tremora.learn.fusion import Fusion
from tremora.nn import BackboneSettings, EventNetwork
from tremora.nn.backbones import make_backbone

QUICK = ["head=linear", "calibration.folds=0", "detector.enabled=false"]


@pytest.fixture(scope="module")
def scratch(catalog, tmp_path_factory):
    folder = tmp_path_factory.mktemp("transfer") / "scratch"
    words = [*QUICK, "backbone.weights=random", "backbone.layer=layer2", "trainer.max_epochs=1"]
    tremora.train(catalog, "finetune", overrides=[*words, "spectrogram.width=32"], output=folder)
    return folder


def test_random_weights_train_every_layer(scratch):
    trained = tremora.load(scratch).network().backbone
    start = make_backbone(trained.settings, trained.image_size).state_dict()
    used = {k: v for k, v in trained.state_dict().items() if k.split(".")[1] in ("stem", "layer1", "layer2")}
    assert len(used) == 18 and not [name for name, value in used.items() if torch.equal(value, start[name])]


def test_layers_that_the_user_fixes_stay_fixed_with_random_weights():
    config = Invocation("finetune", overrides=["backbone.weights=random", "backbone.freeze=stem"]).config
    backbone = make_backbone(BackboneSettings(**config["backbone"]), (32, 32))
    fixed = {name.partition(".")[0] for name, p in backbone.body.named_parameters() if not p.requires_grad}
    assert fixed == {"stem"} and config["backbone"]["freeze_norm"]


@pytest.mark.slow
def test_a_models_backbone_goes_under_a_new_head(scratch, catalog, tmp_path):
    source = shutil.copytree(scratch, tmp_path / "source")
    words = [f"backbone.weights={source}", "catalog.drop=[LP]", "trainer.max_epochs=0", "calibration.folds=0"]
    words.append(f"preprocess.window_s={tremora.load(scratch).network().preprocess.window_s}")
    tremora.train(catalog, "finetune", overrides=[*words, "head=cp"], output=tmp_path / "new")
    shutil.rmtree(source)
    new = tremora.load(tmp_path / "new")
    assert new.classes == ["VT", "rockfall"] and new.network().head.layer.kind == "cp"
    np.testing.assert_allclose(new.embed(catalog), tremora.load(scratch).embed(catalog), atol=1e-5)
    learning = {
        name.split(".")[1] for name, p in new.network().backbone.named_parameters() if p.requires_grad
    }
    assert learning == {"layer2"}


def test_a_model_at_an_address_lends_its_backbone(scratch, monkeypatch):
    monkeypatch.setattr("tremora.model.remote.model_folder", {"hf://owner/name": scratch}.__getitem__)
    backbone = Invocation("finetune", overrides=["backbone.weights=hf://owner/name"]).config["backbone"]
    assert (backbone["weights"], backbone["layer"]) == (str(scratch), "layer2")


def test_a_model_with_no_backbone_cannot_lend_one(catalog, tmp_path):
    tremora.train(catalog, "psd_tree", overrides=["classifier=lda", *QUICK[1:]], output=tmp_path / "plain")
    with pytest.raises(TremoraError, match="has no backbone"):
        Invocation("finetune", overrides=[f"backbone.weights={tmp_path / 'plain'}"])


@pytest.mark.slow
@pytest.mark.parametrize("alike", [True, False])
def test_a_networks_backbone_can_be_passed_on_and_saved(scratch, catalog, alike, tmp_path):
    earlier, (events, table) = tremora.load(scratch).network(), tremora.read_events(catalog)
    data = EventDataModule(SpectrogramDataset(events, labels=table["label"], like=earlier if alike else None))
    Model.from_network(EventNetwork(data, earlier.backbone, "cp"), data).save(tmp_path / "new")
    kept = tremora.load(tmp_path / "new").network().backbone.state_dict()
    torch.testing.assert_close(kept, earlier.backbone.state_dict())


@pytest.mark.slow
def test_an_adaptation_is_cross_validated_and_its_card_gives_contributions(scratch, catalog, tmp_path):
    words = ["trainer.max_epochs=0", "calibration.folds=2"]
    folds = ["split.folds=2", "report.page=false"]
    outcome = tremora.evaluate(catalog, from_model=scratch, overrides=[*words, *folds])
    assert set(outcome.metrics["members"]) == {"main", "earlier main"} and outcome.metrics["n_events"] == 36
    model = tremora.train(catalog, from_model=scratch, overrides=words, output=tmp_path / "adapted")
    measured = model.card.training["members"]["earlier main"]
    row = f"| {measured['contribution']:.0%} | {measured['accuracy']:.0%} |"
    assert row in (tmp_path / "adapted/README.md").read_text()


@pytest.mark.parametrize("rule", ["mean", "learned"])
def test_a_member_that_knows_nothing_contributes_nothing(rule):
    rng, y = np.random.default_rng(0), np.arange(90) % 3
    scores = rng.normal(size=(2, 90, 3))
    scores[0, np.arange(90), y] += 2
    fusion = Fusion([1, 1], rule).fit(scores, y)
    assert fusion.weights_[1] > 0.3 and fusion.contributions(scores)[1] < 0.05
