"""Settings of fine-tuning, apart from the code that needs Lightning."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True)
class LossSettings:
    """The hinge loss.

    Attributes:
        C: the price of a margin violation against the margin term ½‖W‖², as in a support vector machine.
        class_weight: "balanced" gives each class the same total weight.
    """

    kind: Literal["one_against_all", "crammer_singer"] = "one_against_all"
    squared: bool = True
    C: float = 3.0
    class_weight: Literal["balanced"] | None = "balanced"

    def __post_init__(self) -> None:
        if not self.C > 0:
            raise ValueError(f"C must be positive, not {self.C}")

    def class_weights(self, y: np.ndarray, n_classes: int) -> np.ndarray:
        counts = np.bincount(y, minlength=n_classes)
        if self.class_weight is None:
            return np.ones(n_classes)
        return len(y) / np.count_nonzero(counts) / np.maximum(counts, 1)


@dataclass(frozen=True)
class TrainerSettings:
    """Where and for how long networks are trained.

    Attributes:
        accelerator: "auto" takes a GPU when there is one. It also places every other torch computation.
        devices: how many GPUs (or CPU processes) on each node; "auto" is every GPU.
        precision: "auto" is bf16 where the device has it, else fp16 on a GPU and float32 on a CPU.
            Prediction is always in float32.
        batch_size: events per step, over all devices together.
        traces_per_event: the most traces of one event in a step; None takes all.
        learning_rate: the head's. The backbone's is backbone.learning_rate.
        average_epochs: end with the mean of the weights after this many last epochs.
        workers: loading processes; "auto" is four for a GPU and none for a CPU.
        logger: "csv", None, or a Lightning logger as `_target_` and its arguments.
    """

    accelerator: Literal["auto", "cpu", "gpu"] = "auto"
    devices: int | Literal["auto"] = 1
    num_nodes: int = 1
    precision: Literal["auto", "32-true", "bf16-mixed", "16-mixed"] = "auto"
    max_epochs: int = 10
    batch_size: int = 16
    traces_per_event: int | None = 3
    learning_rate: float = 1e-3
    average_epochs: int = 0
    workers: int | Literal["auto"] = "auto"
    compile: bool = False
    logger: Literal["csv"] | dict[str, Any] | None = "csv"

    def __post_init__(self) -> None:
        least = {"devices": 1, "num_nodes": 1, "batch_size": 1, "traces_per_event": 1}
        for name in (*least, "max_epochs", "learning_rate", "average_epochs", "workers"):
            value = getattr(self, name)
            if value not in (None, "auto") and not value >= least.get(name, 0):
                raise ValueError(f"{name} must be at least {least.get(name, 0)}, not {value}")
