"""The head that a fitted kernel machine becomes."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from tremora.config.build import Count
from tremora.errors import TremoraError


class KernelLayer(nn.Module):
    """A fitted kernel machine as a layer: dual · k(projection · x + offset, centres) + bias, in float64.

    With `pairs` there is a machine for each pair of classes, and a class scores its smallest margin.
    """

    projection: Tensor | None
    offset: Tensor
    centres: Tensor
    gamma: Tensor
    coef0: Tensor
    duels: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        n_classes: int,
        n_centres: Count,
        n_components: Count | None = None,
        kernel: Literal["linear", "rbf", "poly"] = "rbf",
        degree: int = 3,
        pairs: bool = False,
    ) -> None:
        super().__init__()
        self.n_centres, self.n_components = n_centres, n_components
        self.kernel, self.degree, self.pairs = kernel, degree, pairs
        size = torch.Size(shape).numel()
        width, machines = n_components or size, n_classes * (n_classes - 1) // 2 if pairs else n_classes
        if max(n_centres, size if n_components else 1, machines) * max(width, machines) > 1 << 30:
            raise TremoraError("This kernel head would hold more than 2³⁰ values. Use fewer centres.")
        self.register_buffer("projection", torch.eye(width, size) if n_components else None)
        self.register_buffer("offset", torch.zeros(width))
        self.register_buffer("centres", torch.randn(n_centres, width))
        self.register_buffer("gamma", torch.tensor(1 / width))
        self.register_buffer("coef0", torch.tensor(0.0))
        self.dual = nn.Parameter(torch.zeros(machines, n_centres))
        self.bias = nn.Parameter(torch.zeros(machines))
        if pairs:  # for each class, its margins over the others, as places in [margins, -margins]
            i, j = torch.triu_indices(n_classes, n_classes, 1)
            order = torch.cat([i, j]).argsort(stable=True)
            self.register_buffer("duels", order.view(n_classes, -1), persistent=False)
        self.double()

    def forward(self, features: Tensor) -> Tensor:
        x = features.flatten(1).to(self.centres.dtype)
        x = (x if self.projection is None else x @ self.projection.T) + self.offset
        gram = x @ self.centres.T
        if self.kernel == "poly":
            gram = (self.gamma * gram + self.coef0) ** self.degree
        elif self.kernel == "rbf":
            distance = x.square().sum(1, keepdim=True) + self.centres.square().sum(1) - 2 * gram
            gram = (-self.gamma * distance).exp()
        margins = (gram @ self.dual.T + self.bias).to(features.dtype)
        return torch.cat([margins, -margins], 1)[:, self.duels].amin(-1) if self.pairs else margins


HEAD = KernelLayer
