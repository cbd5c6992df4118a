"""Settings of fine-tuning, apart from the code that needs Lightning."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt
from torch import nn

from tremora.config.build import Count, parameters
from tremora.config.registry import build_module, part_class
from tremora.config.unused import Rule
from tremora.signal.passes import device_memory

_USUAL_STEP, _LARGEST_STEP, _FEWEST_STEPS = 16, 256, 50


@dataclass(frozen=True)
class LossSettings:
    """What training minimises.

    Attributes:
        kind: the hinges "one_against_all" and "crammer_singer"; "cross_entropy"; or a registered loss.
        squared: square the hinge.
        C: the price of a margin violation against the margin term ½‖W‖², as in a support vector machine.
        class_weight: "balanced" gives each class the same total weight.
        options: further arguments of the loss, such as cross-entropy's `label_smoothing`.
    """

    kind: str = "one_against_all"
    squared: bool = True
    C: float = 3.0
    class_weight: Literal["balanced"] | None = "balanced"
    options: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not self.C > 0:
            raise ValueError(f"C must be positive, not {self.C}")

    @property
    def hinge(self) -> bool:
        return self.kind in ("one_against_all", "crammer_singer")

    def module(self, n_classes: int, counts: np.ndarray | None = None) -> nn.Module:
        """Build the loss, for `counts` training events of each class; by default as many of each."""
        weight = None
        if self.class_weight is not None:
            counts = np.ones(n_classes) if counts is None else counts
            weight = torch.tensor(counts.sum() / np.count_nonzero(counts) / np.maximum(counts, 1)).float()
        context = {"kind": self.kind, "squared": self.squared} if self.hinge else {}
        return build_module(
            "loss", self.kind, self.options, class_weight=weight, n_classes=n_classes, **context
        )

    def unused_settings(self) -> Iterator[Rule]:
        weighted = "class_weight" in parameters(part_class("loss", self.kind))
        yield "squared", not self.hinge, "it belongs to the hinge"
        yield "class_weight", not weighted, f"the loss {self.kind} takes no class_weight"


@dataclass(frozen=True)
class TrainerSettings:
    """Where and for how long networks are trained.

    Attributes:
        accelerator: "auto" takes a GPU when there is one. It also places every other torch computation.
        devices: how many GPUs (or CPU processes) on each node; "auto" is every GPU.
        precision: "auto" is bf16 where the device has it, else fp16 on a GPU and float32 on a CPU.
            Prediction is always in float32.
        batch_size: events per step, over all devices together. "auto" is 16 on a CPU; see `events_per_step`.
        traces_per_event: the most traces of one event in a step; None takes all.
        learning_rate: the head's. The backbone's is backbone.learning_rate.
        optimizer: "adam", "adamw", "sgd" (with momentum 0.9), or a `_target_` and its arguments.
        schedule: "cosine" after a warm-up, "constant", or a `_target_` and its arguments. That steps each
            epoch, unless it has `interval: step`.
        gradient_clip_val: the largest norm of a step's gradient.
        accumulate_grad_batches: the batches that make one step.
        validation_share: hold out this share of the events, in whole groups. None takes the `dev` rows.
        monitor: the figure that chooses the best epoch, where there are validation events.
        patience: stop after this many epochs without a better one.
        callbacks: Lightning's, each a `_target_` and its arguments; in a list, or under names.
        average_epochs: end with the mean of the weights after this many last epochs.
        workers: loading processes; "auto" is four for a GPU and none for a CPU.
        logger: "csv", "tensorboard" (beside the CSV), None, or a `_target_` and its arguments.
        num_nodes: the number of machines that train together.
        max_epochs: how many times training goes through the events.
        compile: compile the backbone with `torch.compile` before training.
    """

    accelerator: Literal["auto", "cpu", "gpu"] = "auto"
    devices: Count | Literal["auto"] = 1
    num_nodes: Count = 1
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    max_epochs: NonNegativeInt = 10
    batch_size: Count | Literal["auto"] = "auto"
    traces_per_event: Count | None = 3
    learning_rate: NonNegativeFloat = 1e-3
    optimizer: Literal["adam", "adamw", "sgd"] | dict[str, Any] = "adam"
    schedule: Literal["cosine", "constant"] | dict[str, Any] = "cosine"
    gradient_clip_val: NonNegativeFloat | None = None
    accumulate_grad_batches: Count = 1
    validation_share: Annotated[float, Field(ge=0, lt=1)] | None = None
    monitor: Literal["val_balanced_accuracy", "val_loss"] = "val_balanced_accuracy"
    patience: Count | None = None
    callbacks: dict[str, dict[str, Any] | None] | list[dict[str, Any]] = field(default_factory=dict)
    average_epochs: NonNegativeInt = 0
    workers: NonNegativeInt | Literal["auto"] = "auto"
    compile: bool = False
    logger: Literal["csv", "tensorboard"] | dict[str, Any] | None = "csv"

    def __post_init__(self) -> None:
        if self.patience is not None and self.average_epochs:
            raise ValueError(
                "patience keeps the best epoch, and average_epochs the last ones. Set one of them"
            )
        if isinstance(self.optimizer, dict) and "lr" in self.optimizer:
            raise ValueError("in place of optimizer.lr, set trainer.learning_rate and backbone.learning_rate")

    def events_per_step(self, device: torch.device, events: int = 0, bytes_each: int = 1) -> int:
        """Return `batch_size`, or choose it for `events` that each need so much memory in a step.

        On a GPU it doubles from 16 while an epoch keeps 50 steps, and halves until it fits half the memory.
        """
        if self.batch_size != "auto":
            return self.batch_size
        count = (torch.cuda.device_count() if self.devices == "auto" else self.devices) or 1
        size, count = _USUAL_STEP, count * self.num_nodes
        if device.type != "cpu":
            while size < _LARGEST_STEP and 2 * size * _FEWEST_STEPS <= events:
                size *= 2
            while size > count and size * bytes_each > count * device_memory(device) / 2:
                size //= 2
        return max(size, count)

    def unused_settings(self) -> Iterator[Rule]:
        yield "monitor", self.average_epochs, "trainer.average_epochs keeps the last epochs"
