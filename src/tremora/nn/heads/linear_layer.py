"""The head whose weight is held whole."""

import math
from collections.abc import Sequence

from torch import Tensor

from tremora.nn.heads.base import INITIAL_NORM, Notify, Rank, Shape, WeightLayer


class LinearLayer(WeightLayer):
    """The full weight, with no limit on its rank."""

    kind = "linear"

    def __init__(self, shape: Sequence[int], n_outputs: int) -> None:
        super().__init__(shape, n_outputs)
        self.weight = self._random(*self.shape, fan=math.prod(self.shape) / INITIAL_NORM**2)

    @classmethod
    def allowed_rank(cls, shape: Shape, rank: Rank, notify: Notify = None) -> tuple[int, ...]:
        return ()

    def compose(self) -> Tensor:
        return self.weight

    def decompose(self, weight: Tensor) -> list[Tensor]:
        return [weight]


HEAD = LinearLayer
