import numpy as np
import pytest

from tremora.errors import TremoraError
from tremora.learn.novelty import Novelty
from tremora.learn.scaling import Scaler
from tremora.model.decision import Decision, precision_thresholds


def test_priors_follow_bayes_rule():
    likelihood = np.array([[0.2, 0.6]])
    trained = likelihood * [30, 10] / (likelihood @ [30, 10])
    reset = Decision(priors={"a": 1, "b": 9}).reweighted(trained, ["a", "b"], np.array([30, 10]))
    np.testing.assert_allclose(reset, likelihood * [1, 9] / (likelihood @ [1, 9]))


def test_a_target_precision_holds_on_new_events():
    rng = np.random.default_rng(0)
    p = rng.dirichlet([0.4] * 3, 40_000)
    y = (p.cumsum(1) < rng.random((len(p), 1))).sum(1)
    thresholds = precision_thresholds(p[:20_000], y[:20_000], 0.9)
    p, y = p[20_000:], y[20_000:]
    for k in range(3):
        assert np.mean(y[(p.argmax(1) == k) & (p[:, k] >= thresholds[k])] == k) == pytest.approx(
            0.9, abs=0.02
        )


def test_a_class_that_never_reaches_the_precision_is_never_named():
    assert precision_thresholds(np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0, 0]), 0.9).tolist() == [
        0.9,
        np.inf,
    ]


def test_a_threshold_for_a_class_that_does_not_exist_is_refused():
    with pytest.raises(TremoraError, match='Did you mean "rockfall"'):
        Decision(thresholds={"rockfal": 0.5}).class_thresholds(
            ["LP", "rockfall"], np.zeros((0, 2)), np.zeros(0)
        )


def test_the_scaler_matches_scikit_learn_in_metres_per_second_with_gaps():
    from sklearn.preprocessing import StandardScaler

    X = np.random.default_rng(0).standard_normal((50, 4)) + 3
    X[::7, 1], X[:, 2] = np.nan, 0.1
    tiny = (X * 1e-25).astype(np.float32)
    expected = np.nan_to_num(StandardScaler().fit_transform(X))
    np.testing.assert_allclose(Scaler().fit(tiny).transform(tiny), expected, atol=1e-4)


def test_novelty_is_one_at_the_edge_of_new_data_and_sees_directions_that_training_lacks():
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((5, 100))
    X, new = (rng.standard_normal((n, 5)) @ mixing + 0.1 * rng.standard_normal((n, 100)) for n in (600, 2000))
    index = np.arange(600)
    novelty = Novelty().fit(X, [(index[index % 4 != k], index[index % 4 == k]) for k in range(4)])
    assert 0.001 < np.mean(novelty.score(new) > 1) < 0.02
    assert novelty.score(new + 3 * rng.standard_normal(new.shape)).min() > 1
