import json
import shutil

import numpy as np
import obspy
import pandas as pd
import pytest
from sklearn import metrics

import tremora
from tremora.api import evaluation_run as study
from tremora.cli import main
from tremora.io import blobs

QUICK = ["recipe=psd_tree", "features.window=64", "classifier=lda", "calibration.folds=0", "split.folds=3"]
BARE = [*QUICK, "report.page=false"]


@pytest.fixture
def rows(catalog):
    """The simulated catalogue, to be altered and given to `saved`."""
    table = pd.read_csv(catalog, dtype=str)[["path", "label"]]
    return table.assign(path=[str(catalog.parent / path) for path in table["path"]])


@pytest.fixture
def saved(tmp_path):
    def save(table):
        table.to_csv(tmp_path / "events.csv", index=False)
        return tmp_path / "events.csv"

    return save


@pytest.fixture
def fits(monkeypatch):
    """Lists the ids that each model is trained on. Set `.limit` to be interrupted after that many."""

    class Fits(list):
        limit = None

    def fit(call, recipe, events, *others):
        if len(seen) == seen.limit:
            raise KeyboardInterrupt
        seen.append({record.event.id for record in events.records})
        return real(call, recipe, events, *others)

    seen, real = Fits(), study.fit
    monkeypatch.setattr(study, "fit", fit)
    return seen


@pytest.mark.slow
def test_the_files_agree_with_each_other_and_no_model_saw_its_folds_groups(
    rows, saved, tmp_path, fits, capsys
):
    rows["group"] = np.arange(36) // 3
    assert main(["evaluate", str(saved(rows)), "-o", str(tmp_path / "out"), *BARE]) == 0
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        "metrics.json",
        "predictions.csv",
        "config.yaml",
    }
    figures = json.loads((tmp_path / "out/metrics.json").read_text())
    table = pd.read_csv(tmp_path / "out/predictions.csv")
    scores = table[[f"p_{name}" for name in figures["classes"]]].to_numpy()
    best = np.array(figures["classes"])[scores.argmax(1)]
    assert list(table["path"]) == list(rows["path"]) and figures["n_events"] == 36
    np.testing.assert_allclose(scores.sum(1), 1)
    assert figures["accuracy"] == pytest.approx(metrics.accuracy_score(rows["label"], best))
    assert figures["accuracy"] > 0.7
    assert figures["macro_f1"] == pytest.approx(metrics.f1_score(rows["label"], best, average="macro"))
    assert figures["confusion"] == metrics.confusion_matrix(rows["label"], best).tolist()
    assert f"{100 * figures['accuracy']:.1f}" in capsys.readouterr().out
    assert len(fits) == 3
    for fold, ids in enumerate(fits):
        taught = table["id"].astype(str).isin(ids)
        assert set(rows["group"][taught]) == set(rows["group"]) - set(rows["group"][table["fold"] == fold])


@pytest.mark.slow
def test_the_kept_config_repeats_the_run(catalog, tmp_path):
    first = tremora.evaluate(catalog, output=tmp_path, overrides=BARE, seed=3)
    again = tremora.evaluate(catalog, config=tmp_path / "config.yaml")
    pd.testing.assert_frame_equal(first.predictions, again.predictions)


@pytest.mark.slow
def test_shuffled_labels_score_at_chance(rows, saved):
    scores = []
    for seed in range(6):
        shuffled = rows.assign(label=np.random.default_rng(seed).permutation(rows["label"]))
        scores.append(tremora.evaluate(saved(shuffled), overrides=BARE).metrics["accuracy"])
    assert np.mean(scores) == pytest.approx(1 / 3, abs=0.09)


