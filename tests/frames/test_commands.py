import json

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch

import tremora
from tremora.api.exporting import export
from tremora.cli import main
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog
from tremora.nn import EventNetwork

pytestmark = pytest.mark.slow

CONTENTS = {"both": "chirp;drum", "chirp": "chirp", "drum": "drum", "none": "noise"}


@pytest.fixture(scope="module")
def clips(calls, tmp_path_factory):
    """A catalogue of two-second clips that only says what each contains."""
    folder, rng, rows = tmp_path_factory.mktemp("clips"), np.random.default_rng(0), []
    for i, label in enumerate([*CONTENTS.values()] * 8):
        listed = [
            (at := rng.uniform(0.1, 1.2), at + 0.7, name) for name in label.split(";") if name != "noise"
        ]
        soundfile.write(folder / f"{i}.wav", calls(listed, 2, seed=i), 2000)
        rows.append((f"{i}.wav", label.replace(";", "|"), "test" if i >= 24 else "train"))
    pd.DataFrame(rows, columns=["path", "label", "split"]).to_csv(folder / "clips.csv", index=False)
    return folder / "clips.csv"


LISTS = 'catalog.label_separator="|"'


def test_predict_names_every_class_with_independent_probabilities(frames, clips):
    table = tremora.predict(frames, clips, overrides=[LISTS])
    assert table["predicted"].tolist() == table["label"].replace("noise", "unknown").tolist()
    assert table.filter(regex="^p_").sum(axis=1)[:4].round().tolist() == [2, 1, 1, 0]


def test_boxes_are_classed_without_their_surroundings(frames, lone):
    table = tremora.load(frames).predict(lone)
    assert (table["predicted"] == table["label"]).mean() > 0.9


def test_clips_that_only_say_what_they_contain_teach(clips, small, tmp_path):
    settings = [*small, LISTS, "split=given", "trainer.max_epochs=8", "backbone.learning_rate=0.01"]
    outcome = tremora.evaluate(clips, "frames", overrides=settings, output=tmp_path)
    assert outcome.metrics["n_events"] == 8 and outcome.metrics["accuracy"] >= 7 / 8
    assert outcome.metrics["classes"] == ["chirp", "drum"] and "found" not in outcome.metrics
    assert outcome.predictions["predicted"].tolist()[:24] == [""] * 24


def test_evaluate_searches_for_boxes_and_counts_an_overlapping_class(frames, annotate, tmp_path, capsys):
    listed = [(2, 2.5, "drum"), (2.1, 2.6, "chirp"), (5, 5.5, "drum"), (8, 8.5, "drum")]
    catalog = annotate(tmp_path, listed, 10)
    pd.read_csv(catalog).assign(label=["drum", "chirp", "drum", "whale"]).to_csv(catalog, index=False)
    assert main(["evaluate", str(catalog), "--model", str(frames), "-o", str(tmp_path / "out")]) == 0
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert (metrics["accuracy"], metrics["found"]["recall"], metrics["found"]["precision"]) == (0.75,) * 3
    assert "whale (fold 0)" in str(metrics["warnings"]) and "search" in capsys.readouterr().out
    assert "Searching the held-out" in (tmp_path / "out" / "report.html").read_text()


def test_folds_of_one_long_recording_score_each_box_once_beside_another_recipe(lone, small, tmp_path):
    settings = [*small, "trainer.max_epochs=1", "split.folds=2"]
    outcome = tremora.evaluate(lone, ["frames", "psd_tree"], overrides=settings, output=tmp_path)
    own = outcome["frames"]
    assert own.metrics["n_predictions"] == 80 and set(own.predictions["fold"]) == {0, 1}
    assert sum(c["n_events"] for c in own.metrics["found"]["per_class"].values()) == 80
    assert outcome.metrics["differences"][0]["n_events"] == 80


def test_embed_tells_the_classes_apart(frames, lone):
    table = tremora.embed(lone, frames)
    x = table.drop(columns=["id", "label"]).to_numpy()
    distance = np.linalg.norm(x[:, None] - x, axis=-1) + np.diag(np.full(len(x), np.inf))
    assert (table["label"].to_numpy()[distance.argmin(1)] == table["label"]).all()
    assert len(tremora.embed(lone, frames, overrides=["embed.per=station"])) == 80


