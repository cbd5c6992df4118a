import numpy as np
import pytest
from sklearn import kernel_ridge
from sklearn.datasets import make_classification
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

from tremora.learn.classic.kernel_ridge import KernelRidge


def problem(n=150, classes=3, **settings):
    return make_classification(n, 6, n_informative=4, n_classes=classes, random_state=0, **settings)


@parametrize_with_checks([KernelRidge()])
def test_is_a_scikit_learn_classifier(estimator, check):
    check(estimator)


def test_matches_scikit_learns_kernel_ridge():
    X, y = problem()
    weight = np.random.default_rng(0).uniform(0.2, 3, len(y))
    spread = np.trace(np.cov(X.T, aweights=weight, bias=True))
    reference = kernel_ridge.KernelRidge(alpha=0.3, kernel="precomputed")
    reference.fit(1 + rbf_kernel(X, gamma=0.7 / spread), np.eye(3)[y] - 1 / 3, weight)
    expected = reference.predict(1 + rbf_kernel(X + 0.1, X, gamma=0.7 / spread))
    np.testing.assert_allclose(
        KernelRidge(0.3, 0.7).fit(X, y, weight).decision_function(X + 0.1), expected, atol=1e-5
    )


def test_balanced_classes_equal_balancing_weights():
    X, y = problem(classes=2, weights=[0.85])
    balanced = KernelRidge(class_weight="balanced").fit(X, y)
    weighted = KernelRidge().fit(X, y, compute_sample_weight("balanced", y))
    np.testing.assert_allclose(balanced.decision_function(X), weighted.decision_function(X), atol=1e-5)


def test_few_centres_come_close_to_all_even_with_duplicates():
    X, y = problem(400)
    X, y = np.tile(X, (6, 1)), np.tile(y, 6)
    exact, sparse = KernelRidge(6.0).fit(X, y), KernelRidge(6.0, max_centres=300, random_state=0).fit(X, y)
    assert len(sparse.centres_) == 300
    assert np.abs(exact.decision_function(X) - sparse.decision_function(X)).mean() < 0.005


@pytest.mark.parametrize("classes", [2, 3])
def test_a_restored_machine_gives_the_same_scores(classes):
    X, y = problem(classes=classes)
    fitted = KernelRidge().fit(X * 1e-7, y)
    restored = KernelRidge().restore_state(fitted.export_state())
    np.testing.assert_array_equal(restored.decision_function(X * 1e-7), fitted.decision_function(X * 1e-7))
    with pytest.raises(ValueError, match="dual_coef"):
        KernelRidge().restore_state({**fitted.export_state(), "dual_coef": np.zeros((2, 2))})