@pytest.mark.slow
def test_planted_duplicates_are_reported(rows, saved, tmp_path):
    shutil.copy(rows["path"][0], tmp_path / "copy.mseed")
    stream, rng = obspy.read(rows["path"][1]), np.random.default_rng(0)
    stream = obspy.Stream([trace for trace in stream if trace.stats.station != stream[0].stats.station])
    for trace in stream:  # cut later, louder, noisier, a year on, and without one station
        x = trace.data[90:].astype(float)
        trace.data = (3 * x + rng.normal(0, 0.3 * x.std(), len(x))).astype(np.float32)
        trace.stats.starttime += 365 * 86400
    stream.write(tmp_path / "altered.mseed", encoding="FLOAT32")
    planted = rows[:2].assign(path=["copy.mseed", "altered.mseed"])
    table = pd.concat([rows, planted]).assign(split=["train"] * 30 + ["test"] * 6 + ["train", "test"])
    found = tremora.evaluate(saved(table), overrides=[*QUICK, "split=given"]).metrics
    pairs = [(pair["ids"], pair["across_folds"]) for pair in found["leaks"]["duplicates"]]
    assert pairs == [(["1", "37"], False), (["2", "38"], True)]
    assert any(w["kind"] == "duplicates" and "2 and 38" in w["message"] for w in found["warnings"])


@pytest.mark.slow
def test_wrong_labels_head_the_doubtful_ones(rows, saved):
    flipped = rows.index[rows["label"] == "VT"][[1, 6]]
    rows.loc[flipped, "label"] = "LP"
    found = tremora.evaluate(saved(rows), overrides=[*BARE, "split.folds=9", "report.doubtful=4"]).metrics
    assert {str(i + 1) for i in flipped} <= {event["id"] for event in found["doubtful"]}


@pytest.mark.slow
@pytest.mark.parametrize("self_training", [0, 1])
def test_every_event_keeps_its_row_and_columns_follow_names(rows, saved, self_training):
    rows.loc[2, "path"], rows.loc[4, "label"], rows.loc[6, "label"] = "gone.mseed", "", "A single one"
    overrides = [*BARE, f"self_training.rounds={self_training}", "decision.thresholds={LP:0.1}"]
    found = tremora.evaluate(saved(rows), overrides=overrides)
    table = found.predictions
    assert list(table["id"]) == [str(i + 1) for i in range(36)] and list(table["label"]) == list(
        rows["label"]
    )
    assert list(table.index[table["fold"].isna()]) == list(table.index[table["p_LP"].isna()]) == [2, 4]
    assert "gone.mseed" in table["note"][2] and table["note"][4].startswith("no label")
    assert (found.metrics["n_events"], found.metrics["n_catalog_events"]) == (34, 36)
    lacking = table[table["fold"] == table["fold"][6]]
    assert (lacking["p_A single one"] == 0).all() and (lacking["predicted"] == lacking["label"]).mean() > 0.5
    assert {"unreadable", "unseen_classes"} <= {warning["kind"] for warning in found.metrics["warnings"]}


@pytest.mark.slow
def test_an_interrupted_sweep_keeps_its_finished_folds(catalog, tmp_path, fits, monkeypatch):
    monkeypatch.setattr("tremora.pages.evaluation.write_report", lambda *_: None)
    overrides = [*QUICK, "seed=0,1"]
    fits.limit = 4
    with pytest.raises(KeyboardInterrupt):
        tremora.evaluate(catalog, output=tmp_path, overrides=overrides)
    entries = [
        (f.parent, key) for f in sorted(tmp_path.rglob(blobs.NAME)) for *_, key in blobs.uses(f.parent)
    ]
    assert len(entries) == 4
    folder, key = entries[1]  # a damaged fold is done again
    blobs.write_many(folder, {key: blobs.read_many(folder, [key])[0][:-5]})
    fits.limit = None
    resumed = tremora.evaluate(catalog, output=tmp_path, overrides=overrides)
    assert len(fits) == 4 + 3 and not list(tmp_path.rglob("*.partial"))
    for name, whole in tremora.evaluate(catalog, overrides=overrides).items():
        pd.testing.assert_frame_equal(resumed[name].predictions, whole.predictions)
        assert resumed[name].metrics["reliance"] == whole.metrics["reliance"]


@pytest.mark.slow
def test_folds_of_other_labels_are_not_taken_up(rows, saved, tmp_path, fits):
    fits.limit = 2
    with pytest.raises(KeyboardInterrupt):
        tremora.evaluate(saved(rows), output=tmp_path / "out", overrides=BARE)
    fits.limit = None
    tremora.evaluate(
        saved(rows.assign(label=np.roll(rows["label"], 1))), output=tmp_path / "out", overrides=BARE
    )
    assert len(fits) == 2 + 3


