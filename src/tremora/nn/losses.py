"""Multiclass hinge losses, and cross-entropy to compare them with."""

from typing import Literal, get_args

import torch
from torch import Tensor, nn

from tremora.errors import TremoraError, suggest
from tremora.signal.passes import on_host

HingeKind = Literal["one_against_all", "crammer_singer"]


class HingeLoss(nn.Module):
    """The mean hinge loss of scores s (batch, class) against class numbers y (batch,).

    Soft targets (batch, class), as mixup makes them, give the mean of the classes' losses, weighted by them.

    "one_against_all" is Σₖ max(0, 1 − tₖ sₖ), with tₖ = 1 for the true class and −1 for the others.
    "crammer_singer" is max(0, 1 + max_{k ≠ y} sₖ − s_y). `squared` squares each hinge.

    An event weighs `class_weight[y]` times its `sample_weight`, and the sum is divided by the batch size, so
    a batch of a rare class keeps its larger weight. Adding `layer.squared_norm().sum() / (2 C n)` for n
    training events gives the objective of a support tensor machine, divided by C n.
    """

    class_weight: Tensor | None

    def __init__(
        self, kind: HingeKind = "one_against_all", squared: bool = False, class_weight: Tensor | None = None
    ) -> None:
        super().__init__()
        if kind not in get_args(HingeKind):
            raise TremoraError(f'There is no hinge loss "{kind}". {suggest(str(kind), get_args(HingeKind))}')
        self.kind = kind
        self.squared = squared
        weight = None if class_weight is None else torch.as_tensor(class_weight)
        self.register_buffer("class_weight", weight, persistent=False)

    def forward(self, scores: Tensor, target: Tensor, sample_weight: Tensor | None = None) -> Tensor:
        soft = target.is_floating_point() and target.shape == scores.shape
        if soft and on_host(target) and not torch.allclose(target.sum(-1).float(), torch.ones(()), atol=0.02):
            raise TremoraError("Each event's soft targets must sum to 1. Or give class numbers (batch,).")
        if scores.ndim != 2 or not (soft or target.shape == scores.shape[:1]):
            raise TremoraError(
                "Expected scores (batch, class) and class numbers (batch,) or soft targets (batch, class), "
                f"but got shapes {tuple(scores.shape)} and {tuple(target.shape)}."
            )
        if self.class_weight is not None and self.class_weight.shape != scores.shape[1:]:
            raise TremoraError(
                f"Got {self.class_weight.numel()} class weights for {scores.shape[1]} classes."
            )
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        if soft:
            n, classes = scores.shape
            each = torch.arange(classes, device=scores.device).repeat(n)
            loss = (self._losses(scores.repeat_interleave(classes, 0), each).view(n, classes) * target).sum(1)
        else:
            loss = self._losses(scores, target)
        return (loss if sample_weight is None else loss * sample_weight).mean()

    def _losses(self, scores: Tensor, target: Tensor) -> Tensor:
        index = target.long()[:, None]
        true = torch.zeros_like(scores, dtype=torch.bool).scatter(1, index, True)
        if self.kind == "one_against_all":
            hinge = (1 - scores.where(true, -scores)).relu()
        else:
            rival = scores.masked_fill(true, -torch.inf).amax(1, keepdim=True)
            hinge = (1 + rival - scores.gather(1, index)).relu()
        loss = (hinge.square() if self.squared else hinge).sum(1)
        return loss if self.class_weight is None else loss * self.class_weight.index_select(0, index[:, 0])

    def extra_repr(self) -> str:
        return f"kind={self.kind}, squared={self.squared}"


class CrossEntropyLoss(nn.Module):
    """The mean of −log softmax(s)_y, with events weighted as in `HingeLoss`."""

    class_weight: Tensor | None

    def __init__(self, class_weight: Tensor | None = None, label_smoothing: float = 0.0) -> None:
        super().__init__()
        self.label_smoothing = label_smoothing
        self.register_buffer("class_weight", class_weight, persistent=False)

    def forward(self, scores: Tensor, target: Tensor) -> Tensor:
        return nn.functional.cross_entropy(
            scores.float(), target, self.class_weight, reduction="none", label_smoothing=self.label_smoothing
        ).mean()
