"""The head of a network: from an event's fused features to a score for each class."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from tremora.config.build import parameters, settings_of
from tremora.config.registry import build_module, constructor_options, name_of, part_class
from tremora.config.unused import Rule
from tremora.nn.heads.base import Notify, Rank, Shape, WeightLayer

_FILLED = {"shape", "n_classes", "n_outputs"}  # the arguments that follow from the data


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
        if self.factored and self.options and parameters(self._class).keys() <= _FILLED | {"rank"}:
            raise ValueError(f"a {self.kind} head takes no options")

    @property
    def _class(self) -> type:
        return part_class("head", self.kind)

    @property
    def factored(self) -> bool:
        """Whether it is a `WeightLayer`, which a support tensor machine can start."""
        return isinstance(self._class, type) and issubclass(self._class, WeightLayer)

    def layer(self, shape: Sequence[int], n_classes: int) -> Any:
        context = {"shape": tuple(shape), "n_classes": n_classes, "n_outputs": n_classes, "rank": self.rank}
        return build_module("head", self.kind, self.options, **context)

    def unused_settings(self) -> Iterator[Rule]:
        yield "rank", "rank" not in parameters(self._class), f"the {self.kind} head has no rank"
        yield (
            "options",
            parameters(self._class).keys() <= _FILLED | {"rank"},
            f"the {self.kind} head takes none",
        )
        yield "/loss.C", not hasattr(self._class, "squared_norm"), f"the {self.kind} head has no squared_norm"

    def fitted_to(self, shape: Shape, notify: Notify) -> dict[str, Any]:
        """Return the rank, if it must be lowered for features of `shape`."""
        rank = allowed_rank(self.kind, shape, self.rank, notify) if self.factored else ()
        return {"rank": as_setting(rank, self.rank)} if rank else {}


def make_layer(kind: str, shape: Sequence[int], n_outputs: int, rank: Rank = ()) -> WeightLayer:
    """Return a weight layer by name. The linear one ignores `rank`."""
    return HeadSettings(kind, rank).layer(shape, n_outputs)


def allowed_rank(kind: str, shape: Shape, rank: Rank, notify: Notify = None) -> tuple[int, ...]:
    """Return the rank that the weight layer `kind` uses when it is given `rank`."""
    layer: Any = part_class("head", kind)
    return layer.allowed_rank(shape, rank, notify)


def as_setting(rank: Sequence[int], asked: Rank) -> int | list[int]:
    """Return `rank` as one number, if it was asked for so and that says it all."""
    return rank[0] if isinstance(asked, int) and len(set(rank)) == 1 else list(rank)


def head_settings(layer: nn.Module) -> HeadSettings:
    """Return the settings that build a layer like this one."""
    kind, options = name_of("head", layer), constructor_options(layer, *_FILLED)
    if isinstance(layer, WeightLayer):
        options.pop("rank", None)
        return HeadSettings(kind, settings_of(layer.rank) or HeadSettings.rank, options)
    return HeadSettings(kind, options=options)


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
        self.scale = (variance * self._size / 2).sqrt().float()

    @property
    def _size(self) -> int:
        return self.mean.numel() if isinstance(self.layer, WeightLayer) else 1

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
