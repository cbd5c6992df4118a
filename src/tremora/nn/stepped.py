"""Training for a number of steps on examples that each step draws or makes for itself."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from tremora.nn.classifier import warm_cosine


class SteppedTraining(lightning.LightningModule):
    """Its `training_step` gets the number of a step within the epoch, in place of a batch.

    Every step's data follow from `step_seed`, so a run that is resumed ends as an unbroken one does.

    Args:
        steps: rounded up, so that all epochs are equally long.
        longest_epoch: in steps. An epoch is the work between two checkpoints.
    """

    def __init__(self, steps: int, longest_epoch: int, seed: int) -> None:
        super().__init__()
        self.epochs, self.seed = math.ceil(steps / longest_epoch), seed
        self.steps_per_epoch = math.ceil(steps / self.epochs)
        self.steps = self.epochs * self.steps_per_epoch

    def train_dataloader(self) -> DataLoader:
        return DataLoader(range(self.steps_per_epoch), batch_size=None)  # type: ignore[arg-type]

    def step_seed(self, step: int) -> list[int]:
        """Return a seed that no other step of this run has, on any device."""
        return [self.seed, self.current_epoch, step, self.global_rank]

    def log_losses(self, **losses: Tensor | float) -> None:
        self.log_dict(losses, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True)

    def with_warm_cosine(self, optimizer: torch.optim.Optimizer) -> Any:
        """Return what `configure_optimizers` gives for a rate that rises briefly, and then falls to zero."""
        steps = self.steps + 1
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: warm_cosine((k + 1) / steps))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
