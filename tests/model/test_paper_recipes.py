"""What the papers' recipes share: priors, the cap on a class's events, and the notice of a collapse."""

import numpy as np
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.api.invocation import Invocation
from tremora.config.groups import CONF
from tremora.data.splits import capped
from tremora.tasks.events.table import TableClassifier

RECENT = ["max_per_class=4", "keep_per_class=recent"]


def rewritten(catalog, table, folder):
    table.assign(path=[catalog.parent / path for path in table["path"]]).to_csv(folder / "c.csv", index=False)
    return folder / "c.csv"


@pytest.mark.parametrize("name", sorted({file.stem for file in CONF.glob("recipe/*.yaml")} - {"frames"}))
def test_every_recipe_takes_the_classes_to_be_equally_common(name):
    assert Invocation(name).recipe.decision.priors == "uniform"


def test_the_cap_keeps_the_latest_of_each_class():
    y, times = np.array([0, 1, 0, 0, 1, 0]), np.array([5.0, 1, 9, 2, 0, 7])
    assert sorted(capped(np.arange(6), y, 2, 0, times)) == [1, 2, 4, 5]
    assert sorted(capped(np.array([0, 1, 3, 4, 5]), y, 1, 0, times)) == [1, 5]


@pytest.mark.slow
def test_recent_events_train_whatever_the_catalogues_order(catalog, tmp_path, monkeypatch):
    shuffled = rewritten(catalog, pd.read_csv(catalog).sample(frac=1, random_state=0), tmp_path)
    events, table = tremora.read_events(shuffled)
    table["time"] = [record.start for record in events.records]
    trained, fit = [], TableClassifier.fit

    def watched(self, rows, y, groups, among, quiet=False):
        trained.append(sorted(among))
        return fit(self, rows, y, groups, among, quiet)

    monkeypatch.setattr(TableClassifier, "fit", watched)
    tremora.train(shuffled, "psd_tree", overrides=[*RECENT, "calibration.folds=0"])
    assert trained == [sorted(table.sort_values("time").groupby("label").tail(4).index)]


def test_recent_events_need_a_clock(tmp_path):
    for k in range(4):
        soundfile.write(tmp_path / f"{k}.wav", np.random.default_rng(k).normal(0, 0.1, 2000), 2000)
    (tmp_path / "c.csv").write_text("path,label\n0.wav,a\n1.wav,a\n2.wav,b\n3.wav,b\n")
    with pytest.raises(tremora.TremoraError, match="row 2: keep_per_class=recent needs each event's time"):
        tremora.train(tmp_path / "c.csv", "psd_tree", overrides=RECENT)


@pytest.mark.slow
def test_uniform_priors_do_not_balance_an_uncalibrated_classifier_twice(catalog, tmp_path):
    table = pd.read_csv(catalog)
    uneven = rewritten(
        catalog, table[(table["label"] != "VT") | (table.groupby("label").cumcount() < 3)], tmp_path
    )
    words = ["features=psd", "reduce=none", "classifier=map_svm", "calibration.folds=0"]
    uniform, own = (
        tremora.train(uneven, "wavelet_svm", overrides=[*words, f"decision.priors={priors}"]).predict(catalog)
        for priors in ("uniform", "training")
    )
    np.testing.assert_allclose(uniform.filter(regex="^p_"), own.filter(regex="^p_"), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "rank", "collapsed"), [("pool", 3, True), ("fixed", 1, False)])
def test_a_tensor_machine_that_is_a_linear_svm_says_so(layout, rank, collapsed, catalog, caplog):
    words = [f"features.layout={layout}", f"classifier.rank={rank}", "classifier.C=0.02", "reduce=none"]
    tremora.train(catalog, "stum", overrides=[*words, "calibration.folds=2"])
    assert caplog.text.count("ordinary linear SVM") == collapsed
