"""The LightningDataModule that feeds a `FrameNetwork`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from torch.utils.data import DataLoader

from tremora.data.mixing import Crops, Mixing, Packed
from tremora.data.module import StepDataModule
from tremora.data.traces import EventBatch


class FrameDataModule(StepDataModule):
    """The crops that train a `FrameNetwork`, and fixed ones of the validation stretches."""

    def __init__(self, training: Crops, validation: Sequence[Packed], workers: int | Literal["auto"]) -> None:
        super().__init__()
        self.training, self.validation, self.workers = training, validation, workers

    def train_dataloader(self) -> DataLoader[EventBatch]:
        rank, world_size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return self.loader(replace(self.training, rank=rank, world_size=world_size), training=True)

    def val_dataloader(self) -> DataLoader[EventBatch] | list[None]:
        return self.loader(self.validating(), training=False) if self.validation else []

    def validating(self) -> Crops:
        """Return crops of the validation stretches: mixed as in training, and otherwise as they are."""
        plain = Mixing(self.training.mixing.share, self.training.mixing.level_db, 0, 0, 0)
        return replace(self.training, stretches=self.validation, mixing=plain, balanced=False, passes=1)
