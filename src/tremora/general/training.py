"""How the general model's two members learn from simulated volcanoes, as a LightningModule."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from tremora.general.described import BANDS, GREYS, design
from tremora.general.examples import CLASSES
from tremora.model.recipe import MAIN
from tremora.nn.devices import seeded
from tremora.nn.losses import HingeLoss
from tremora.nn.stepped import SteppedTraining
from tremora.signal.passes import full_precision
from tremora.simulate.traits import SCALES
from tremora.tasks.events.general import scale_weights, usual_scales
from tremora.tasks.events.network_member import NetworkMember

KNOWN_SCALES = np.geomspace(*SCALES, 4).round(3).tolist()
"""The scales of frequency that have a set of outputs. Those between are interpolated."""

_EVENTS_PER_STEP, _STEPS_PER_EPOCH = 64, 250
_ADAPTING_EVENTS = 1000
_HEAD_RATES, _LENGTHS = (5e-3, 1.5e-3), (8.0, 24.0)  # each head's learning rate, and the length of its input
_COLUMNS = (-3, 6)  # an image is moved by so many: a network's onset is not each station's
_DROPPED = 0.2  # of the band features


class GeneralTraining(SteppedTraining):
    """The hinge loss of the outputs for volcanoes at large, plus that of those for each event's own scale.

    Args:
        examples: as `described` gives them.
        learning_rate: the backbone's.
    """

    def __init__(self, examples: np.ndarray, steps: int, learning_rate: float, seed: int) -> None:
        super().__init__(steps, _STEPS_PER_EPOCH, seed)
        self.examples, self.learning_rate = examples, learning_rate
        recipes, n_outputs = design()[0].members, (1 + len(KNOWN_SCALES)) * len(CLASSES)
        with seeded(seed):
            self.members = {name: NetworkMember.untrained(recipes[name], n_outputs) for name in (MAIN, BANDS)}
        self.image_net, self.bands_net = (member.net for member in self.members.values())
        counts = np.bincount(examples["y"], minlength=len(CLASSES)).clip(1)
        self.hinge = HingeLoss(squared=True, class_weight=torch.tensor(counts.mean() / counts).float())
        hz = self.image_net.features.spectrogram.frequencies()
        self.row_ratio = hz[1] / hz[0]
        with torch.no_grad():
            features = self.features(*self.inputs(examples[:_ADAPTING_EVENTS]))
            for net, x, length in zip((self.image_net, self.bands_net), features, _LENGTHS, strict=True):
                net.head.adapt(x)
                net.head.scale /= length
                net.head.layer.parts()[-1].mul_(0.1)  # type: ignore[operator]

    def inputs(self, examples: np.ndarray) -> tuple[Tensor, Tensor]:
        images, bands = (torch.from_numpy(examples[key].copy()).to(self.device) for key in ("image", "bands"))
        return images.float() / GREYS - 2, bands.float()

    def features(self, images: Tensor, bands: Tensor) -> tuple[Tensor, Tensor]:
        assert self.image_net.maps
        return self.image_net.maps.of_images(images), bands

    def forward(self, images: Tensor, bands: Tensor) -> Tensor:
        """Return the scores (member, event, set, class)."""
        maps, bands = self.features(images, bands)
        with full_precision(maps):
            head = self.bands_net.head
            bands = F.dropout(head.standardized(bands), _DROPPED, self.training)
            scores = torch.stack([self.image_net.head(maps), head.layer(bands)])
        return scores.unflatten(-1, (-1, len(CLASSES)))

    def training_step(self, step: int) -> Tensor:
        rng = np.random.default_rng(self.step_seed(step))
        batch = self.examples[rng.integers(len(self.examples), size=_EVENTS_PER_STEP)]
        images, bands = self.inputs(batch)
        # An image that is moved up by a row is of a volcano with a higher scale.
        rows, columns = int(rng.integers(-1, 2)), int(rng.integers(*_COLUMNS))
        images = F.pad(images, (columns, -columns, rows, -rows), mode="replicate")
        scale = np.stack([batch["scale"] * self.row_ratio**rows, batch["scale"]])
        usual = usual_scales(scale)
        sets, weight, y = (
            torch.from_numpy(x).to(self.device)
            for x in (
                scale_weights(scale, KNOWN_SCALES).astype("f4"),
                (usual / usual.mean()).astype("f4"),
                np.tile(batch["y"], 2),
            )
        )
        scores = self(images, bands)
        at_own_scale = (scores * sets[..., None]).sum(2)
        loss = self.hinge(scores[:, :, 0].flatten(0, 1), y, weight.flatten())
        loss = loss + self.hinge(at_own_scale.flatten(0, 1), y)
        self.log_losses(loss=loss)
        return loss

    def configure_optimizers(self) -> Any:
        parts = self.image_net.backbone, self.image_net.head, self.bands_net.head
        groups = [
            {"params": [p for p in part.parameters() if p.requires_grad], "lr": rate}  # type: ignore[union-attr]
            for part, rate in zip(parts, (self.learning_rate, *_HEAD_RATES), strict=True)
        ]
        return self.with_warm_cosine(torch.optim.AdamW(groups, weight_decay=0.05))
