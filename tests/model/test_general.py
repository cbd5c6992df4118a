"""The shipped general model, on simulated volcanoes that it has not seen."""

import json
import logging
import math
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.signal
import scipy.special
from scipy.io import wavfile
from sklearn.linear_model import LogisticRegression

import tremora
from tremora.api.reviewing import open_review
from tremora.cli import main
from tremora.data.simulate import simulate_recording
from tremora.errors import TremoraError
from tremora.general.examples import CLASSES, cuts
from tremora.learn.fusion import Fusion
from tremora.model.remote import model_folder
from tremora.simulate.scenes import simulate_scene
from tremora.simulate.trains import Dice
from tremora.simulate.traits import Traits
from tremora.tasks.events import general
from tremora.waveforms import Waveforms

VOLCANO = "tremora:volcano"
FOUR = ["LP", "VT", "hybrid", "rockfall"]


@pytest.fixture(scope="module")
def volcano():
    return tremora.load(VOLCANO)


@pytest.fixture(scope="module")
def high():
    """The cuts of a volcano whose signals lie 2.3 times as high as the textbook's."""
    traits = Traits.drawn(Dice(77), 2.3, oddness=0)
    found = [cut for k in range(16) for cut in cuts(traits, (77, k)) if cut.waveforms.sampling_rate == 50]
    return [cut for cut in found if cut.label in FOUR and cut.waveforms.real.all()]


def written(folder, found, names, each):
    """Write up to `each` cuts of each class in `names` into a folder for each name, and return the others."""
    left, others = dict.fromkeys(names, each), []
    for i, cut in enumerate(found):
        if not left.get(cut.label):
            others.append(cut)
            continue
        left[cut.label] -= 1
        (place := folder / names[cut.label]).mkdir(parents=True, exist_ok=True)
        header = {"station": "ONE", "channel": "EHZ", "sampling_rate": 50, "starttime": 1e9 + i * 86400}
        obspy.Trace(cut.waveforms.samples.flatten().numpy(), header).write(str(place / f"{i}.mseed"))
    return others


def likeliest(model, found):
    return np.array(model.classes)[model.score([cut.waveforms for cut in found]).probabilities.argmax(1)]


def share_right(model, found):
    return np.mean(likeliest(model, found) == [cut.label for cut in found])


def test_it_ships_with_a_card_that_says_what_it_is(volcano):
    folder = model_folder(VOLCANO)
    assert set(volcano.classes) >= {"VT", "LP", "hybrid", "rockfall", "tremor", "regional", "noise"}
    assert all(word in (folder / "README.md").read_text() for word in ("textbook", "simulated", "review"))
    assert sum(f.stat().st_size for f in folder.parent.glob("*/*") if f.parent.name in SHIPPED) < 10e6


SHIPPED = ("volcano", "onsetnet", "tremornet")


def test_a_misspelt_name_gets_the_right_one():
    with pytest.raises(TremoraError, match=r"It ships with tremora:volcano"):
        tremora.load("tremora:vulcano")


@pytest.mark.slow
def test_a_scan_with_no_labels_names_the_classes_and_says_that_they_are_unchecked(tmp_path, caplog):
    planted = [(150, "hybrid"), (300, "LP"), (450, "rockfall")]
    simulate_recording(planted, 600).write(str(tmp_path / "day.mseed"), format="MSEED")
    assert main(["scan", VOLCANO, str(tmp_path / "day.mseed"), "-o", str(tmp_path / "bulletin")]) == 0
    assert pd.read_csv(tmp_path / "bulletin/events.csv")["predicted"].tolist() == [
        name for _, name in planted
    ]
    assert "nobody has checked" in (page := (tmp_path / "bulletin/report.html").read_text())
    assert "differ from those of training" not in page
    page, _ = open_review([str(tmp_path / "bulletin/events.csv")], None, tmp_path / "reviewed.csv")
    assert page.review.learner.scores.argmax(1).tolist() == [
        page.labels.classes.index(name) for _, name in planted
    ]


