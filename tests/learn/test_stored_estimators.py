"""The estimators that scikit-learn fits and Tremora keeps as plain arrays."""

import copy
import json

import numpy as np
import pytest
from sklearn import decomposition
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC, NuSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tremora.learn.classic import svm
from tremora.learn.classic.forest import Forest
from tremora.learn.classic.linear import LDA, Logistic
from tremora.learn.classic.mlp import MLP
from tremora.learn.classic.pca import PCA
from tremora.learn.classic.selection import SVMRFE, ForestRanking
from tremora.learn.classic.svm import SVM
from tremora.learn.classic.tree import PrunedTree

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

ESTIMATORS = [
    SVM(),
    SVM(kernel="linear", multiclass="ovo"),
    Forest(n_estimators=5, random_state=0),
    Logistic(),
    LDA(),
    PCA(2),
    MLP((8,), learning_rate_init=0.1, max_iter=30, random_state=0),
    PrunedTree(folds=2, random_state=0),
    ForestRanking(2, n_estimators=3, random_state=0),
    SVMRFE(2),
]


def data(n_classes=4):
    X, y = make_classification(260, 12, n_informative=6, n_classes=n_classes, random_state=0)
    return X[:160], y[:160] * 2 + 1, X[160:]


def through_a_file(value):
    if isinstance(value, np.ndarray):
        assert value.dtype.kind in "fiub"
        return value.copy()
    if isinstance(value, dict):
        return {key: through_a_file(item) for key, item in value.items()}
    if isinstance(value, list):
        return [through_a_file(item) for item in value]
    return json.loads(json.dumps(value))


def reloaded(estimator):
    return clone(estimator).restore_state(through_a_file(estimator.export_state()))


def scores(estimator, X):
    name = next(n for n in ("transform", "decision_function", "predict_proba") if hasattr(estimator, n))
    return getattr(estimator, name)(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(ESTIMATORS)
def test_scikit_learn_contract(estimator, check, request):
    if type(estimator) in (SVM, Forest, PrunedTree) and "sample_weight_equivalence" in check.func.__name__:
        reason = "As in scikit-learn, a weight is not exactly a repeated row."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    check(estimator)


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Forest(n_estimators=20, random_state=1), RandomForestClassifier(20, random_state=1)),
        (
            Forest("extra", 20, max_depth=4, random_state=1),
            ExtraTreesClassifier(20, max_depth=4, random_state=1),
        ),
        (Logistic(C=0.3), LogisticRegression(C=0.3, max_iter=1000)),
        (MLP(max_iter=20, random_state=1), MLPClassifier((100, 50), max_iter=20, random_state=1)),
        (LDA(), LinearDiscriminantAnalysis()),
        (LDA("auto"), LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")),
    ],
    ids=repr,
)
def test_reloaded_classifier_predicts_as_scikit_learn(ours, theirs, n_classes):
    X, y, new = data(n_classes)
    ours, theirs = reloaded(clone(ours).fit(X, y)), clone(theirs).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(new), theirs.predict_proba(new), rtol=0, atol=1e-13)
    np.testing.assert_array_equal(ours.predict(new), theirs.predict(new))


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("gram_rows", [10, 8000])
@pytest.mark.parametrize(
    "settings",
    [
        {"C": 10},
        {"gamma": 0.02, "class_weight": "balanced"},
        {"kernel": "linear", "C": 0.1},
        {"kernel": "poly", "degree": 2, "coef0": 1.0, "gamma": "auto"},
        {"nu": 0.4},
    ],
    ids=str,
)
def test_reloaded_svm_predicts_as_libsvm(settings, gram_rows, n_classes, monkeypatch):
    monkeypatch.setattr(svm, "_MAX_GRAM_ROWS", gram_rows)
    X, y, new = data(n_classes)
    ours = reloaded(SVM(multiclass="ovo", tol=1e-9, **settings).fit(X, y))
    theirs = (NuSVC if "nu" in settings else SVC)(decision_function_shape="ovo", tol=1e-9, **settings).fit(
        X, y
    )
    np.testing.assert_allclose(ours.margins(new).squeeze(), theirs.decision_function(new), atol=1e-5)
    np.testing.assert_array_equal(ours.predict(new), theirs.predict(new))


def test_one_against_all_svm_matches_scikit_learn():
    X, y, new = data()
    expected = OneVsRestClassifier(SVC(tol=1e-9)).fit(X, y).decision_function(new)
    np.testing.assert_allclose(reloaded(SVM(tol=1e-9).fit(X, y)).decision_function(new), expected, atol=1e-6)


