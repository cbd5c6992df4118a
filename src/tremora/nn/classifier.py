"""The LightningModule that trains an `EventNetwork`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import lightning
import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from tremora.data.augment import Augment
from tremora.data.module import EventDataModule, check_alike
from tremora.data.traces import EventBatch
from tremora.errors import TremoraError
from tremora.nn.heads import WeightLayer
from tremora.nn.network import EventNetwork
from tremora.nn.settings import LossSettings

MakeOptimizer = Callable[[list[dict[str, Any]]], torch.optim.Optimizer]
Schedule = Literal["constant", "cosine"] | Callable[[torch.optim.Optimizer], Any]

_ADAPTING_EVENTS = 1000


class EventClassifier(lightning.LightningModule):
    """Minimises the mean loss + ‖W‖² / (2·C·n). With a hinge, that is the support vector objective over C·n.

    The margin term is there if the head has a `squared_norm`, as the weight layers do. Each epoch logs `loss`
    and, with validation events, `val_loss` (without the margin term) and `val_balanced_accuracy`.

    Args:
        loss: "one_against_all", "crammer_singer", "cross_entropy" or a registered name; or `LossSettings`;
            or a module from scores and class numbers to one number.
        learning_rate: the head's. By default 0.001, or 0.01 for a weight layer that starts from nothing.
        backbone_learning_rate: by default that of the backbone's settings.
        optimizer: makes an optimiser from parameter groups, such as `partial(AdamW, weight_decay=0.1)`.
        schedule: "cosine" warms up for a tenth of the steps and then decays. A function is given the
            optimiser, and returns a scheduler to step each epoch, or Lightning's dictionary for one.
        counts: the training events of each class. An `EventDataModule` tells them; plain loaders do not.
    """

    def __init__(
        self,
        network: EventNetwork,
        loss: str | LossSettings | nn.Module = "one_against_all",
        *,
        learning_rate: float | None = None,
        backbone_learning_rate: float | None = None,
        optimizer: MakeOptimizer = torch.optim.Adam,
        schedule: Schedule = "constant",
        counts: Sequence[int] | np.ndarray | None = None,
    ) -> None:
        super().__init__()
        if isinstance(schedule, str) and schedule not in ("constant", "cosine"):
            raise TremoraError(f'schedule must be "constant", "cosine" or a function, not "{schedule}".')
        if isinstance(optimizer, partial) and "lr" in optimizer.keywords:
            raise TremoraError(
                "The head and the backbone each have a rate. Set learning_rate, in place of lr."
            )
        self.network, self._make_optimizer, self.schedule = network, optimizer, schedule
        self._own_loss = isinstance(loss, nn.Module)
        self.loss_settings = loss if isinstance(loss, LossSettings) else LossSettings()
        if isinstance(loss, str):
            self.loss_settings = LossSettings(loss)
        self.criterion = (
            loss if isinstance(loss, nn.Module) else self.loss_settings.module(len(network.classes))
        )
        fresh = (
            isinstance(network.head.layer, WeightLayer) and not network.head.adapted and network.standardize
        )
        self.learning_rate = (1e-2 if fresh else 1e-3) if learning_rate is None else learning_rate
        self.backbone_learning_rate = backbone_learning_rate
        self.augment: Augment | None = None
        self.counts, self.margin = counts, 0.0
        if counts is not None:
            self._weigh(np.asarray(counts))

    def forward(self, events: Any) -> Tensor:
        return self.network(events)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, EventDataModule):
            check_alike(data.dataset, self.network, "network")
            self.augment = data.dataset.augment
            data.feed(self.network.needs)
            if self.counts is None:
                self._weigh(data.counts)
        elif self.counts is None and stage == "fit":
            raise TremoraError(
                "Class weights and the margin depend on the number of events. Pass an EventDataModule as "
                "`datamodule`, or give EventClassifier the `counts`."
            )

    def on_fit_start(self) -> None:
        self.train()  # a network from a model comes ready to predict

    def on_sanity_check_start(self) -> None:
        self.on_train_start()

    def on_train_start(self) -> None:
        if self.network.standardize and not self.network.head.adapted:
            data = getattr(self.trainer, "datamodule", None)
            loader = self.trainer.train_dataloader
            if isinstance(data, EventDataModule):
                self.network.adapt(data.sample(_ADAPTING_EVENTS))
            elif loader is not None:
                self.network.adapt([batch for batch, _ in zip(loader, range(64), strict=False)])

    def _scores(self, batch: EventBatch, augment: Augment | None = None) -> Tensor:
        """Return what the loss is given."""
        return self.network(batch, augment)

    def _right_and_all(self, scores: Tensor, target: Tensor) -> Tensor:
        """Return how many of each class are right, and how many there are: (2, class)."""
        right = (scores.argmax(1) == target).float()
        return right.new_zeros(2, scores.shape[1]).index_add(
            1, target, torch.stack([right, torch.ones_like(right)])
        )

    def _objective(self, batch: EventBatch, world_size: int = 1) -> Tensor:
        """Return this process's loss. Its mean over the processes is the loss of the whole step."""
        loss = self.criterion(self._scores(batch, self.augment), batch.target) * batch.share * world_size
        layer: Any = self.network.head.layer
        return loss + self.margin * layer.squared_norm().sum() if hasattr(layer, "squared_norm") else loss

    def training_step(self, batch: EventBatch) -> Tensor:
        loss = self._objective(batch, self.trainer.world_size)
        self.log("loss", loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True)
        return loss

    def on_validation_epoch_start(self) -> None:
        self._tally = torch.zeros(2, 1, device=self.device)

    def validation_step(self, batch: EventBatch) -> None:
        scores = self._scores(batch)
        self._tally = self._tally + self._right_and_all(scores, batch.target)
        self.log("val_loss", self.criterion(scores, batch.target), batch_size=len(scores), sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        recall = self._tally[0] / self._tally[1]
        self.log("val_balanced_accuracy", recall.nanmean(), prog_bar=True, sync_dist=True)

    def _optimizer(self) -> torch.optim.Optimizer:
        groups = [(self.network.head, self.learning_rate), (self.criterion, self.learning_rate)]
        if (backbone := self.network.backbone) is not None:
            rate = self.backbone_learning_rate
            groups.append((backbone, backbone.settings.learning_rate if rate is None else rate))
        learning = [{"params": [p for p in m.parameters() if p.requires_grad], "lr": lr} for m, lr in groups]
        return self._make_optimizer([group for group in learning if group["params"]])

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer()
        if self.schedule == "constant":
            return optimizer
        schedule = cosine(optimizer, self.trainer) if self.schedule == "cosine" else self.schedule(optimizer)
        if isinstance(schedule, ReduceLROnPlateau):
            validates = len(getattr(getattr(self.trainer, "datamodule", None), "validation", ()))
            watched = (
                "val_balanced_accuracy" if schedule.mode == "max" else "val_loss" if validates else "loss"
            )
            schedule = {"scheduler": schedule, "monitor": watched}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _weigh(self, counts: np.ndarray) -> None:
        self.margin = 1 / (2 * self.loss_settings.C * int(counts.sum()))
        if not self._own_loss:
            self.criterion = self.loss_settings.module(len(counts), counts).to(self.device)


def cosine(optimizer: torch.optim.Optimizer, trainer: lightning.Trainer) -> dict[str, Any]:
    """Return Lightning's description of a warm-up and a cosine decay over all of a trainer's steps."""
    steps = trainer.estimated_stepping_batches
    if not 0 <= steps < math.inf:
        raise TremoraError("A cosine schedule needs an end. Give the Trainer max_epochs or max_steps.")
    return {"scheduler": _WarmCosine(optimizer, max(int(steps), 1)), "interval": "step"}


class _WarmCosine(LRScheduler):
    def __init__(self, optimizer: torch.optim.Optimizer, steps: int) -> None:
        self.steps = steps
        super().__init__(optimizer)

    def get_lr(self) -> list[Any]:
        return [rate * warm_cosine((self.last_epoch + 0.5) / self.steps) for rate in self.base_lrs]

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from the same share of the steps: on another device, a run may have more or fewer."""
        done = round(state["last_epoch"] * self.steps / state.get("steps", self.steps))
        super().load_state_dict(state | {"steps": self.steps, "last_epoch": done})


def warm_cosine(done: float) -> float:
    """Return the share of the learning rate once `done` of the steps are taken."""
    return min(done / 0.1, 1) * (1 + math.cos(math.pi * min(done, 1))) / 2
