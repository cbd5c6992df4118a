"""What a release's training and pretraining wrote must go on working. Never regenerate it to pass this."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tremora
from tremora.config import registry
from tremora.model.storage import model_digest

FIXTURES = Path(__file__).parent / "fixtures"
RUNS = FIXTURES / "runs"
MODELS = [file.parent for file in sorted(RUNS.glob("*/*/model.json"))]


def check_scores(model, folder):
    events = RUNS / "sound/new.csv" if folder.name.endswith("sound") else FIXTURES / "models/catalog.csv"
    table, expected = tremora.predict(model, events), pd.read_csv(folder / "expected.csv")
    assert table["predicted"].fillna("").tolist() == expected["predicted"].fillna("").tolist()
    np.testing.assert_allclose(table.filter(regex="^p_"), expected.filter(regex="^p_"), atol=2e-3)


@pytest.fixture
def own_parts(monkeypatch):
    monkeypatch.setattr(registry, "_PARTS", {kind: dict(parts) for kind, parts in registry._PARTS.items()})
    runpy.run_path(str(FIXTURES / "own_parts.py"))


@pytest.mark.slow
@pytest.mark.parametrize("folder", MODELS, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_stored_model_keeps_its_scores_and_the_digest_by_which_scans_know_it(folder, own_parts):
    model = tremora.load(folder)
    check_scores(model, folder)
    assert model_digest(model) == (folder / "digest.txt").read_text().strip()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["default", "default-sound", "finetune", "finetune-pretrained"])
def test_a_runs_config_trains_the_same_model_again(kind, monkeypatch):
    """That of `finetune-pretrained` names the folder `backbone`, which `tremora pretrain` wrote."""
    monkeypatch.chdir(RUNS / "54808a6")
    catalog = RUNS / ("sound" if kind.endswith("sound") else "seismic") / "catalog.csv"
    model = tremora.train(catalog, config=Path(kind, "config.yaml"))
    check_scores(model, Path(kind))
    assert model.card.config["recordings"]["mend_faults"] is False  # it did not exist yet


def test_a_stored_backbone_folder_gives_the_same_features():
    folder = RUNS / "54808a6/backbone"
    words = [f"backbone.weights={folder}", "pooling.frequency=1", "pooling.time=2"]
    table = tremora.embed(FIXTURES / "models/catalog.csv", overrides=words)
    expected = pd.read_csv(folder.with_suffix(".csv"))
    np.testing.assert_allclose(table[expected.columns], expected, atol=1e-4, rtol=1e-3)
