"""The head of a network: from an event's fused features to a score for each class."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from tremora.config.build import settings_of
from tremora.config.registry import build_module, constructor_options, name_of, part_class
from tremora.errors import TremoraError
from tremora.nn.layers import Kind, WeightLayer, make_layer


@dataclass(frozen=True)
class HeadSettings:
    """The layer that scores the channel × frequency × time feature map, or the feature tensor.

    Attributes:
        kind: "tucker", "cp", "tt", "linear", or a registered head.
        rank: one number, or one per mode (Tucker) or per bond (tensor train).
        options: further arguments of a registered head.
    """

    kind: str = "tucker"
    rank: int | Sequence[int] = 4
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        part_class("head", self.kind)
        if self.factored and self.options:
            raise ValueError(f"a {self.kind} head takes no options")

    @property
    def factored(self) -> bool:
        """Whether it is one of the weight layers, which a support tensor machine can start."""
        return self.kind in get_args(Kind)

    def layer(self, shape: Sequence[int], n_classes: int) -> nn.Module:
        if self.factored:
            return make_layer(self.kind, tuple(shape), n_classes, self.rank)  # type: ignore[arg-type]
        context = {"shape": tuple(shape), "n_classes": n_classes, "n_outputs": n_classes, "rank": self.rank}
        return build_module("head", self.kind, self.options, **context)


def head_settings(layer: nn.Module) -> HeadSettings:
    """Return the settings that build a layer like this one."""
    kind = name_of("head", layer)
    if kind in get_args(Kind):
        return HeadSettings(kind, settings_of(layer.rank) or HeadSettings.rank)
    return HeadSettings(kind, options=constructor_options(layer, "shape", "n_classes", "n_outputs"))


class Head(nn.Module):
    """Centre and scale an event's features, and score them with `layer`. A missing value is the mean."""

    mean: Tensor
    scale: Tensor

    def __init__(self, layer: nn.Module, shape: Sequence[int], by_channel: bool = True) -> None:
        super().__init__()
        self.layer = layer
        self.register_buffer("mean", torch.zeros(*shape))
        self.register_buffer("scale", torch.ones(shape[0], 1, 1) if by_channel else torch.ones(*shape))

    @property
    def adapted(self) -> bool:
        return bool(self.mean.any() or (self.scale != 1).any())

    def adapt(self, features: Tensor) -> None:
        """Set the statistics so that `features` have zero mean and values of like size.

        A weight layer gets about unit length, so that one C suits any shape. Others get unit variance.
        """
        self.mean = features.nanmean(0).nan_to_num()
        variance = (features - self.mean).double().square()
        if self.scale.shape == self.mean.shape:
            variance = 2 * variance.nanmean(0)
            variance = variance.where(variance > 1e-12 * self.mean.double().square(), torch.inf)  # a constant
        else:
            variance = variance.mean((0, 2, 3))[:, None, None]
            variance = variance + variance.mean() + 1e-20  # so that a silent channel is not blown up
        size = self.mean.numel() if isinstance(self.layer, WeightLayer) else 1
        self.scale = (variance * size / 2).sqrt().float()

    def standardized(self, features: Tensor) -> Tensor:
        return (features.where(~features.isnan(), self.mean) - self.mean) / self.scale

    def forward(self, features: Tensor) -> Tensor:
        scores = self.layer(self.standardized(features))
        return scores.where(~features.isnan().flatten(1).all(1, keepdim=True), torch.nan)

    def restore(self, state: dict[str, Tensor]) -> None:
        """Load a stored head, whose scale may be one per channel or one per value."""
        if state["scale"].shape == self.mean.shape:
            self.scale = torch.ones_like(self.mean)
        self.load_state_dict(state)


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
        n_centres: int,
        n_components: int | None = None,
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
