"""The head whose weight is a Tucker decomposition."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tremora.nn import multilinear as ml
from tremora.nn.heads.base import INITIAL_NORM, Rank, Shape, WeightLayer


class TuckerLayer(WeightLayer):
    """W = core ×₁ U₁ … ×ₙ Uₙ. `rank` is one number for all modes, or one per mode.

    Attributes:
        factors: Uₖ, each (n_outputs, Iₖ, Rₖ).
        core: (n_outputs, R₁, …, Rₙ).
    """

    kind, title = "tucker", "Tucker"

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank) -> None:
        super().__init__(shape, n_outputs, rank)
        self.factors = nn.ParameterList(
            torch.linalg.qr(torch.randn(self.n_outputs, size, r))[0].contiguous()
            for size, r in zip(self.shape, self.rank, strict=True)
        )
        self.core = self._random(*self.rank, fan=math.prod(self.rank) / INITIAL_NORM**2)

    @staticmethod
    def rank_count(shape: Shape) -> tuple[int, str]:
        return len(shape), "mode"

    @staticmethod
    def useful_rank(shape: Shape, rank: list[int]) -> list[int]:
        rank = list(map(min, rank, shape))
        return [min(r, math.prod(rank) // r) for r in rank]  # an unfolding of the core has that many columns

    def parts(self) -> list[Tensor]:
        return [*self.factors, self.core]

    def inner_product(self, x: Tensor) -> Tensor:
        return ml.tucker_score(x, self.core, list(self.factors))

    def factor_norm(self) -> Tensor:
        weighted = ml.tucker_full(self.core, [factor.mT @ factor for factor in self.factors])
        return (weighted * self.core).flatten(1).sum(1)

    def compose(self) -> Tensor:
        return ml.tucker_full(self.core, list(self.factors))

    def decompose(self, weight: Tensor) -> list[Tensor]:
        core, factors = ml.tucker_decompose(weight, self.rank)
        return [*factors, core]


HEAD = TuckerLayer