def test_only_the_first_process_of_a_distributed_run_writes(catalog, tmp_path, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert tremora.evaluate(catalog, output=tmp_path, overrides=QUICK).metrics["n_events"] == 36
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_repeats_are_the_runs_of_successive_seeds(catalog, tmp_path):
    both = tremora.evaluate(catalog, output=tmp_path, overrides=[*BARE, "split.repeats=2"])
    single = list(tremora.evaluate(catalog, overrides=[*BARE, "seed=0,1"]).values())
    for key in ("accuracy", "balanced_accuracy", "calibration_error"):
        assert both.metrics[key] == pytest.approx(np.mean([run.metrics[key] for run in single]))
    pd.testing.assert_frame_equal(both.predictions, single[0].predictions)
    second = pd.read_csv(tmp_path / "repeats.csv").query("repeat == 1")
    np.testing.assert_allclose(second["p_LP"], single[1].predictions["p_LP"])


@pytest.mark.slow
def test_every_split_runs_and_is_compared(catalog, tmp_path, fits):
    kinds = ["kfold", "random", "stations", "forward", "forward_retrained"]
    sweep = [f"split={','.join(kinds)}", "split.repeats=1", "report.half_stations=true"]
    found = tremora.evaluate(catalog, output=tmp_path, overrides=[*BARE, *sweep])
    assert len(fits) == 3 + 1 + 3 + 1 + 3
    compared = json.loads((tmp_path / "comparison.json").read_text())
    assert len(compared["differences"]) == 10
    for kind in kinds:
        figures = json.loads((tmp_path / f"split={kind}" / "metrics.json").read_text())
        assert figures == found[f"split={kind}"].metrics
        assert figures["n_events"] == found[f"split={kind}"].predictions["fold"].count()
        assert min(figures["accuracy"], figures["half_stations"]["accuracy"]) > 0.45


@pytest.mark.slow
def test_a_trained_model_scores_as_it_predicts(catalog, model, rows, saved, tmp_path):
    own = tremora.evaluate(catalog, model=model, output=tmp_path / "own", overrides=["report.page=false"])
    pd.testing.assert_frame_equal(own.predictions.drop(columns="fold"), tremora.predict(model, catalog))
    assert "training_events" in [warning["kind"] for warning in own.metrics["warnings"]]
    rows["label"] = rows["label"].replace("VT", "tectonic")
    other = tremora.evaluate(saved(rows), model=model, overrides=["report.page=false"]).metrics
    assert other["per_class"]["tectonic"]["recall"] == 0 and other["per_class"]["VT"]["n_events"] == 0
    assert "unseen_classes" in [warning["kind"] for warning in other["warnings"]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["split.fold=3"], 'Did you mean "split.folds"'),
        (["split.folds=3,1"], "at least 2"),
        (["recipe=psd_tree,nothing"], 'no recipe "nothing"'),
        (["decision.thresholds={Lp:0.5}"], 'no class "Lp"'),
        (["split=given"], "`split` column"),
    ],
)
def test_a_mistake_is_refused_before_any_training(catalog, tmp_path, fits, capsys, words, message):
    assert main(["evaluate", str(catalog), "-o", str(tmp_path / "out"), *BARE, *words]) == 2
    assert message in capsys.readouterr().err and not fits and not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["model.json", "coverage.csv", "predictions.csv"])
def test_a_model_a_scan_or_the_catalogue_is_not_overwritten(rows, tmp_path, name):
    rows.to_csv(tmp_path / name, index=False)
    with pytest.raises(tremora.TremoraError, match="would overwrite"):
        tremora.evaluate(tmp_path / name, output=tmp_path, overrides=BARE)


@pytest.mark.slow
def test_a_single_event_gets_a_report_with_no_interval(model, rows, saved, tmp_path):
    found = tremora.evaluate(saved(rows[:1]), model=model, output=tmp_path / "out").metrics
    assert found["n_events"] == 1 and found["intervals"]["accuracy"] is None
    assert "no interval" in (tmp_path / "out/report.html").read_text()
