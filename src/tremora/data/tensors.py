"""A PyTorch dataset of feature tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tremora.data.datasets import EventDataset, Labels
from tremora.data.events import spread
from tremora.data.traces import TraceStore
from tremora.errors import TremoraError
from tremora.features.base import FeatureSet
from tremora.features.tensor import FeatureTensor
from tremora.progress import track
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import DataSummary, Waveforms

_SURVEYED = 500  # events from which "auto" settings are chosen


class FeatureTensorDataset(EventDataset[Tensor | tuple[Tensor, Tensor]]):
    """Each event's feature tensor, with its class number if there are labels.

    The tensors are computed once, a batch of events at a time, and only they stay in memory.

    Args:
        events: single events, such as an `EventSet`.
        labels: a class name or number for each event.
        classes: the names in the order of their numbers; by default alphabetical.
        features: `FeatureTensor()` by default. A representation with several rows per event is pooled.
        preprocess: applied first, if given.
        like: the training set, or an `EventNetwork`. These events then get its preprocessing, features,
            classes and mean.
        device: where the tensors are computed. They are served from the CPU.

    Attributes:
        tensors: float32 (event, *shape), with the mean in place of missing values.
        missing: bool, the same shape.
        mean: (*shape), over the training events that have each value.
    """

    mean: Tensor

    def __init__(
        self,
        events: Sequence[Waveforms],
        labels: Labels | None = None,
        features: FeatureSet | None = None,
        preprocess: Preprocess | None = None,
        *,
        classes: Sequence[str] | None = None,
        like: Any = None,
        batch_size: int = 32,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(events, labels, classes, like)
        n = len(events)
        if like is None:
            self.preprocess = preprocess and preprocess.adapted(DataSummary.of(spread(events, _SURVEYED)))
            summary = DataSummary.of(map(self._conditioned, spread(events, _SURVEYED)))
            self.features = (FeatureTensor() if features is None else features).adapted(summary)
        elif features is None and preprocess is None:
            self.features, self.preprocess = like.features, like.preprocess
        else:
            raise TremoraError("Give either `like`, or features and preprocess, not both.")
        batches = []
        for first in track(range(0, n, batch_size), "Computing feature tensors"):
            batch = Waveforms.concat(
                [self._conditioned(events[i]) for i in range(n)[first : first + batch_size]]
            )
            if batch.sampling_rate != self.features.sampling_rate:
                raise TremoraError(
                    f"Got events at {batch.sampling_rate:g} Hz, not {self.features.sampling_rate:g} Hz. "
                    "Give the training set a `preprocess`, which resamples."
                )
            with torch.no_grad():
                batches.append(self.features.describe(batch.to(device)).pooled().cpu())
        tensors = torch.cat(batches)
        self.missing = tensors.isnan()
        self.mean = (
            tensors.nanmean(0).nan_to_num() if like is None else getattr(like, "head", like).mean.cpu()
        )
        self.tensors = tensors.where(~self.missing, self.mean)

    def packed(self) -> TraceStore:
        n, count = len(self), (~self.missing.flatten(1).all(1)).long().numpy()
        rows = self.tensors.where(~self.missing, torch.nan)
        return TraceStore(rows, 0, np.arange(n), count, np.zeros(n, int), np.ones(n, np.float32))

    def __getitem__(self, index: int) -> Tensor | tuple[Tensor, Tensor]:
        return self.tensors[index] if self.labels is None else (self.tensors[index], self.labels[index])

    def _conditioned(self, event: Waveforms) -> Waveforms:
        return event if self.preprocess is None else self.preprocess(event)
