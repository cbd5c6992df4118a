"""Rare calls: background from unlabelled sound, mixes, and an asked rate of false alarms."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import soundfile
import torch
from pandas.testing import assert_frame_equal

import tremora
from tremora.api.invocation import Invocation
from tremora.data.unlabelled import Mix, Window, WithUnlabelled
from tremora.learn.false_alarms import Tail, peaks
from tremora.simulate.calls import mixed_call
from tremora.simulate.draws import Draws
from tremora.tasks.events.rare import _mined, _with_mixes, _with_neighbours, fit_with_background
from tremora.waveforms import Waveforms

pytestmark = pytest.mark.usefixtures("no_report")

RATE = 2000
QUICK = ["recipe=rare", "weight=0", "background.count=200", "calibration.folds=3"]


def test_peaks_match_scipy_and_do_not_reach_across_a_break():
    x = np.random.default_rng(0).normal(size=500)
    theirs = scipy.signal.argrelmax(np.r_[-9, x, -9], order=3)[0] - 1
    assert sorted(peaks(x, 3)) == list(theirs)
    assert peaks(np.array([1, 2, np.nan, 3, 0]), 3).tolist() == [3, 1]


@pytest.mark.parametrize("n_calls", [0, 100, 400])
def test_the_threshold_lets_through_the_asked_number_however_many_clear_calls_there_are(n_calls):
    rng = np.random.default_rng(1)
    noise, calls = rng.laplace(size=4000), rng.normal(14, 1.5, n_calls)
    tail = Tail.of(np.r_[noise, calls], rng.normal(15, 1, 10))
    assert tail.calls == pytest.approx(n_calls, abs=5)
    assert 15 <= (noise > tail.threshold(40)).sum() <= 60 and (calls > tail.threshold(2)).all()


def test_the_threshold_is_not_biased_by_calls_that_lie_within_an_exponential_tail():
    passed = []
    for rng in map(np.random.default_rng, range(10)):
        scores = np.r_[rng.exponential(size=2000), rng.normal(5, 1.2, 150)]
        passed.append(2000 * np.exp(-Tail.of(scores, rng.normal(5, 1.2, 30)).threshold(20)))
    assert np.mean(passed) == pytest.approx(20, rel=0.25)


def test_a_rate_beyond_the_examples_is_extrapolated():
    rng = np.random.default_rng(2)
    assert np.exp(-Tail.of(rng.exponential(size=300)).threshold(0.03)) < 1e-3


def test_mining_takes_the_hard_windows_but_none_near_a_likely_call():
    rng = np.random.default_rng(3)
    scores, calls = rng.normal(size=4000), np.arange(20, 4000, 40)
    scores[calls] += 12
    taken, sure, _ = _mined(scores, np.array([0, 2000]), rng.normal(12, 1, 10), 400, rng)
    assert len(set(taken)) == 400 and np.abs(taken[:, None] - calls).min() > 3
    assert (scores[taken] > 1).mean() > 0.3
    assert len(sure) == pytest.approx(75, abs=5) and set(sure) <= set(calls)


def test_mining_takes_nothing_for_a_call_in_a_background_that_has_none():
    rng = np.random.default_rng(3)
    assert not len(_mined(rng.normal(size=4000), np.array([0, 2000]), rng.normal(12, 1, 10), 400, rng)[1])


def test_a_found_call_brings_only_the_neighbours_in_its_stretch():
    near, own = _with_neighbours(np.array([0, 4, 10, 19]), np.array([0, 10]), 20)
    assert near.tolist() == [0, 1, 3, 4, 5, 10, 11, 18, 19]
    assert own.tolist() == [0, 0, 4, 4, 4, 10, 10, 19, 19]


def test_a_loud_call_is_mixed_at_many_levels_and_rumble_does_not_change_them():
    rng, t = np.random.default_rng(4), np.arange(RATE) / RATE
    call = rng.normal(0, 0.001, RATE) + np.pad(0.2 * np.hanning(600) * np.sin(2 * np.pi * 500 * t[:600]), 700)
    noise = rng.normal(0, 0.05, RATE)

    def levels(background):
        events = [Waveforms.from_array(x, RATE) for x in (call, background)]
        mixes = torch.cat([mixed_call(*events, Draws(seed)).samples for seed in range(30)]).flatten(1)
        power = scipy.signal.spectrogram(mixes.numpy(), RATE, "hann", 128)[2][:, 24:42]
        return 10 * np.log10(power.max((1, 2)) / np.median(power, (1, 2)))

    plain = levels(noise)
    assert 12 < plain.min() < 25 and plain.max() > 45
    np.testing.assert_allclose(levels(noise + 0.3 * np.sin(2 * np.pi * 47 * t)), plain, atol=2)


def with_calls(seconds, calls, seed):
    """Noise with a rising whistle at each of `calls`, and a falling one, which is no call, every 7 s."""
    rng, t = np.random.default_rng(seed), np.arange(RATE // 2) / RATE
    x = rng.normal(0, 0.01, seconds * RATE)
    for times, order in ((calls, 1), (np.arange(3, seconds - 1, 7), -1)):
        for at in times:
            tone = np.sin(2 * np.pi * (rng.uniform(280, 320) + 250 * t) * t) * np.hanning(len(t))
            x[round(at * RATE) :][: len(t)] += rng.uniform(0.04, 0.1) * tone[::order]
    return x


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Six labelled calls, and no other class, in five minutes that hold twelve more."""
    folder, starts = tmp_path_factory.mktemp("site"), 6.1 + 14 * np.arange(18)
    soundfile.write(folder / "a.wav", with_calls(300, starts, 0), RATE)
    boxes = {"path": "a.wav", "start": starts[::3] - 0.25, "end": starts[::3] + 0.75, "label": "call"}
    pd.DataFrame(boxes).to_csv(folder / "calls.csv", index=False)
    soundfile.write(folder / "b.wav", with_calls(120, starts[:8], 1), RATE)
    return folder