@pytest.mark.slow
def test_tremor_that_creeps_up_is_not_passed_over_as_noise():
    rng, n = np.random.default_rng(0), 25 * 3 * 3600
    band = scipy.signal.sosfilt(
        scipy.signal.butter(2, (1.5, 4), "bandpass", fs=25, output="sos"), rng.normal(size=n)
    )
    x = rng.normal(size=n) + 6 * np.linspace(-1, 1, n).clip(0) * band
    assert tremora.scan(VOLCANO, x, 25).query("sustained")["predicted"].tolist() == ["tremor"]


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "unit", "gain"), [(20, "counts", 1e4), (200, "m/s", 1e-8)])
def test_the_rate_and_the_unit_change_few_classes(volcano, rate, unit, gain, caplog):
    traits = Traits.drawn(Dice(5), 0.9)
    events = [cut.waveforms for k in range(4) for cut in cuts(traits, (5, k)) if cut.label in FOUR]
    events = [event for event in events if event.sampling_rate == 50 and event.real.all()]
    other = [
        Waveforms.from_array(gain * scipy.signal.resample_poly(e.samples.numpy(), rate, 50, -1), rate, unit)
        for e in events
    ]
    with caplog.at_level(logging.WARNING):
        named = [volcano.predict(own)["predicted"] for own in (events, other)]
    assert len(events) >= 10 and np.mean(named[0] == named[1]) >= (0.7 if rate < 50 else 0.95)
    assert "nobody has checked" in caplog.text and "trained on data in" not in caplog.text


def test_sound_is_refused_with_advice(volcano, tmp_path):
    x = np.random.default_rng(0).normal(size=16_000).astype(np.float32) / 10
    wavfile.write(tmp_path / "call.wav", 8000, x)
    for attempt in (
        lambda: volcano.predict(x, 8000),
        lambda: tremora.predict(volcano, tmp_path / "call.wav"),
        lambda: tremora.scan(volcano, x, 8000),
        lambda: tremora.scan(volcano, tmp_path / "call.wav"),
    ):
        with pytest.raises(TremoraError, match=r"are sound.*tremora detect"):
            attempt()


@pytest.mark.slow
def test_the_right_scale_beats_none_and_a_wrong_one(volcano, high, model, tmp_path):
    right, wrong = (share_right(general.at_scale(volcano, scale), high) for scale in (2.3, 0.6))
    assert right >= share_right(volcano, high) > wrong + 0.15
    written(tmp_path, high, {"LP": "LP"}, 2)
    low, known = (
        tremora.predict(volcano, tmp_path / "LP", overrides=[f"volcano.frequency_scale={s}"])
        for s in (0.6, 2.3)
    )
    assert known["p_LP"].mean() > low["p_LP"].mean()
    with pytest.raises(TremoraError, match=r"knows 0\.6 to 2\.4"):
        tremora.predict(volcano, tmp_path / "LP", overrides=["volcano.frequency_scale=5"])
    with pytest.raises(TremoraError, match="is for tremora:volcano"):
        tremora.predict(model, tmp_path / "LP", overrides=["volcano.frequency_scale=1"])


@pytest.mark.slow
def test_labels_for_some_classes_find_the_scale_and_keep_the_others(volcano, high, tmp_path):
    others = written(tmp_path / "labels", high, {"LP": "Long Period", "hybrid": "MP"}, 3)
    words = ["volcano.classes={MP:hybrid}"]
    tremora.train(tmp_path / "labels", from_model=VOLCANO, output=tmp_path / "own", overrides=words)
    own = tremora.load(tmp_path / "own")
    assert own.classes == ["Long Period", "MP", "VT", "noise", "regional", "rockfall", "tremor"]
    assert own.card.training["frequency_scale"] > 1.5
    assert "VT, noise, regional, rockfall, tremor" in own.card.caution
    named = pd.Series(likeliest(own, others)).replace({"Long Period": "LP", "MP": "hybrid"})
    right = named == [cut.label for cut in others]
    assert right.mean() >= share_right(volcano, others) - 0.1
    assert right[[cut.label == "rockfall" for cut in others]].mean() > 0.5
    again = tremora.train(tmp_path / "labels", from_model=own)
    assert again.classes == ["Long Period", "MP"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "classes"),
    [
        ({"LP": "LP"}, list(CLASSES)),
        ({"LP": "LP", "rockfall": "lahar"}, sorted([*CLASSES, "lahar"])),
        ({"LP": "a", "VT": "b"}, ["a", "b"]),
    ],
)
def test_one_label_is_enough_for_a_known_class_or_a_new_one(high, tmp_path, names, classes):
    written(tmp_path / "labels", high, names, 1)
    own = tremora.train(tmp_path / "labels", from_model=VOLCANO)
    table = tremora.predict(own, tmp_path / "labels")
    assert own.classes == classes
    assert table["predicted"].tolist() == sorted(names.values())
    assert np.allclose(table[[f"p_{name}" for name in classes]].sum(axis=1), 1, atol=1e-3)


