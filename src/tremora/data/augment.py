"""Random changes to training batches, drawn and applied on the batch's device."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tremora.config.registry import build_module
from tremora.errors import TremoraError


@dataclass(frozen=True)
class Augment:
    """How much training events are varied. Zero turns a change off.

    Attributes:
        shift: the largest shift in time, as a share of the window.
        noise: the highest level of added white noise, as a share of a trace's root mean square.
        time_mask, frequency_mask: the widest stripe blanked in an image, as a share of its side.
        drop_station: the chance that a station is left out of an event.
        drop_component: the chance that one trace of a station is left out.
        extra: registered augmentations, each with its arguments. They follow the others, in this order.
    """

    shift: float = 0.03
    noise: float = 0.02
    time_mask: float = 0.05
    frequency_mask: float = 0.05
    drop_station: float = 0.2
    drop_component: float = 0.0
    extra: dict[str, dict[str, Any] | None] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "extra" and not 0 <= value <= 1:
                raise ValueError(f"{name} must lie between 0 and 1, not {value}")

    @cached_property
    def parts(self) -> list[Any]:
        """The `extra` augmentations. They are built only now, since a trained model needs none."""
        parts = {name: build_module("augment", name, options or {}) for name, options in self.extra.items()}
        for name, part in parts.items():
            if not (hasattr(part, "traces") or hasattr(part, "images")):
                raise TremoraError(
                    f"The augmentation {name} needs a method traces(samples, real) or images(images)."
                )
        return list(parts.values())

    def traces(self, samples: Tensor, real: Tensor, together: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Shift and add noise to traces (trace, time). What a shift uncovers is not real.

        Traces with the same number in `together` get the same shift.
        """
        n, length = samples.shape
        if reach := int(self.shift * length):
            row = torch.arange(n, device=samples.device)
            offset = torch.randint(2 * reach + 1, (n,), device=samples.device)
            offset = offset if together is None else offset.index_select(0, together)
            samples, real = (
                torch.nn.functional.pad(x, (reach, reach)).unfold(1, length, 1)[row, offset]
                for x in (samples, real)
            )
        if self.noise:
            peak = samples.abs().amax(1, keepdim=True).clamp_min(1e-30)
            level = (samples / peak).square().mean(1, keepdim=True).sqrt() * peak
            level = level * self.noise * torch.rand_like(level)
            samples = samples + torch.randn_like(samples) * level * real
        for part in self.parts:
            if hasattr(part, "traces"):
                samples, real = part.traces(samples, real)
        return samples, real

    def images(self, images: Tensor) -> Tensor:
        """Change images (trace, channel, frequency, time)."""
        images = self._striped(images)
        for part in self.parts:
            if hasattr(part, "images"):
                images = part.images(images)
        return images

    def _striped(self, images: Tensor) -> Tensor:
        """Set one random stripe in time and one in frequency to each channel's mean."""
        n, _, height, width = images.shape

        def stripe(size: int, share: float) -> Tensor:
            extent, place = torch.rand(2, n, 1, device=images.device)
            extent = (extent * share * size).floor()
            index = torch.arange(size, device=images.device) - (place * (size - extent)).floor()
            return (index >= 0) & (index < extent)

        if not (self.time_mask or self.frequency_mask):
            return images
        blank = stripe(height, self.frequency_mask)[:, :, None] | stripe(width, self.time_mask)[:, None]
        return torch.where(blank[:, None], images.mean((2, 3), keepdim=True), images)


def rendered(
    renderer: Callable[[Tensor, Tensor], Tensor], samples: Tensor, real: Tensor, augment: Augment | None
) -> Tensor:
    """Return the images of traces (trace, time), changed at random before and after if there is `augment`."""
    if augment is None:
        return renderer(samples, real)
    return augment.images(renderer(*augment.traces(samples, real)))