@pytest.fixture(scope="module")
def rare(site, _private_cache):
    words = [*QUICK, f"background.recordings=[{site / 'a.wav'}]"]
    tremora.train(site / "calls.csv", output=site / "model", overrides=words)
    return tremora.load(site / "model")


def test_windows_are_the_recordings_own_and_keep_clear_of_labels_and_gaps(site, tmp_path):
    x = soundfile.read(site / "a.wav", frames=40 * RATE)[0]
    x[20 * RATE : 23 * RATE] = 0
    soundfile.write(tmp_path / "a.wav", x, RATE)
    (tmp_path / "calls.csv").write_text("path,start,end,label\na.wav,6,7,call\n")
    events = tremora.read_events(tmp_path / "calls.csv")[0]
    opened = WithUnlabelled.of(events, [str(tmp_path / "a.wav")], "noise", 1000)
    starts = np.array([r.first for r in opened.records if isinstance(r, Window)]) / RATE
    assert len(starts) > 70 and not ((abs(starts - 6) < 1) | (abs(starts - 21) < 2)).any()
    own = x[opened.records[-1].first :][:RATE]
    np.testing.assert_allclose(opened[-1].samples.flatten(), own - own.mean(), atol=1e-6)


def test_an_upgrade_renews_the_cached_features_of_mixes_and_keeps_their_samples(site, monkeypatch):
    events, mixed = tremora.read_events(site / "calls.csv")[0], []
    for code in "before", "after":
        monkeypatch.setattr("tremora.data.unlabelled.code_digest", lambda _, code=code: code)
        mixed.append(WithUnlabelled.of(events, [str(site / "a.wav")], "noise", 100).with_mixes([0], [-1], 0))
    before, after = mixed
    assert torch.equal(before[-1].samples, after[-1].samples)
    assert all(before.records[i].content != after.records[i].content for i in (-2, -1))


def test_no_fold_is_tested_on_a_window_or_a_call_that_it_trains_on_in_a_mix(site):
    events = tremora.read_events(site / "calls.csv")[0]
    opened = WithUnlabelled.of(events, [str(site / "a.wav")], "noise", 100)
    recipe = Invocation(overrides=["recipe=rare", "copies.per_event=10"]).recipe
    examples = _with_mixes(opened, ["call", "noise"], "noise", recipe, 0)
    sources = [{r.call.key, r.window.key} if isinstance(r, Mix) else {r.key} for r in examples.events.records]
    assert len(sources) == len(opened) + 60 == sum(len(test) for _, test in examples.folds)
    for fold in examples.folds:
        train, test = (set().union(*(sources[i] for i in side)) for side in fold)
        assert not train & test


