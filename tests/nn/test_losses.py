import numpy as np
import pytest
import torch
from sklearn.metrics import hinge_loss

from tremora.errors import TremoraError
from tremora.nn.losses import HingeLoss

RNG = np.random.default_rng(0)
SCORES, TARGET, WEIGHT = RNG.normal(size=(40, 4)), np.arange(40) % 4, RNG.uniform(0.1, 2, 40)


@pytest.mark.parametrize("kind", ["one_against_all", "crammer_singer"])
def test_weighted_hinge_matches_scikit_learn(kind):
    class_weight = np.array([1.0, 3.0, 0.5, 2.0])
    weight = WEIGHT * class_weight[TARGET]
    if kind == "crammer_singer":
        expected = hinge_loss(TARGET, SCORES, sample_weight=weight)
    else:
        expected = sum(hinge_loss(k == TARGET, SCORES[:, k], sample_weight=weight) for k in range(4))
    loss = HingeLoss(kind, class_weight=torch.tensor(class_weight))
    assert loss(*map(torch.tensor, (SCORES, TARGET, WEIGHT))).item() == pytest.approx(
        expected * weight.mean()
    )


@pytest.mark.parametrize(("kind", "expected"), [("one_against_all", 0.25 + 9), ("crammer_singer", 6.25)])
def test_squared_hinge_squares_each_violation(kind, expected):
    assert HingeLoss(kind, squared=True)(torch.tensor([[0.5, 2.0, -3.0]]), torch.tensor([0])) == expected


def test_mistakes_are_named():
    with pytest.raises(TremoraError, match="crammer_singer"):
        HingeLoss("crammer")
    with pytest.raises(TremoraError, match="2 class weights for 3 classes"):
        HingeLoss(class_weight=torch.ones(2))(torch.zeros(1, 3), torch.tensor([0]))
    with pytest.raises(TremoraError, match="class numbers"):
        HingeLoss()(torch.zeros(2, 3), torch.zeros(2, 3))