@pytest.mark.slow
def test_an_adaptation_is_cross_validated_with_its_kept_classes(high, tmp_path):
    written(tmp_path, high, {"LP": "LP", "rockfall": "rockfall"}, 4)
    words = ["split.folds=2", "report.conditions=false", "copies.per_event=0"]
    assert tremora.evaluate(tmp_path, from_model=VOLCANO, overrides=words).metrics["accuracy"] >= 0.75


def test_a_class_that_the_model_lacks_cannot_be_matched(high, tmp_path):
    written(tmp_path, high, {"LP": "a", "VT": "b"}, 1)
    with pytest.raises(TremoraError, match=r'volcano.classes.a: there is no class "hibrid".*hybrid'):
        tremora.train(tmp_path, from_model=VOLCANO, overrides=["volcano.classes={a:hibrid}"])


def test_corrections_from_nothing_are_a_logistic_regression():
    rng = np.random.default_rng(0)
    y, weight = rng.integers(3, size=60), rng.uniform(0.5, 2, 60)
    z = rng.normal(size=(60, 4)) + 2 * np.eye(4)[y]
    matrix, offset = general._corrected(z, y, weight, np.zeros((3, 4)), np.zeros(3))
    reference = LogisticRegression(C=1 / general._PRIOR, fit_intercept=False, tol=1e-8)
    reference.fit(np.c_[z / general._LOGIT, np.ones(60)], y, weight)
    assert np.allclose(np.c_[matrix * general._LOGIT, offset], reference.coef_, atol=1e-3)


def test_kept_classes_take_their_share_from_the_lenders_and_leave_the_others_odds():
    rng = np.random.default_rng(0)
    y = rng.choice([0, 2], 40)
    scores = rng.normal(size=(2, 40, 3)) + 2 * np.eye(3)[y]
    scores[0, :, 1] = np.nan
    fusion = Fusion([1, 1], "learned", True).fit_keeping(scores, y, [1])
    p = Fusion([1, 1], "learned", True).restore_state(fusion.export_state()).predict_proba(scores)
    without = Fusion([1, 1], "learned", True).fit(scores[..., ::2], y // 2).predict_proba(scores[..., ::2])
    assert np.allclose(p[:, 1], np.exp(scores[1, :, 1]) / np.exp(scores[1]).sum(1))
    assert np.allclose(p[:, ::2], without * (1 - p[:, 1:2]))


def test_a_fusion_is_drawn_towards_given_gains_in_its_logits():
    rng = np.random.default_rng(0)
    y, gains = rng.integers(3, size=30), np.array([0.5, 2.0])
    scores = rng.normal(size=(2, 30, 3)) + np.eye(3)[y]
    fusion = Fusion([1, 1], "learned", True).fit(scores, y)
    logits = 0.7 * np.log(fusion.predict_proba(scores)) + 0.3 * np.tensordot(gains, scores, 1)
    fusion.draw_towards(gains, 0.3)
    assert np.allclose(fusion.predict_proba(scores), scipy.special.softmax(logits, 1))


def test_a_volcanos_scenes_share_its_sites():
    def components(volcano):
        scenes = (simulate_scene(k, 60, 12, volcano=volcano) for k in (1, 2))
        return [sorted(scene.real.any(-1).sum(1)) for scene in scenes]

    first, second = components(Traits.drawn(Dice(3)))
    assert first == second != components(Traits.drawn(Dice(4)))[0]


@pytest.mark.slow
def test_pretrain_makes_a_general_model(tmp_path, high):
    assert main(["pretrain", VOLCANO, "-o", str(tmp_path / "own"), "pretrain.steps=2"]) == 0
    own, card = tremora.load(tmp_path / "own"), json.loads((tmp_path / "own/model.json").read_text())
    shipped = json.loads(Path(model_folder(VOLCANO), "model.json").read_text())
    assert card["recipe"] == shipped["recipe"] and general.is_general(own)
    assert math.isfinite(card["training"]["epochs"][-1]["loss"]) and 0 < share_right(own, high) < 1
    assert not (tmp_path / "own.partial").exists()