@pytest.mark.slow
@pytest.mark.parametrize("adapted", [True, False])
def test_an_earlier_model_or_a_network_learns_from_the_background_too(adapted, rare, site):
    network = ["recipe=finetune", "backbone=tremornet", "trainer.max_epochs=1", "calibration.folds=2"]
    words = [f"background.recordings={site / 'a.wav'}", "background.scored=300", "background.count=100"]
    words += [] if adapted else network
    model = tremora.train(site / "calls.csv", overrides=words, from_model=rare if adapted else None)
    found = tremora.scan(model, site / "b.wav").nlargest(8, "confidence")
    assert len(model.members) == 1 + adapted
    starts, ends = found[["start", "end"]].to_numpy(float).T[..., None]
    middles = 6.35 + 14 * np.arange(8)  # of the calls, which lie among twice as many other whistles
    assert ((starts < middles) & (middles < ends)).any(0).sum() >= 7


@pytest.mark.slow
def test_calls_are_found_at_a_rate_that_can_change_without_scanning_again(rare, site, tmp_path, caplog):
    assert rare.card.counts == [6, 200] and rare.card.training["copies"] == 72
    found = tremora.scan(rare, site / "b.wav", output=tmp_path)
    assert "too few to promise 10 false alarms an hour" in caplog.text
    middles = (found["start"].astype(float) + found["end"].astype(float)).to_numpy() / 2
    right = (abs(middles[:, None] - (6.35 + 14 * np.arange(8))) < 0.5).any(1)
    assert right.sum() == 8 and (~right).sum() <= 2 and found["amplitude"][right].notna().all()
    assert_frame_equal(tremora.scan(rare, site / "b.wav", overrides=["scan.chunk_s=7"]), found)
    caplog.clear()
    more = tremora.scan(
        rare, site / "b.wav", output=tmp_path, overrides=["decision.false_alarms_per_hour=600"]
    )
    assert 10 <= len(more) - 8 <= 40 and "too few" not in caplog.text


@pytest.mark.slow
def test_calls_found_in_the_background_train_as_the_class_that_they_are(site, tmp_path, monkeypatch):
    boxes, trained = pd.read_csv(site / "calls.csv"), []
    falls = 3 + 49 * np.arange(6)
    more = pd.DataFrame({"start": falls - 0.25, "end": falls + 0.75, "label": "fall"})
    pd.concat([boxes, more]).assign(path=site / "a.wav").to_csv(tmp_path / "calls.csv", index=False)

    def watched(fit, *arguments):
        return fit_with_background(lambda r, e, b: trained.extend(e.records) or fit(r, e, b), *arguments)

    monkeypatch.setattr("tremora.tasks.events.fitting.fit_with_background", watched)
    tremora.train(tmp_path / "calls.csv", overrides=[*QUICK, f"background.recordings={site / 'a.wav'}"])
    for label, middle, period in ("call", 6.35, 14), ("fall", 3.25, 7):
        own = np.array([r.first for r in trained if isinstance(r, Window) and r.event.label == label])
        off = (own / RATE + 0.5 - middle + period / 2) % period - period / 2
        assert len(own) >= 9 and (abs(off) < 0.6).all()


@pytest.mark.slow
def test_a_rate_is_taken_from_labelled_noise_too_and_needs_a_background(sound_model, model, caplog):
    p = np.array([[0.7, 0, 0.3]])
    strict, lenient = (
        sound_model.deciding(false_alarms_per_hour=rate).reweighted(p)[0, 0] for rate in (0.01, 1000)
    )
    assert strict < lenient and "too few to promise 0.01" in caplog.text
    with pytest.raises(tremora.TremoraError, match="needs a background class"):
        model.deciding(false_alarms_per_hour=5)


@pytest.mark.parametrize(
    ("seconds", "words", "message"),
    [(5, [], "at least 40 are needed"), (60, ["recipe=frames"], "between the boxes")],
)
def test_unusable_background_is_refused(seconds, words, message, site, tmp_path):
    soundfile.write(tmp_path / "a.wav", with_calls(seconds, [], 0), RATE)
    with pytest.raises(tremora.TremoraError, match=message):
        tremora.train(site / "calls.csv", overrides=[*words, f"background.recordings={tmp_path / 'a.wav'}"])