def test_the_network_is_an_event_network_that_ignores_gain_offset_and_dead_stations(frames, calls):
    network, x = (
        tremora.load(frames).network(),
        torch.tensor(calls([(1, 1.5, "drum")], 4)).float()[None, None],
    )
    assert isinstance(network, EventNetwork)
    with torch.no_grad():
        scores = network.frames(x)
        for changed in (x * 1e-7, x + 3, torch.cat([x, x * torch.nan]), torch.cat([x, 50 * x])):
            torch.testing.assert_close(network.frames(changed), scores, atol=2e-3, rtol=0, equal_nan=True)
    assert scores.shape == (1, 2, -(-8000 // network.step))


def test_a_frame_depends_only_on_its_reach_and_not_on_tiles(frames, calls, monkeypatch):
    network = tremora.load(frames).network()
    x = torch.tensor(calls([(at, at + 0.5, "chirp") for at in range(1, 19, 3)], 20)).float()[None, None]
    other = x.clone()
    other[..., : 100 * network.step] *= 1000
    with torch.no_grad():
        whole, safe = network.slide(x), 100 + network.reach
        torch.testing.assert_close(network.slide(other)[:, safe:], whole[:, safe:])
        monkeypatch.setattr("tremora.nn.frames._TILE", 77)
        torch.testing.assert_close(network.slide(x), whole, atol=1e-4, rtol=0)


def test_onnx_gives_the_frames_probabilities_of_any_length(frames, clips, tmp_path):
    runtime, model = pytest.importorskip("onnxruntime"), tremora.load(frames)
    export(model, tmp_path / "frames.onnx")
    samples = next(model.traces(clips))
    (theirs,) = runtime.InferenceSession(tmp_path / "frames.onnx").run(None, {"samples": samples})
    np.testing.assert_allclose(theirs, model.frames(torch.from_numpy(samples)), atol=1e-3)


def test_a_target_precision_sets_thresholds_from_validation(frames):
    model = tremora.load(frames).deciding(target_precision=1.0, thresholds={"drum": 0.3})
    assert model.thresholds[1] == 0.3
    named = model.held_out[:, 0] >= model.thresholds[0]
    assert named.any() and model.held_out_y[named, 0].all()


@pytest.mark.parametrize("format", ["raven", "audacity"])
def test_predict_and_convert_write_tables_that_read_back(frames, clips, lone, tmp_path, format):
    assert main(["convert", str(lone), "--format", format, "-o", str(tmp_path / "a")]) == 0
    (table,) = (tmp_path / "a").iterdir()
    ours, theirs = (read_catalog([str(path)], CatalogSettings()) for path in (table, lone))
    assert [e.label for e in ours] == [e.label for e in theirs]
    np.testing.assert_allclose(*([(e.start, e.end) for e in own] for own in (ours, theirs)), atol=1e-5)
    tremora.predict(frames, clips.with_name("0.wav"), output=tmp_path / "b", format=format)
    boxes = read_catalog([str(next((tmp_path / "b").iterdir()))], CatalogSettings())
    assert [(e.start, e.end, e.label) for e in boxes] == [(0, 2, "chirp"), (0, 2, "drum")]
    with pytest.raises(tremora.TremoraError, match="exists already"):
        tremora.convert(lone, tmp_path / "a", format=format)


def test_tables_are_refused_for_seismic_events(catalog, tmp_path):
    with pytest.raises(tremora.TremoraError, match="is for sound"):
        tremora.convert(catalog, tmp_path / "out", format="raven")


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("reduce=pca", "only with each other"),
        ("loss.kind=crammer_singer", "each class by itself"),
        ("classifier.width=4", "odd number"),
    ],
)
def test_what_frames_cannot_do_is_refused(lone, word, message):
    with pytest.raises(tremora.TremoraError, match=message):
        tremora.train(lone, "frames", overrides=[word])


def test_a_model_adapts_to_one_new_class(frames, annotate, tmp_path):
    catalog = annotate(tmp_path, [(at, at + 0.5, "whistle") for at in range(1, 30, 2)], 31)
    frozen = ["trainer.max_epochs=1", "backbone.learning_rate=0"]
    model = tremora.train(catalog, from_model=frames, overrides=frozen)
    stems = (m.network().backbone.body.stem[0].weight for m in (model, tremora.load(frames)))
    assert model.classes == ["whistle"] and torch.equal(*stems)
