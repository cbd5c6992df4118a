"""What the networks of timm and of the hub share: they take colour images, and may give patch tokens."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tremora.errors import TremoraError
from tremora.nn.backbones.base import Backbone, BackboneSettings, stages_of


class PublishedBackbone(Backbone):
    """A network that a library builds from its name. With no `layer`, it is cut at its last stage.

    Attributes:
        grid: the rows and columns of its tokens, if they are patches.
    """

    grid: tuple[int, int] | None

    def _adopt(self, whole: nn.Module, card: Mapping[str, Any]) -> None:
        if self.channels not in (1, 3):
            raise TremoraError("A backbone takes images of one or three channels. Set spectrogram.channels.")
        steps = self._cut(whole, -1 if self.settings.layer is None else self.settings.layer, card)
        for part in self.modules():
            if isinstance(part, nn.Conv2d):
                part.to(memory_format=torch.channels_last)
        self._freeze(stages_of(whole), steps)

    def _input(self, images: Tensor) -> Tensor:
        return super()._input(images).expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)

    def _sequence_as_map(self, x: Tensor) -> Tensor:
        height, width = self.grid or (1, x.shape[1])
        while height * width > x.shape[1]:  # some transformers merge their patches from stage to stage
            height, width = -(-height // 2), -(-width // 2)
        # The patches come last, after any class tokens.
        return x[:, -height * width :].transpose(1, 2).unflatten(2, (height, width))

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A network that was cut does not survive being copied or sent to a worker process; its recipe does.
        stored: dict[str, Any] = {"architecture": self.architecture} if self.architecture else {}
        blank = partial(type(self), image_size=self.image_size, channels=self.channels, **stored)
        learning = [p.requires_grad for p in self.parameters()]
        return _rebuilt, (blank, self.settings, self.state_dict(), learning, self.training)


def _rebuilt(
    blank: Callable[[BackboneSettings], Backbone],
    settings: BackboneSettings,
    weights: dict[str, Tensor],
    learning: list[bool],
    training: bool,
) -> Backbone:
    backbone = blank(replace(settings, weights="random"))
    backbone.settings = settings
    backbone.load_state_dict(weights)
    for parameter, learns in zip(backbone.parameters(), learning, strict=True):
        parameter.requires_grad_(learns)
    return backbone.train(training)
