import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from scipy.special import expit
from sklearn.metrics import average_precision_score, roc_auc_score

from tremora.evaluation.curves import class_curve
from tremora.features.sliding import SlidingSpectrogram
from tremora.features.spectrogram import Spectrogram, filter_bank
from tremora.monitor.bulletin.by_class import class_figures
from tremora.monitor.bulletin.matching import Listed
from tremora.tasks.frames.fitting import fit_log_odds
from tremora.tasks.frames.runs import found_events


def test_band_power_matches_scipy():
    x = np.random.default_rng(0).normal(size=4096)
    settings = Spectrogram(sampling_rate=100, window_s=0.64, overlap=0.5, low_hz=2, high_hz=40, height=12)
    ours = SlidingSpectrogram(settings, 32).columns(torch.tensor(x).float()[None, None])[0, 0]
    hz, _, power = scipy.signal.spectrogram(
        np.diff(x)[15:], 100, "hann", 64, 32, detrend=False, scaling="spectrum"
    )
    theirs = filter_bank(settings.frequencies(), hz) @ power * 32**2 / 2 / 64
    np.testing.assert_allclose(ours[:, 1:-1], theirs[:, :126], rtol=2e-3)


def test_an_event_has_its_width_at_half_height_and_a_blip_is_discounted():
    p = np.zeros((1, 60))
    p[0, 9:17], p[0, 30:36], p[0, 50] = [0.3, *[0.9] * 6, 0.3], 0.2, 0.8
    found, confidence = found_events(p, np.array([4]))
    assert found.tolist() == [[0, 10, 16], [0, 30, 36], [0, 50, 51]]
    np.testing.assert_allclose(confidence, [0.9, 0.2, 0.2])


def test_calibration_recovers_each_classs_log_odds():
    rng, gain, offset = np.random.default_rng(0), np.array([2.0, 5.0]), np.array([1.0, -1.0])
    scores = rng.normal(size=(2, 20_000))
    there = rng.random(scores.shape) < expit(gain[:, None] * scores + offset[:, None])
    np.testing.assert_allclose(fit_log_odds(scores, there, np.ones_like(scores), 4), [gain, offset], rtol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_curves_match_scikit_learn_and_count_misses(seed):
    rng = np.random.default_rng(seed)
    right = rng.random(300) < 0.3
    scores = (rng.random(300) + 0.4 * right).round(2)
    figures, precision = class_curve(scores, right), average_precision_score(right, scores)
    assert figures["average_precision"] == pytest.approx(precision)
    assert figures["roc_area"] == pytest.approx(roc_auc_score(right, scores))
    for point in figures["curve"]:
        assert point["precision"] == pytest.approx(right[scores >= point["threshold"]].mean(), abs=1e-4)
    halved = class_curve(scores, right, 2 * right.sum())
    assert (
        halved["average_precision"] == pytest.approx(precision / 2) and halved["curve"][-1]["recall"] == 0.5
    )
    assert halved["roc_area"] == pytest.approx(figures["roc_area"] / 2)


def test_a_detection_of_the_wrong_class_or_a_late_one_is_not_right():
    listed = [
        Listed(str(at), None, at, at + 5, name) for at, name in ((0, "a"), (10, "a"), (20, "b"), (30, None))
    ]
    starts = np.array([0.1, 13, 20, 30, 40])
    events = pd.DataFrame({"id": list("vwxyz"), "site": "", "start": starts, "end": starts + 2})
    events = events.assign(predicted=[*"aaaa", "unknown"], p_a=[0.9, 0.7, 0.8, 0.95, 0.5], p_b=0.1)
    figures = class_figures(events, None, listed, 1.0, False)
    assert figures["right_class"] == {
        "f1": 4 / 7,
        "recall": 2 / 3,
        "precision": 0.5,
        "n_right": 2,
        "n_listed": 3,
    }
    assert figures["right_class_and_onset"]["n_right"] == 1
    assert figures["by_class"]["a"]["average_precision"] == pytest.approx((1 + 2 / 3) / 2)
