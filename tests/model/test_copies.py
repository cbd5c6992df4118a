"""Training on copies of events as a scan meets them."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
import torch
from scipy import signal

import tremora
from tremora.api.invocation import Invocation
from tremora.data.copies import Copy, with_copies
from tremora.data.simulate import simulate_catalog
from tremora.data.splits import event_groups, grouped_folds
from tremora.learn.novelty import Novelty
from tremora.model.recipe import Copies
from tremora.simulate.degrade import CONDITIONS, Original
from tremora.simulate.draws import Draws
from tremora.simulate.volcano import ground_motion
from tremora.tasks.events.copies import training_copies
from tremora.tasks.events.members import TrainingSet
from tremora.waveforms import Waveforms

CLASSES, RATE, CUT_S = ("LP", "VT", "rockfall"), 50.0, (12.0, 43.0)


def quake(gain=1.0, seconds=30):
    """A 5 Hz event from 10 s on, at the second of three stations, which lacks its last component."""
    t = np.arange(round(seconds * RATE)) / RATE
    x = np.random.default_rng(0).normal(size=(1, 3, 3, len(t)))
    x[0, 1] += 300 * np.sin(2 * np.pi * 5 * t) * (t > 10) * np.exp(-np.abs(t - 10) / 2)
    x[0, 1, 2] = np.nan
    return Waveforms.from_array(gain * x, RATE)


def above_1_hz(copy):
    return signal.sosfiltfilt(signal.butter(2, 1, "highpass", fs=RATE, output="sos"), copy.samples[0, 0, 0])


def test_each_condition_is_what_its_name_says():
    original = Original.of(replace(quake(), pick_s=(10.0,)), CUT_S)
    made = {name: [original.copy(name, Draws(seed)) for seed in range(30)] for name in CONDITIONS}
    for copy in chain(*made.values()):
        assert copy.stations == (("S1",),) and copy.live[0, 0].tolist() == [True, True, False]
        assert copy.samples.isfinite().all() and not copy.samples[0, 0, 2].any()
        assert not copy.pick_s  # a scan has none, and the original's would point elsewhere
    seconds = {name: np.array([c.samples.shape[-1] / RATE for c in own]) for name, own in made.items()}
    assert (seconds["faint"] == 55).all() and (seconds["one_station"] == 55).all()
    assert 17 <= seconds["cut_short"].min() < seconds["cut_short"].max() <= 35
    assert 43 < seconds["crowded"].min() < seconds["crowded"].max() <= 55
    clearness = {
        name: np.median([np.abs(x).max() / x[:400].std() for x in map(above_1_hz, made[name])])
        for name in ("faint", "one_station")
    }
    assert 4 < clearness["faint"] < 12 < clearness["one_station"] < 80
    for x in map(above_1_hz, made["one_station"]):  # the event is where a scan puts it, and keeps its pitch
        assert abs(np.abs(x).argmax() / RATE - CUT_S[0]) < 2
        assert np.abs(np.fft.rfft(x[600:800])).argmax() / 4 == 5


def test_a_copy_does_not_show_where_its_record_ended():
    steady = Waveforms.from_array(np.random.default_rng(1).normal(size=1500), RATE)
    copies = [Original.of(steady, CUT_S).copy("one_station", Draws(seed)) for seed in range(10)]
    ratios = [x[-500:].std() / x.std() for x in map(above_1_hz, copies)]
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_copy_follows_the_gain_and_survives_any_record(condition):
    plain, tiny = (Original.of(quake(gain), CUT_S).copy(condition, Draws(3)) for gain in (1, 1e-9))
    np.testing.assert_allclose(tiny.samples * 1e9, plain.samples, atol=0.5)
    rng = np.random.default_rng(0)
    for n, rate in ((5, 50), (100, 1), (700, 500), (4000, 20)):
        x = rng.normal(size=(1, 2, 1, n))
        x[0, 0, 0, n // 2 : n // 2 + n // 5] = np.nan
        original = Original.of(Waveforms.from_array(x, rate), (n / rate / 4, n / rate * 3 / 4))
        for copy in (original.copy(condition, Draws(n)), original.without_event(Draws(n))):
            assert copy.samples.isfinite().all() and copy.real.any()


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    return simulate_catalog(tmp_path_factory.mktemp("copies"), 15, classes=CLASSES)


@pytest.fixture(scope="module")
def examples(listed):
    call = Invocation()
    events = call.open(call.read_catalog(listed)).event_set
    y, groups = np.searchsorted(CLASSES, events.labels), event_groups(events.records)[0]
    return TrainingSet(events, y, groups, grouped_folds(y, groups, 3, 0), CLASSES)


def test_a_copy_stays_on_its_originals_side_of_every_fold_and_goes_with_it(examples):
    recipe = replace(Invocation().recipe, copies=Copies(3, 100))
    wider = training_copies(examples, recipe, CUT_S, 0)
    position = np.array([record.position for record in wider.events.records])
    assert len(position) == 145 and np.bincount(position).max() == 4
    assert wider.events.labels == [CLASSES[k] for k in wider.y]
    assert {record.kind for record in wider.events.records[45:]} == set(CONDITIONS)
    for (train, test), (_, originals) in zip(wider.folds, examples.folds, strict=True):
        assert set(position[test]) == set(originals) and set(position[train]).isdisjoint(position[test])
        assert len(train) + len(test) == len(position)
    kept = wider.kept(replace(recipe.members["main"], max_per_class=2), 0, np.arange(len(position)))
    assert sum(not isinstance(wider.events.records[i], Copy) for i in kept) == len(set(position[kept])) == 6
    assert len(kept) > 6


def test_a_copy_depends_on_its_event_and_the_seed_alone(examples):
    events = examples.events
    first = with_copies(events, [(2, "faint"), (7, "crowded"), (7, "crowded")], CUT_S, False, 0)
    alone, other = (with_copies(events[7:8], [(0, "crowded")], CUT_S, False, seed) for seed in (0, 1))
    assert torch.equal(first[-2].samples, alone[-1].samples)
    assert first.records[-2].content == alone.records[-1].content
    assert len({first.records[-1].content, alone.records[-1].content, other.records[-1].content}) == 3
    assert not torch.equal(alone[-1].samples, other[-1].samples)


def test_a_faint_row_nearer_to_noise_than_to_any_event_is_novel():
    rng = np.random.default_rng(0)
    X, quiet = rng.normal(size=(200, 6)).astype("f"), (1.5 + 0.1 * rng.normal(size=(60, 6))).astype("f")
    novelty = Novelty().fit(X, [(np.arange(150), np.arange(150, 200))])
    before = novelty.score(quiet[40:], 8.0)
    novelty.add_noise(quiet[:40], 12.0)
    novelty = Novelty().restore_state(novelty.export_state())
    assert before.max() < 1.25 < novelty.score(quiet[40:], 8.0).min()
    np.testing.assert_array_equal(novelty.score(quiet[40:], 20.0), before)
    assert np.quantile(novelty.score(X, 8.0), 0.95) < 1


@pytest.mark.slow
def test_copies_keep_the_class_of_faint_events_at_one_station_and_noise_gets_none(listed):
    default, plain = (tremora.train(listed, overrides=words) for words in ([], ["copies.per_event=0"]))
    assert default.card.counts == plain.card.counts and len(default.held_out) == len(plain.held_out) == 45
    assert default.card.training["copies"] == 200 and "copies" not in plain.card.training
    rng, truth = np.random.default_rng(7), np.repeat(CLASSES[:2], 20)
    quiet = signal.lfilter([1], [1, -1.8, 0.9], rng.normal(size=(len(truth), 2500)))  # a site that hums
    motion = np.stack([ground_motion(label, rng, 2000, RATE)[0, 0] for label in truth])
    cuts = quiet / quiet.std() + np.pad(
        10 * motion / np.abs(motion).max(1, keepdims=True), ((0, 0), (500, 0))
    )
    kept = [np.mean(model.predict(cuts, RATE)["predicted"] == truth) for model in (default, plain)]
    assert kept[0] > max(0.7, kept[1] + 0.3)
    assert set(default.predict(quiet, RATE)["predicted"]) == {"unknown"}


@pytest.mark.slow
def test_evaluate_reports_each_condition_beside_the_clean_figure(listed):
    words = ["split.folds=2", "calibration.folds=2", "report.page=false"]
    metrics = tremora.evaluate(listed, "shape_forest", overrides=[*words, "copies.per_event=2"]).metrics
    assert list(metrics["conditions"]) == list(CONDITIONS) and metrics["n_events"] == 45
    for figures in metrics["conditions"].values():
        assert figures["n_copies"] == 45 and figures["accuracy"] > 0.45
        assert figures["named_right"] <= min(figures["accuracy"], 1 - figures["unknown"])
    without = tremora.evaluate(listed, "shape_forest", overrides=[*words, "report.conditions=false"])
    assert "conditions" not in without.metrics


@pytest.mark.slow
def test_a_network_trains_on_copies_too(listed):
    words = ["copies.per_event=1", "trainer.max_epochs=1", "calibration.folds=2"]
    model = tremora.train(listed, "finetune", overrides=words)
    assert model.card.training["copies"] == 45 and model.held_out.shape == (45, 3)
    assert model.members["main"].novelty.noise_ is not None
