"""A PyTorch dataset of spectrogram images, for users' own training loops."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch.utils.data import Dataset

from tremora.data.augment import Augment
from tremora.data.events import spread
from tremora.features.base import Rows
from tremora.features.spectrogram import Spectrogram
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import DataSummary, Waveforms


class SpectrogramDataset(Dataset[tuple[Rows, torch.Tensor]]):
    """Images of the live traces of events, rendered a batch at a time on `device`.

    An item is `(rows, indices)`: `rows.values` is (trace, channel, frequency, time), `rows.event` says which
    of the batch's events each image shows, and `indices` are those events' places in the dataset. Give a
    DataLoader `collate_fn=SpectrogramDataset.collate`.
    """

    def __init__(
        self,
        events: Sequence[Waveforms],
        spectrogram: Spectrogram | None = None,
        preprocess: Preprocess | None = None,
        augment: Augment | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.events, self.augment, self.device = events, augment, device
        data = DataSummary.of(spread(events, 200))
        self.preprocess = (preprocess or Preprocess()).adapted(data)
        if self.preprocess.n_samples is None:
            raise ValueError("Images need one fixed window. Set the preprocessing's window_s.")
        self.spectrogram = (spectrogram or Spectrogram()).adapted(self.preprocess.summary(data))

    def __len__(self) -> int:
        return len(self.events)

    def __getitem__(self, index: int) -> tuple[Rows, torch.Tensor]:
        return self.__getitems__([index])

    def __getitems__(self, indices: Sequence[int]) -> tuple[Rows, torch.Tensor]:
        batch = Waveforms.concat([self.preprocess(self.events[i]) for i in indices]).to(self.device)
        if self.augment is None:
            return self.spectrogram.describe(batch), torch.tensor(indices)
        draw = torch.rand(batch.samples.shape[:2], device=self.device) * batch.live.any(-1)
        kept = (draw >= self.augment.drop_station) | (draw == draw.amax(1, keepdim=True))
        batch = batch.keeping(kept[..., None])
        samples, real = self.augment.traces(batch.samples.flatten(0, 2), batch.real.flatten(0, 2))
        batch = replace(batch, samples=samples.view_as(batch.samples), real=real.view_as(batch.real))
        rows = self.spectrogram.describe(batch)
        return replace(rows, values=self.augment.images(rows.values)), torch.tensor(indices)

    @staticmethod
    def collate(batch: tuple[Rows, torch.Tensor]) -> tuple[Rows, torch.Tensor]:
        return batch
