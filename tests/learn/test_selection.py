import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import RFE
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

from tremora.learn.classic.selection import SVMRFE, ForestRanking


def data(n_classes=3):
    return make_classification(150, 14, n_informative=5, n_classes=n_classes, random_state=0)


def test_forest_ranking_follows_scikit_learns_importances():
    X, y = data()
    order = np.argsort(
        -RandomForestClassifier(20, criterion="entropy", random_state=0).fit(X, y).feature_importances_
    )
    ranking = ForestRanking(4, n_estimators=20, random_state=0).fit(X, y)
    np.testing.assert_array_equal(ranking.ranking_, order)
    np.testing.assert_array_equal(ranking.transform(X), X[:, np.sort(order[:4])])


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("step", [1, 3])
def test_linear_rfe_keeps_what_scikit_learn_keeps(n_classes, step):
    X, y = data(n_classes)
    expected = RFE(SVC(kernel="linear", C=0.1), n_features_to_select=4, step=step).fit(X, y).support_
    np.testing.assert_array_equal(SVMRFE(4, step).fit(X, y).get_support(), expected)


def test_gaussian_rfe_ranks_by_the_change_in_the_margin():
    X, y = data(2)
    svm = SVC(C=1, gamma=0.05).fit(X, y)
    dual = svm.dual_coef_[0]
    norms = [
        dual @ rbf_kernel(np.delete(svm.support_vectors_, f, 1), gamma=0.05) @ dual for f in [[], *range(14)]
    ]
    ranking = SVMRFE(14, kernel="rbf", C=1, gamma=0.05).fit(X, y).ranking_
    np.testing.assert_array_equal(ranking, np.argsort(-abs(norms[0] - np.array(norms[1:]))))


def test_gaussian_rfe_finds_features_that_matter_only_together():
    X = np.random.default_rng(0).normal(size=(200, 8))
    kept = SVMRFE(2, kernel="rbf", C=1).fit(X, X[:, 2] * X[:, 5] > 0).get_support(indices=True)
    assert kept.tolist() == [2, 5]


def test_auto_keeps_the_few_features_that_tell():
    X = np.random.default_rng(0).normal(size=(120, 40))
    selector = SVMRFE("auto").fit(X, X[:, 3] + X[:, 30] > 0)
    assert {3, 30} <= set(selector.get_support(indices=True))
    assert selector.n_features_ <= 4
    assert selector.curve_[2] > selector.curve_[1] + 0.1


@pytest.mark.parametrize(
    "selector", [SVMRFE(step=0.5), ForestRanking(n_estimators=10, random_state=0)], ids=repr
)
def test_the_accuracy_of_the_best_features_is_chance_on_noise(selector):
    X, y = np.random.default_rng(0).normal(size=(90, 1000)), np.arange(90) % 2
    assert 0.35 < selector.accuracy_curve(X, y, [20])[20] < 0.65  # ranked on all rows, RFE would score 1


def test_asking_for_more_features_than_there_are_keeps_all():
    X, y = data()
    with pytest.warns(UserWarning, match="there are 14"):
        np.testing.assert_array_equal(SVMRFE(15).fit_transform(X, y), X)
