import numpy as np
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.calibration import calibration_curve

from tremora.evaluation import statistics as st


@pytest.mark.filterwarnings("ignore:y_pred contains classes not in y_true")
@pytest.mark.parametrize("seed", range(20))
def test_scores_match_scikit_learn_even_when_classes_are_absent(seed):
    rng = np.random.default_rng(seed)
    y, predicted = rng.integers(0, 4, 12), rng.integers(1, 5, 12)
    confusion = st.confusion_matrix(y, predicted, 6)
    np.testing.assert_array_equal(confusion, metrics.confusion_matrix(y, predicted, labels=range(6)))
    overall, by_class = st.overall_scores(confusion), st.class_scores(confusion)
    assert overall["accuracy"] == pytest.approx(metrics.accuracy_score(y, predicted))
    assert overall["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(y, predicted))
    assert overall["macro_f1"] == pytest.approx(metrics.f1_score(y, predicted, average="macro"))
    expected = metrics.precision_recall_fscore_support(y, predicted, labels=range(6), zero_division=np.nan)
    for key, values in zip(("precision", "recall", "f1"), expected, strict=False):
        np.testing.assert_allclose(by_class[key], values)
    specificity = [metrics.recall_score(y != k, predicted != k) for k in range(6)]
    np.testing.assert_allclose(by_class["specificity"], specificity)


def accuracy_interval(right, groups):
    counts = st.resampled_counts(right.astype(int), 2, groups, 1000)
    return st.interval(counts[:, 1] / counts.sum(1))


def test_interval_matches_scipys_bootstrap():
    right = np.random.default_rng(0).random(400) < 0.8
    expected = stats.bootstrap([right], np.mean, method="percentile", random_state=0).confidence_interval
    assert accuracy_interval(right, np.arange(400)) == pytest.approx(expected, abs=0.006)


def test_copies_within_a_group_do_not_narrow_the_interval():
    right = np.random.default_rng(0).random(50) < 0.7
    assert accuracy_interval(right.repeat(20), np.arange(50).repeat(20)) == pytest.approx(
        accuracy_interval(right, np.arange(50))
    )


def test_wilson_interval_matches_scipy():
    for hits, n in [(0, 5), (7, 9), (30, 30)]:
        expected = stats.binomtest(hits, n).proportion_ci(method="wilson")
        assert st.wilson_interval(hits / n, n) == pytest.approx(expected, abs=1e-9)


def test_calibration_error_matches_scikit_learns_quantile_bins():
    rng = np.random.default_rng(0)
    confidence = rng.beta(5, 1, 500)
    right = rng.random(500) < confidence**2
    accuracy, mean = calibration_curve(right, confidence, n_bins=10, strategy="quantile")
    assert st.calibration_error(confidence, right) == pytest.approx(np.abs(accuracy - mean).mean())


def test_a_perfect_models_calibration_error_is_that_of_the_binomial():
    hits = np.arange(41)
    expected = (stats.binom.pmf(hits, 40, 0.8) * np.abs(hits / 40 - 0.8)).sum()
    assert st.perfect_calibration_errors(np.full(400, 0.8), 4000).mean() == pytest.approx(expected, rel=0.02)


def test_each_point_of_the_coverage_curve_is_what_its_threshold_gives():
    rng = np.random.default_rng(0)
    confidence, right = rng.integers(3, 11, 90) / 10, rng.random(90) < 0.7
    curve = st.coverage_curve(confidence, right)
    assert curve[-1]["coverage"] == 1
    for point in curve:
        kept = confidence >= point["threshold"]
        assert (point["coverage"], point["accuracy"]) == pytest.approx((kept.mean(), right[kept].mean()))
