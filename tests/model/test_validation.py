"""Rows marked train, dev and test, and what a model says of its held-out figures."""

import numpy as np
import pandas as pd
import pytest

import tremora
from tremora.nn import EventClassifier

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def marked(catalog, tmp_path_factory):
    """Nine days of four events: five train, two validate, and two are kept for testing."""
    table = pd.read_csv(catalog)
    table["path"] = [catalog.parent / path for path in table["path"]]
    table["split"] = np.repeat(["train", "dev", "test"], [20, 8, 8])
    table["label"] = table["label"].replace("LP", "<b>|LP")
    path = tmp_path_factory.mktemp("marked") / "catalog.csv"
    table.to_csv(path, index=False)
    return path


def rewritten(marked, tmp_path, change):
    change(pd.read_csv(marked)).to_csv(tmp_path / "changed.csv", index=False)
    return tmp_path / "changed.csv"


def test_dev_rows_validate_the_saved_network_and_never_train(marked, small_network, tmp_path, monkeypatch):
    steps, step = [], EventClassifier.training_step
    monkeypatch.setattr(
        EventClassifier,
        "training_step",
        lambda self, batch: steps.append(len(batch.target)) or step(self, batch),
    )
    tremora.train(marked, "finetune", overrides=small_network, output=tmp_path / "m")
    assert sum(steps) == 2 * 20
    model = tremora.load(tmp_path / "m")
    dev = model.deciding(novelty=None).predict(marked)[20:28]
    np.testing.assert_allclose(model.reweighted(model.held_out), dev.filter(regex="^p_"), atol=1e-5)
    assert model.card.training["held_out_accuracy"] == (dev["predicted"] == dev["label"]).mean()
    assert model.held_out_caveat is None
    epochs = model.card.training["networks"]["main"]["epochs"]
    assert [set(epoch) for epoch in epochs] == [{"loss", "val_loss", "val_balanced_accuracy"}] * 2
    assert (tmp_path / "m/curves.png").read_bytes().startswith(b"\x89PNG")
    card = (tmp_path / "m/README.md").read_text()
    assert "28 labelled events" in card and "the saved network's scores" in card and "## Limits" in card
    assert r"| \<b\>\|LP | " in card


def test_test_rows_play_no_part_in_training(marked, tmp_path, caplog):
    def trained(catalog):
        return tremora.train(catalog, "psd_tree").predict(marked).filter(regex="^p_")

    without = trained(rewritten(marked, tmp_path, lambda table: table[:28]))
    assert "marked test" not in caplog.text
    pd.testing.assert_frame_equal(trained(marked), without)
    assert "marked test" in caplog.text


def test_cross_validation_scores_test_rows_and_does_not_train_on_them(marked, tmp_path):
    relabelled = rewritten(
        marked, tmp_path, lambda t: t.assign(label=t["label"].mask(t["split"] == "test", "x"))
    )
    words = ["split.folds=2", "calibration.folds=0", "report.page=false", "classifier=lda"]
    predictions = tremora.evaluate(relabelled, "psd_tree", overrides=words).predictions
    assert (predictions["label"] == "x").sum() == 8 and not predictions["p_x"].any()


def test_dev_rows_that_share_a_group_with_training_get_a_notice(marked, small_network, tmp_path, caplog):
    columns = {"split": ["train", "train", "dev"] * 12, "group": [f"swarm {i // 4}" for i in range(36)]}
    mixed = rewritten(marked, tmp_path, lambda table: table.assign(**columns))
    tremora.train(mixed, "finetune", overrides=[*small_network, "trainer.max_epochs=0"])
    assert "9 of the 9 groups in validation are in training too" in caplog.text


def test_figures_of_the_frozen_start_say_so(catalog, small_network, tmp_path, caplog):
    words = [*small_network, "max_per_class=5", "calibration.folds=2", "classifier.calibrate_on=probe"]
    model = tremora.train(catalog, "finetune", overrides=words, output=tmp_path / "m")
    assert "do not describe the saved network" in (tmp_path / "m/README.md").read_text()
    assert len(model.held_out_y) == 15
    caplog.clear()
    model.deciding(target_precision=0.9)
    assert "do not describe the saved network" in caplog.text
