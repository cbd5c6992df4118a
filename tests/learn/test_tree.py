import numpy as np
import pytest
from sklearn.datasets import make_classification
from sklearn.tree import DecisionTreeClassifier

from tremora.data.splits import grouped_folds
from tremora.features.psd import PSDFeatures
from tremora.learn.classic.tree import PrunedTree, pruned_errors


def noisy(n=600):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n, 6))
    return X, ((X[:, 1] > 0.5) & (X[:, 4] > 0.3)) ^ (rng.uniform(size=n) < 0.1)


def test_pruned_errors_equal_those_of_refitted_trees():
    X, y = make_classification(400, 8, n_informative=5, n_classes=3, random_state=0)
    weight, alphas = np.random.default_rng(0).uniform(size=400), np.geomspace(1e-4, 0.5, 12)
    trees = [
        DecisionTreeClassifier(ccp_alpha=a, random_state=0).fit(X[:300], y[:300], weight[:300])
        for a in [0, *alphas]
    ]
    expected = [weight[300:] @ (tree.predict(X[300:]) != y[300:]) for tree in trees[1:]]
    np.testing.assert_allclose(pruned_errors(trees[0], X[300:], y[300:], weight[300:], alphas), expected)


def test_pruning_leaves_the_true_rule_and_predicts_as_scikit_learn():
    X, y = noisy()
    tree = PrunedTree(random_state=0).fit(X, y)
    assert sorted(tree.trees_.feature) == [-1, -1, -1, 1, 4]
    expected = DecisionTreeClassifier(ccp_alpha=tree.ccp_alpha_, max_depth=12, random_state=0).fit(X, y)
    np.testing.assert_array_equal(tree.predict_proba(1 - X), expected.predict_proba(1 - X))


def test_groups_keep_copies_of_a_row_from_vouching_for_it():
    X, y = (np.repeat(values, 5, axis=0) for values in noisy(200))
    grouped = PrunedTree(random_state=0).fit(X, y, groups=np.arange(len(y)) // 5)
    assert len(grouped.trees_.shares) <= 4 < 15 < len(PrunedTree(random_state=0).fit(X, y).trees_.shares)


def test_rules_read_as_nested_conditions_with_the_right_class_names():
    X, y = [[0, 0], [0, 0], [0, 1], [0, 1], [1, 0], [1, 0], [1, 1], [1, 1]], [3, 3, 3, 3, 0, 0, 2, 2]
    assert PrunedTree(ccp_alpha=0).fit(X, y).rules(["a", "b"], ["LP", "absent", "VT", "hybrid"]) == (
        "if a <= 0.5: hybrid (100%)\nif a > 0.5:\n    if b <= 0.5: LP (100%)\n    if b > 0.5: VT (100%)"
    )
    assert PrunedTree(ccp_alpha=1).fit(X, y).rules() == "always: 3 (50%)"


def test_rules_on_a_spectrum_name_the_telling_frequency_in_hertz():
    y = np.arange(40) % 2
    x = np.random.default_rng(0).normal(size=(40, 2048)) + y[:, None] * np.sin(
        2 * np.pi * np.arange(2048) / 16
    )
    psd = PSDFeatures(sampling_rate=100)
    rules = PrunedTree().fit(psd.fit_transform(x), y).rules(psd.get_feature_names_out(), ["noise", "tone"])
    assert [line.split(" Hz ")[0] for line in rules.splitlines()] == ["if dB at 6.25"] * 2
    assert rules.endswith("tone (100%)")


@pytest.mark.parametrize("n_groups", [2, 7, 90])
def test_inner_folds_test_each_row_once_and_keep_groups_whole(n_groups):
    y, groups = np.arange(90) // 30, np.arange(90) % n_groups
    folds = grouped_folds(y, groups, 5, None)
    assert len(folds) == min(n_groups, 5)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(90))
    for train, test in folds:
        assert not set(groups[train]) & set(groups[test])
        assert np.ptp(np.bincount(y[test], minlength=3)) <= 2
