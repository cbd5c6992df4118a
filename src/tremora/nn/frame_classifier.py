"""The LightningModule that trains a `FrameNetwork`."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.data.augment import Augment
from tremora.data.presence import Presence
from tremora.data.traces import EventBatch
from tremora.errors import TremoraError
from tremora.nn.classifier import EventClassifier
from tremora.nn.frames import FrameNetwork, best_mean
from tremora.nn.settings import LossSettings


class FrameLoss(nn.Module):
    """A hinge, or a logistic loss, for each class by itself, summed over the classes.

    Where a class is known to be present or absent, each frame counts. A clip that only says what it contains
    is scored by the mean of each class's best frames.
    """

    def __init__(self, settings: LossSettings, network: FrameNetwork) -> None:
        super().__init__()
        if settings.kind not in ("one_against_all", "cross_entropy"):
            raise TremoraError(
                f"loss.kind={settings.kind} cannot score each class by itself. For recipe=frames, use "
                "one_against_all or cross_entropy."
            )
        self.hinge, self.squared, self.min_frames = (
            settings.hinge,
            settings.squared,
            network.min_frames.tolist(),
        )

    def judged(self, scores: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scores that are judged, whether the class is there, and their weights.

        Each is (crop, class, frame + 1), and the last place is that of the whole clip.
        """
        real, weak = ~scores.isnan(), known == Presence.WEAK_LABEL
        clip = weak.flatten(1).any(1)[:, None]
        contained, present = weak.any(-1), known == Presence.PRESENT
        absent = (known == Presence.ABSENT).all(-1) & clip
        pooled = best_mean(scores.where(weak | absent[..., None], torch.nan), self.min_frames)
        by_frame = real & (present | ((known == Presence.ABSENT) & ~absent[..., None]))
        weight = torch.cat([by_frame / scores.shape[-1], ~pooled.isnan()[..., None]], -1)
        values = torch.cat([scores, pooled[..., None]], -1)
        return values.where(weight > 0, 0), torch.cat([present, contained[..., None]], -1), weight

    def forward(self, scores: Tensor, known: Tensor) -> Tensor:
        values, there, weight = self.judged(scores, known)
        margin = values.where(there, -values)
        loss = (1 - margin).relu() ** (1 + self.squared) if self.hinge else F.softplus(-margin)
        return (loss * weight).sum() / len(scores)


class FrameClassifier(EventClassifier):
    """An `EventClassifier` of frames. `val_balanced_accuracy` is the mean of recall and specificity."""

    network: FrameNetwork
    criterion: FrameLoss

    def __init__(
        self, network: FrameNetwork, loss: LossSettings, augment: Augment, counts: np.ndarray, **options: Any
    ) -> None:
        super().__init__(network, FrameLoss(loss, network), **options)
        self.loss_settings, self.augment, self.counts = loss, augment, counts
        self._weigh(counts)

    def _scores(self, batch: EventBatch, augment: Augment | None = None) -> Tensor:
        return self.network.frames(batch, augment)

    def _right_and_all(self, scores: Tensor, target: Tensor) -> Tensor:
        values, there, weight = self.criterion.judged(scores, target)
        sides = torch.stack([weight * there, weight * ~there], 1)
        return torch.stack([sides * ((values > 0) == there)[:, None], sides]).sum((1, 4)).flatten(1)
