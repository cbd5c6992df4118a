"""The peer of Tremora's fine-tuning: a SciPy spectrogram per item, and a float32 network in the plain layout.

It is given the same preprocessed traces, backbone, cut, frozen layers, head and loss.
"""

import numpy as np
import scipy.signal
import timm
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from tremora.data.traces import TraceStore
from tremora.nn.backbones import BackboneSettings
from tremora.nn.heads import WeightLayer
from tremora.nn.heads.head import Head
from tremora.nn.maps import Pooling


class Images(Dataset[tuple[Tensor, int]]):
    """An event's images: all its traces, or `per_event` of them drawn at random."""

    def __init__(self, store: TraceStore, y: np.ndarray, size: int, per_event: int | None) -> None:
        self.traces = [
            store.read(store.traces_of(np.array([i]))[0]).nan_to_num().numpy() for i in range(len(y))
        ]
        self.y, self.size, self.per_event = y, size, per_event

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        traces = self.traces[index]
        drawn = torch.randperm(len(traces))[: self.per_event].tolist()
        return torch.stack([self.image(traces[i]) for i in drawn]), int(self.y[index])

    def image(self, trace: np.ndarray) -> Tensor:
        power = scipy.signal.spectrogram(trace, window="hann", nperseg=256, noverlap=192)[2]
        level = np.clip(10 * np.log10(power / power.max() + 1e-12) / 60 + 1, 0, 1)
        image = F.interpolate(torch.from_numpy(level)[None, None].float(), (self.size,) * 2, mode="bilinear")
        return (4 * image[0] - 2).repeat(3, 1, 1)

    def loader(self, batch_size: int, shuffle: bool) -> DataLoader:
        return DataLoader(self, batch_size, shuffle, collate_fn=_collate)


def _collate(items: list[tuple[Tensor, int]]) -> tuple[Tensor, list[int], Tensor]:
    images, targets = zip(*items, strict=True)
    return torch.cat(images), [len(x) for x in images], torch.tensor(targets)


class Maps(nn.Module):
    """Each event's mean pooled feature map, from a ResNet."""

    def __init__(self, backbone: BackboneSettings, pooling: Pooling) -> None:
        super().__init__()
        self.pooling = pooling
        pretrained = backbone.weights == "pretrained"
        self.body = timm.create_model(
            backbone.name, pretrained, features_only=True, out_indices=[backbone.layer]
        )
        for module in list(self.body.children())[:-1]:  # as backbone.freeze=auto: the last stage learns
            module.requires_grad_(False)
        self.eval()

    def forward(self, images: Tensor, counts: list[int]) -> Tensor:
        return torch.stack([maps.mean(0) for maps in self.pooling(self.body(images)[0]).split(counts)])


def epoch(
    maps: Maps,
    head: Head,
    loader: DataLoader,
    objective: nn.Module,
    optimizer: torch.optim.Optimizer,
    margin: float,
    schedule: torch.optim.lr_scheduler.LRScheduler | None = None,
) -> None:
    layer = head.layer
    assert isinstance(layer, WeightLayer)
    for images, counts, target in loader:
        images, target = (x.to(next(head.parameters()).device) for x in (images, target))
        loss = objective(head(maps(images, counts)), target) + margin * layer.squared_norm().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if schedule is not None:
            schedule.step()
