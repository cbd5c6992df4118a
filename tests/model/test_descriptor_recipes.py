"""The recipes of the three descriptor systems, from a catalogue to a saved model."""

import re

import numpy as np
import pytest

import tremora
from tremora.cli import main
from tremora.data.simulate import simulate_catalog

pytestmark = pytest.mark.slow

QUICK = ["calibration.folds=2"]


@pytest.fixture(scope="module")
def unseen(tmp_path_factory):
    return simulate_catalog(tmp_path_factory.mktemp("unseen"), 4, classes=("LP", "VT", "rockfall"), seed=1)


@pytest.mark.parametrize(
    "line",
    [
        "shape_forest classifier.n_estimators=20",
        "shape_svm",
        "shape_svm reduce=ranking reduce.n_estimators=10 classifier=lda",
        "shape_svm features=mfcc classifier=logistic",
        "shape_svm classifier=stum classifier.rank=2 classifier.C=0.1",
        "emd_svm",
        "emd_svm classifier=mlp +features@join.shape=shape_stations",
        "psd_tree",
        "wavelet_svm",
    ],
)
def test_a_recipe_classifies_unseen_events_the_same_after_saving(line, catalog, unseen, tmp_path):
    recipe, *overrides = line.split()
    model = tremora.train(catalog, recipe, overrides=[*overrides, *QUICK], output=tmp_path / "model")
    before, after = model.predict(unseen), tremora.load(tmp_path / "model").predict(unseen)
    scores = before.filter(regex="^p_")
    np.testing.assert_array_equal(scores, after.filter(regex="^p_"))
    assert (scores.idxmax(axis=1) == "p_" + before.label).mean() >= 0.75


def test_training_a_psd_tree_prints_its_rules_in_hertz(catalog, tmp_path, capsys):
    main(["train", str(catalog), "-o", str(tmp_path / "model"), "recipe=psd_tree", *QUICK])
    printed = capsys.readouterr().out
    assert re.search(r"^if dB at \d+\.\d+ Hz <= -?\d", printed, re.MULTILINE)
    assert all(f": {name} (" in printed for name in ("LP", "VT", "rockfall"))


def test_embed_exports_the_102_named_descriptors(catalog):
    table = tremora.embed(catalog, overrides=["recipe=shape_svm"])
    assert table.shape == (36, 2 + 102)
    centroid = table.groupby("label")["spectrum.centroid"].median()
    assert centroid["LP"] < 4 < centroid["VT"]


def test_shape_forest_reaches_the_thesis_code_on_montserrat(real_data):
    overrides = ["calibration.folds=0", "decision.priors=training", "report.page=false"]
    overrides += ["report.conditions=false"]
    outcome = tremora.evaluate(real_data / "montserrat/catalog.csv", "shape_forest", overrides=overrides)
    assert outcome.metrics["accuracy"] >= 0.76
