"""Models that earlier releases wrote must load and score alike. Never regenerate them to pass this."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import tremora
from tremora.config.groups import CONF
from tremora.model.storage import _checksum, model_digest

FOLDER = Path(__file__).parent / "fixtures" / "models"
MODELS = sorted(FOLDER.glob("format-*/*"))


@pytest.mark.parametrize("folder", MODELS, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_stored_model_loads_and_scores_alike(folder):
    table, expected = (
        tremora.load(folder).predict(FOLDER / "catalog.csv"),
        pd.read_csv(folder / "expected.csv"),
    )
    assert table["predicted"].tolist() == expected["predicted"].tolist()
    np.testing.assert_allclose(table.filter(regex="^p_"), expected.filter(regex="^p_"), atol=2e-3)


@pytest.mark.parametrize(
    "name, member, part, past",
    [
        ("stum", "main", "classifier", {"n_init": 5000}),
        ("stum", "main", "reduce", {"n_sweeps": 5000}),
        ("default", "pooled", "features", {"step_s": 0.005}),
    ],
)
def test_a_model_that_was_trained_past_todays_limits_still_predicts(name, member, part, past, tmp_path):
    folder = shutil.copytree(FOLDER / "format-1" / name, tmp_path / name)
    card = json.loads((folder / "model.json").read_text())
    card["recipe"]["members"][member][part] |= past
    (folder / "model.json").write_text(json.dumps(card | {"checksum": _checksum(card)}))
    tremora.load(folder).save(tmp_path / "again")
    assert tremora.load(tmp_path / "again").predict(FOLDER / "catalog.csv")["confidence"].notna().all()


def test_every_recipe_has_a_stored_model():
    stored = {folder.name.partition("-")[0] for folder in MODELS}
    assert {file.stem for file in (CONF / "recipe").glob("*.yaml")} <= stored


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("adapted", "368aeb10c52cd00b"),
        ("default", "59437200f36faa52"),
        ("diffusion_knn", "2cec7d32e4d22d1f"),
        ("finetune-tucker", "135df17789876d07"),
        ("stum", "b524938191d1e668"),
    ],
)
def test_a_stored_model_keeps_the_digest_by_which_its_scans_know_it(name, released):
    """The digests are those that the release which wrote these models gives."""
    assert model_digest(tremora.load(FOLDER / "format-1" / name)).startswith(released)


NO_NETWORK = {"diffusion_knn-pick", "diffusion_knn", "mfcc-mlp", "psd_tree", "shape_forest"}


@pytest.mark.slow
@pytest.mark.parametrize("folder", MODELS, ids=lambda folder: f"{folder.parent.name}/{folder.name}")
def test_a_stored_members_network_gives_its_scores(folder):
    model, (events, _) = tremora.load(folder), tremora.read_events(FOLDER / "catalog.csv")
    if folder.name in NO_NETWORK:
        with pytest.raises(tremora.TremoraError, match="no layer of a network"):
            model.network()
        return
    for name, member in model.members.items():
        with torch.no_grad():
            scores = model.network(name)(events)
        if folder.name == "frames":
            scores, expected = member.calibrated(scores.numpy()), model.score(events).probabilities
        else:
            expected = member.scores(member.rows(events, torch.device("cpu")))
        np.testing.assert_allclose(scores, expected, atol=1e-5, rtol=3e-7)  # some scores exceed 100
