"""What a backbone learns in pretraining, as a LightningModule."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tremora.features.bands import BandFeatures
from tremora.nn.deep_features import DeepFeatures, Pooling
from tremora.nn.devices import seeded
from tremora.nn.stepped import SteppedTraining
from tremora.pretraining.pairs import Pairs
from tremora.pretraining.settings import PretrainSettings
from tremora.signal.passes import samples_per_pass
from tremora.simulate.draws import Draws
from tremora.waveforms import DataSummary

_POOLING = Pooling(4, 4, "mean_max")
_HIDDEN, _EMBEDDING = 256, 64
_STEPS_PER_EPOCH = 250
_MOST_AT_ONCE = 25  # steps whose data a GPU makes together
_HEAD_RATE = 4e-3
_TARGET_NOISE = 0.01  # of the peak: band features are measured against noise, so a clean record needs some


def summary(pairs: Pairs) -> DataSummary:
    """Describe the records of `pairs`, for the settings that are chosen from the data."""
    return DataSummary(pairs.sampling_rate, "counts", pairs.n_samples / pairs.sampling_rate, {}, 1, 1)


def contrastive_loss(first: Tensor, second: Tensor, temperature: float) -> Tensor:
    """Return InfoNCE: the log loss of finding each row's partner among the other side's, by cosine."""
    similarity = F.normalize(first) @ F.normalize(second).T / temperature
    partner = torch.arange(len(first), device=first.device)
    return (F.cross_entropy(similarity, partner) + F.cross_entropy(similarity.T, partner)) / 2


class Pretraining(SteppedTraining):
    """Two records of an event must find each other, and one must tell the band features of its clean signal.

    The first task makes the maps ignore site, noise and size. The second makes them keep what an analyst
    would measure.

    Args:
        features: adapted to the pairs. Their backbone is trained in place.
        settings: with no "auto" left.
    """

    def __init__(self, features: DeepFeatures, pairs: Pairs, settings: PretrainSettings, seed: int) -> None:
        super().__init__(int(settings.steps), _STEPS_PER_EPOCH, seed)
        self.pairs, self.settings = pairs, settings
        self._ready: list[tuple[Tensor, Tensor]] = []
        self.renderer, self.backbone = features.maps(pairs.n_samples).renderer, features.network
        self.bands = BandFeatures(max_snr_db=features.spectrogram.max_snr_db).adapted(summary(pairs))
        n_targets = len(self.bands.names())
        self.standardise = nn.BatchNorm1d(n_targets, affine=False)
        with seeded(seed):
            self.head = nn.Sequential(
                nn.Flatten(),
                nn.Linear(math.prod(_POOLING.shape(self.backbone.shape)), _HIDDEN, bias=False),
                nn.BatchNorm1d(_HIDDEN),
                nn.ReLU(),
                nn.Linear(_HIDDEN, _EMBEDDING + n_targets),
            )

    def training_step(self, step: int) -> Tensor:
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            self._ready = self._ready or self._made_from(step)
            images, measured = self._ready.pop(0)
            targets = self.standardise(measured).clamp(-4, 4)
        output = self.head(_POOLING(self.backbone(images))).float()
        first, second = output[:, :_EMBEDDING].chunk(2)
        contrast = contrastive_loss(first, second, self.settings.temperature)
        bands = F.mse_loss(output[: len(targets), _EMBEDDING:], targets)
        loss = contrast + self.settings.band_weight * bands
        self.log_losses(loss=loss, contrast=contrast, bands=bands)
        return loss

    def _made_from(self, first: int) -> list[tuple[Tensor, Tensor]]:
        """Return the images and the band features of the next steps. One step's would leave a GPU idle."""
        room = samples_per_pass(self.device) // (2 * self.settings.pairs * self.pairs.n_samples)
        count = 1 if self.device.type == "cpu" else min(max(room, 1), _MOST_AT_ONCE)
        steps = range(first, min(first + count, self.steps_per_epoch))
        places = map(self.step_seed, steps)
        draws = [Draws(int(np.random.SeedSequence(own).generate_state(1)[0]), self.device) for own in places]
        batches = self.pairs.batches(self.settings.pairs, draws)
        clean = torch.cat([records.clean.chunk(2)[0] for records in batches])
        clean = clean + _TARGET_NOISE * draws[0].normal(*clean.shape)
        measured = self.bands.measure(clean, torch.ones_like(clean, dtype=torch.bool))
        images = self.renderer(torch.cat([b.samples for b in batches]), torch.cat([b.real for b in batches]))
        return list(zip(images.chunk(len(steps)), measured.chunk(len(steps)), strict=True))

    def configure_optimizers(self) -> Any:
        groups: list[dict[str, Any]] = [
            {"params": [p for p in self.backbone.parameters() if p.requires_grad]},
            {"params": self.head.parameters(), "lr": _HEAD_RATE},
        ]
        optimizer = torch.optim.AdamW(groups, float(self.settings.learning_rate), weight_decay=0.05)
        return self.with_warm_cosine(optimizer)
