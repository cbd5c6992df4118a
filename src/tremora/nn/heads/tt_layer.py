"""The head whose weight is a tensor train."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tremora.nn import multilinear as ml
from tremora.nn.heads.base import INITIAL_NORM, Rank, Shape, WeightLayer


class TTLayer(WeightLayer):
    """W[i₁, …, iₙ] = G₁[i₁] ⋯ Gₙ[iₙ], a tensor train. `rank` is one number, or one per bond (n − 1).

    Attributes:
        cores: Gₖ, each (n_outputs, Rₖ₋₁, Iₖ, Rₖ), with R₀ = Rₙ = 1.
    """

    kind, title = "tt", "tensor-train"

    def __init__(self, shape: Sequence[int], n_outputs: int, rank: Rank) -> None:
        super().__init__(shape, n_outputs, rank)
        bonds = (1, *self.rank, 1)
        scale = INITIAL_NORM ** (1 / len(self.shape))
        self.cores = nn.ParameterList(
            scale
            * torch.linalg.qr(torch.randn(self.n_outputs, q * size, r))[0]
            .contiguous()
            .unflatten(1, (q, size))
            for q, size, r in zip(bonds, self.shape, bonds[1:], strict=False)
        )

    @staticmethod
    def rank_count(shape: Shape) -> tuple[int, str]:
        return len(shape) - 1, "bond"

    @staticmethod
    def useful_rank(shape: Shape, rank: list[int]) -> list[int]:
        bonds = [1, *rank, 1]
        for k in range(1, len(shape)):
            bonds[k] = min(bonds[k], shape[k - 1] * bonds[k - 1])
        for k in reversed(range(1, len(shape))):
            bonds[k] = min(bonds[k], shape[k] * bonds[k + 1])
        return bonds[1:-1]

    def inner_product(self, x: Tensor) -> Tensor:
        return ml.tt_score(x, self.parts())

    def factor_norm(self) -> Tensor:
        gram = self.bias.new_ones(self.n_outputs, 1, 1)
        for core in self.cores:
            gram = core.flatten(1, 2).mT @ ml.mode_product(core, gram, 0).flatten(1, 2)
        return gram[:, 0, 0]

    def compose(self) -> Tensor:
        return ml.tt_chain(self.parts())

    def decompose(self, weight: Tensor) -> list[Tensor]:
        return ml.tt_decompose(weight, self.rank)


HEAD = TTLayer