def test_pairwise_scores_name_the_class_that_wins_every_duel():
    X, y, new = data()
    machine = SVM(multiclass="ovo").fit(X, y)
    score = machine.decision_function(new)
    clear = score.max(1) > 0
    assert clear.mean() > 0.8
    np.testing.assert_array_equal(
        machine.classes_[score.argmax(1)][clear], SVC().fit(X, y).predict(new)[clear]
    )


def test_svm_ignores_rows_of_zero_weight():
    X, y, new = data()
    weight = np.arange(len(y)) % 3
    expected = SVM().fit(X[weight > 0], y[weight > 0], weight[weight > 0]).decision_function(new)
    np.testing.assert_allclose(SVM().fit(X, y, weight).decision_function(new), expected)


def test_nu_too_large_for_a_rare_class_is_lowered():
    X = np.r_[np.random.default_rng(0).normal(size=(60, 2)), [[8, 8], [8, 9]]]
    y = np.r_[np.zeros(60), 1, 1]
    with pytest.warns(UserWarning, match="nu=0.5 is too large"):
        np.testing.assert_array_equal(SVM("linear", nu=0.5).fit(X, y).predict(X), y)


def test_auto_nu_stays_above_the_overlap_of_the_classes():
    y = np.arange(600) % 2
    X = np.random.default_rng(0).normal(size=(600, 3)) + 0.6 * y[:, None]  # at best, 70% are right
    machine = SVM("linear", nu="auto").fit(X[:300], y[:300])
    assert machine.nu_ > 0.6
    assert machine.score(X[300:], y[300:]) > 0.65


@pytest.mark.parametrize("n_components", [3, 0.8])
@pytest.mark.parametrize("whiten", [False, True])
def test_reloaded_pca_matches_scikit_learn(n_components, whiten):
    X, _, new = data()
    expected = decomposition.PCA(n_components, whiten=whiten).fit(X).transform(new)
    np.testing.assert_allclose(
        reloaded(PCA(n_components, whiten).fit(X)).transform(new), expected, atol=1e-10
    )


def test_pca_clips_its_count_with_a_warning():
    X, _, new = data()
    with pytest.warns(UserWarning, match="200 components"):
        assert PCA(200).fit(X[:6]).transform(new).shape == (100, 5)


def test_whitening_does_not_magnify_empty_axes():
    X, _, new = data()  # two of the twelve columns are sums of others
    assert abs(PCA(None, whiten=True).fit(X).transform(new + 0.1)).max() < 10


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_reloading_and_batching_change_no_score(estimator):
    X, y, new = data()
    fitted = clone(estimator).fit(X.astype(np.float32), y)
    np.testing.assert_array_equal(scores(reloaded(fitted), new), scores(fitted, new))
    np.testing.assert_allclose(scores(fitted, new[7:8]), scores(fitted, new)[7:8], atol=1e-12)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_a_state_with_a_part_missing_or_mistyped_is_refused(estimator):
    state = clone(estimator).fit(*data()[:2]).export_state()
    for key, value in state.items():
        wrong = [None, "text", np.zeros((1, 1, 1))]
        if isinstance(value, np.ndarray):
            wrong.append(np.full(value.shape, np.nan))
        for damage in wrong:
            with pytest.raises(ValueError, match=key):
                clone(estimator).restore_state({**state, key: damage})


@pytest.mark.parametrize(
    ("key", "index", "value"),
    [
        ("children", (0, 0), 0),
        ("children", (0, 1), 1),
        ("children", (0, 1), 10**6),
        ("children", (-1, 0), 10**6),
        ("children", (-1, 0), -1),
        ("feature", 0, 12),
        ("roots", 1, -1),
        ("roots", 1, 10**6),
        ("shares", (0, 0), 7.0),
    ],
)
def test_an_edited_tree_is_refused(key, index, value):
    state = copy.deepcopy(Forest(n_estimators=2, random_state=0).fit(*data()[:2]).export_state())
    state[key][index] = value
    with pytest.raises(ValueError, match="tree"):
        Forest().restore_state(state)


@pytest.mark.parametrize(
    "estimator", [SVM("linear", tol=1e-9), PrunedTree(ccp_alpha=0, max_depth=2)], ids=repr
)
def test_balancing_counts_a_rows_weight_and_not_the_row(estimator):
    """An event seen by many stations is many light rows, and must count as it does when seen by one."""
    X, y, new = data(2)
    copies = np.where(y == y[0], 5, 1)
    once = clone(estimator).set_params(class_weight="balanced")
    split = clone(once).fit(X.repeat(copies, 0), y.repeat(copies), (1 / copies).repeat(copies))
    np.testing.assert_allclose(scores(split, new), scores(once.fit(X, y), new), atol=1e-4)
