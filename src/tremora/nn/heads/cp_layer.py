"""The head whose weight is a CP (PARAFAC) decomposition."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tremora.nn import multilinear as ml
from tremora.nn.heads.base import INITIAL_NORM, Rank, Shape, WeightLayer


class CPLayer(WeightLayer):
    """W = Σᵣ u₁ᵣ ∘ … ∘ uₙᵣ, a sum of `rank` outer products (PARAFAC).

    Attributes:
        factors: each (n_outputs, Iₖ, rank).
    """

    kind, title = "cp", "CP"

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank) -> None:
        super().__init__(shape, n_outputs, rank)
        (terms,) = self.rank
        length = (INITIAL_NORM / math.sqrt(terms)) ** (1 / len(self.shape))
        self.factors = nn.ParameterList(
            length * nn.functional.normalize(torch.randn(self.n_outputs, size, terms), dim=1)
            for size in self.shape
        )

    @staticmethod
    def useful_rank(shape: Shape, rank: list[int]) -> list[int]:
        return [min(rank[0], math.prod(shape) // max(shape))]

    def inner_product(self, x: Tensor) -> Tensor:
        return ml.cp_score(x, self.parts())

    def factor_norm(self) -> Tensor:
        return ml.cp_gram(self.parts()).sum((1, 2))

    def compose(self) -> Tensor:
        first, *others = self.parts()
        return first @ ml.khatri_rao(others).mT if others else first.sum(2)

    def decompose(self, weight: Tensor) -> list[Tensor]:
        return ml.cp_decompose(weight, self.rank[0])


HEAD = CPLayer
