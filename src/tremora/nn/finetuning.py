"""The LightningModule that trains a `Network` by hinge loss."""

import math
from dataclasses import replace
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tremora.data.augment import Augment
from tremora.data.traces import EpochSteps, TraceBatch, TraceBatches
from tremora.nn.losses import HingeLoss
from tremora.nn.network import Network
from tremora.nn.settings import LossSettings, TrainerSettings


class FineTuning(lightning.LightningModule):
    """Minimise mean hinge loss + ‖W‖² / (2·C·n): the support vector objective, divided by C·n."""

    def __init__(
        self,
        network: Network,
        batches: TraceBatches,
        loss: LossSettings,
        augment: Augment,
        settings: TrainerSettings,
    ) -> None:
        super().__init__()
        self.network, self.batches, self.augment, self.settings = network, batches, augment, settings
        weight = loss.class_weights(batches.target, len(network.head.layer.bias))
        self.hinge = HingeLoss(loss.kind, loss.squared, torch.tensor(weight, dtype=torch.float32))
        self.margin = 1 / (2 * loss.C * len(batches.target))

    def images(self, batch: TraceBatch) -> Tensor:
        """Augment and render a batch."""
        samples, real = self.augment.traces(batch.samples.nan_to_num(), ~batch.samples.isnan())
        return self.augment.images(self.network.maps.renderer(samples, real))

    def objective(self, batch: TraceBatch, world_size: int = 1) -> Tensor:
        """Return this process's loss. Its mean over the processes is the loss of the whole step."""
        scores = self.network(self.images(batch), batch.event, batch.weight, len(batch.target))
        hinge = self.hinge(scores, batch.target) * batch.share * world_size
        return hinge + self.margin * self.network.head.layer.squared_norm().sum()

    def training_step(self, batch: TraceBatch) -> Tensor:
        loss = self.objective(batch, self.trainer.world_size)
        self.log("loss", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True)
        return loss

    def on_fit_start(self) -> None:
        if self.settings.compile:
            self.network.maps.backbone.compile(dynamic=True)  # the number of traces differs between steps

    def on_train_epoch_start(self) -> None:
        # Augmentation draws on the device. A seed per epoch lets a resumed run draw the same numbers.
        entropy = np.random.SeedSequence([self.batches.seed, self.current_epoch, self.global_rank])
        torch.manual_seed(int(entropy.generate_state(1)[0]))

    def train_dataloader(self) -> DataLoader[TraceBatch]:
        batches = replace(self.batches, rank=self.global_rank, world_size=self.trainer.world_size)
        on_gpu = self.trainer.strategy.root_device.type == "cuda"
        workers = (4 if on_gpu else 0) if self.settings.workers == "auto" else self.settings.workers
        return DataLoader(
            batches,
            batch_size=None,
            sampler=EpochSteps(len(batches)),
            num_workers=workers,
            pin_memory=on_gpu,
            generator=torch.Generator(),  # or starting an epoch would draw from the augmentation's numbers
        )

    def optimizer(self) -> torch.optim.Optimizer:
        backbone = self.network.maps.backbone
        groups = [
            {"params": list(self.network.head.parameters()), "lr": self.settings.learning_rate},
            {
                "params": [p for p in backbone.parameters() if p.requires_grad],
                "lr": backbone.settings.learning_rate,
            },
        ]
        return torch.optim.Adam([group for group in groups if group["params"]])

    def configure_optimizers(self) -> Any:
        steps = max(
            len(replace(self.batches, world_size=self.trainer.world_size)) * self.settings.max_epochs, 1
        )
        optimizer = self.optimizer()
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: warm_cosine((step + 0.5) / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def warm_cosine(done: float) -> float:
    """Return the share of the learning rate once `done` of the steps are taken."""
    return min(done / 0.1, 1) * (1 + math.cos(math.pi * min(done, 1))) / 2


class WeightAverage(lightning.Callback):
    """End training with the mean of the weights after each of the last `epochs` epochs."""

    def __init__(self, epochs: int) -> None:
        self.epochs = epochs
        self.total: list[Tensor] = []

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        last = trainer.max_epochs or 0
        epochs = min(self.epochs, last)
        if trainer.current_epoch < last - epochs:
            return
        weights = [p.detach() for p in module.parameters() if p.requires_grad]
        totals = self.total or [torch.zeros_like(w) for w in weights]
        self.total = [total.to(w.device) + w for total, w in zip(totals, weights, strict=True)]
        if trainer.current_epoch == last - 1:
            for w, total in zip(weights, self.total, strict=True):
                w.copy_(total / epochs)

    def state_dict(self) -> dict[str, Any]:
        return {"total": self.total}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.total = state_dict["total"]
