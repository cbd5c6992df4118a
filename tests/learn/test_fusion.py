import numpy as np
import pytest
from scipy.special import softmax

from tremora.learn.fusion import Fusion, fit_softmax


def evidence(n, strengths, classes=3, seed=0, priors=None):
    """Independent members whose exact log likelihood ratio is their strength times their score."""
    rng = np.random.default_rng(seed)
    y = rng.choice(classes, n, p=priors)
    signal = np.array(strengths)[:, None, None] * np.eye(classes)[y]
    return signal + rng.normal(size=signal.shape), y


def test_gains_and_bias_are_those_of_bayes_rule():
    priors = np.array([0.6, 0.3, 0.1])
    gain, bias, _ = fit_softmax(*evidence(20000, [1.5, 0.5], priors=priors), bias=True)
    assert gain == pytest.approx([1.5, 0.5], abs=0.05)
    assert softmax(bias) == pytest.approx(priors, abs=0.02)


def test_learned_fusion_gives_the_true_posterior_whatever_the_members_units():
    scores, y = evidence(8000, [2, 1, 0])
    truth = softmax(2 * scores[0] + scores[1], axis=1)
    scores *= np.array([1e-4, 1e3, 1])[:, None, None]
    assert np.abs(Fusion([1, 1, 1], "learned").fit(scores, y).predict_proba(scores) - truth).mean() < 0.01


def test_learned_weights_leave_the_given_ones_only_on_evidence():
    def share_of_the_copy(n):
        scores, y = evidence(n, [1.5, 0])
        scores[1] += scores[0]  # a noisier copy adds nothing
        return Fusion([1, 3], "learned").fit(scores, y).weights_[1]

    assert share_of_the_copy(20) > 0.6
    assert share_of_the_copy(5000) < 0.1


def test_a_few_separated_events_do_not_give_certainty():
    scores, y = evidence(9, [100])
    assert 0.6 < Fusion([1]).fit(scores, y).predict_proba(scores).max() < 0.9


@pytest.mark.parametrize("rule", ["mean", "log", "learned"])
def test_missing_members_and_classes_are_left_out(rule):
    scores, y = evidence(200, [2, 2])
    scores[0, :20], scores[1, 10:20], scores[:, 50:60, 2] = np.nan, np.nan, np.nan
    fusion = Fusion([1, 1], rule, bias=True).fit(scores, y)
    p = Fusion([1, 1], rule, bias=True).restore_state(fusion.export_state()).predict_proba(scores)
    assert np.flatnonzero(np.isnan(p).any(1)).tolist() == list(range(10, 20))
    np.testing.assert_allclose(np.delete(p, range(10, 20), 0).sum(1), 1)
    assert p[50:60, 2].max() < 1e-6
    np.testing.assert_array_equal(p, fusion.predict_proba(scores))
