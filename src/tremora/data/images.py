"""A PyTorch dataset of spectrogram images."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tremora.config.build import settings_of
from tremora.data.augment import Augment, rendered
from tremora.data.datasets import EventDataset, Labels
from tremora.data.events import EventSet, spread
from tremora.data.traces import StreamedTraces, TraceStore
from tremora.errors import TremoraError, log
from tremora.features.base import Rows
from tremora.features.spectrogram import Spectrogram
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.signal.passes import in_passes
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import DataSummary, Waveforms


class SpectrogramDataset(EventDataset[tuple[Rows, Tensor]]):
    """Images of the live traces of events, rendered a batch at a time on `device`.

    An item is `(rows, targets)`. `rows.values` is (trace, channel, frequency, time), and `rows.event` says
    which of the batch's events each image shows. `targets` are those events' class numbers or, without
    `labels`, their places in the dataset. Give a DataLoader `collate_fn=SpectrogramDataset.collate`.

    Args:
        events: single events, as `tremora.read_events` returns them.
        labels: a class name or number for each event.
        classes: the names in the order of their numbers; by default alphabetical.
        like: the training set, or an `EventNetwork`. These events then get its window, images and classes.
            Otherwise each dataset chooses a window for its own events.
    """

    features: Spectrogram
    preprocess: Preprocess

    def __init__(
        self,
        events: Sequence[Waveforms],
        spectrogram: Spectrogram | None = None,
        preprocess: Preprocess | None = None,
        augment: Augment | None = None,
        device: torch.device | str = "cpu",
        *,
        labels: Labels | None = None,
        classes: Sequence[str] | None = None,
        like: Any = None,
    ) -> None:
        super().__init__(events, labels, classes, like)
        self.augment, self.device = augment, device
        if like is not None:
            if spectrogram is not None or preprocess is not None:
                raise TremoraError("Give either `like`, or spectrogram and preprocess, not both.")
            self.preprocess, self.features = (
                like.preprocess,
                getattr(like.features, "spectrogram", like.features),
            )
            if not isinstance(self.features, Spectrogram):
                raise TremoraError("`like` has no images. Use a FeatureTensorDataset.")
            return
        data = self.summary
        self.preprocess = (preprocess or Preprocess()).adapted(data)
        if self.preprocess.n_samples is None:
            raise TremoraError("Images need one fixed window. Set the preprocessing's window_s.")
        self.features = (spectrogram or Spectrogram()).adapted(self.preprocess.summary(data))
        if self.preprocess != preprocess:
            log.info(f"This dataset takes {self.preprocess}. Give it as `like` to any other.")

    @cached_property
    def summary(self) -> DataSummary:
        """What "auto" settings are chosen from."""
        if isinstance(self.events, EventSet) and self.labels is not None:
            return self.events.summary()
        return DataSummary.of(spread(self.events, 200))

    @property
    def spectrogram(self) -> Spectrogram:
        return self.features

    def __getitem__(self, index: int) -> tuple[Rows, Tensor]:
        return self.__getitems__([index])

    def __getitems__(self, indices: Sequence[int]) -> tuple[Rows, Tensor]:
        store = TraceStore.in_memory([self.events[i] for i in indices], self.preprocess)
        rows, event = store.traces_of(events := np.arange(len(indices)))
        if self.augment is not None:
            rng = np.random.default_rng(int(torch.randint(1 << 62, ())))
            rows = np.sort(
                store.draw(events, rng, self.augment.drop_station, None, self.augment.drop_component)[0]
            )
        traces = store.read(rows).to(self.device)
        images = traces.new_zeros(0, *map(len, self.features.modes().values()))
        if len(traces):
            renderer = partial(in_passes, self.features.renderer(traces.shape[1]).to(self.device))
            images = rendered(renderer, traces.nan_to_num(), ~traces.isnan(), self.augment)
        owner, weight = (torch.from_numpy(x[rows]).to(self.device) for x in (event, store.weight))
        targets = torch.tensor(indices) if self.labels is None else self.labels[list(indices)]
        return Rows(images, owner, len(indices), weight), targets

    @staticmethod
    def collate(batch: tuple[Rows, Tensor]) -> tuple[Rows, Tensor]:
        return batch

    def packed(self) -> TraceStore | StreamedTraces:
        """Return the preprocessed traces, in a file of the cache that all subsets of these events share."""
        events = self.event_set
        if events.streams:
            return StreamedTraces(events, self.preprocess, np.arange(len(events)))
        whole = events.whole or events
        contents = [record.content for record in whole.records]
        key = digest(contents, settings_of(self.preprocess), code_digest(TraceStore.__module__))
        place = {content: i for i, content in enumerate(contents)}
        store = TraceStore.build(whole, self.preprocess, Cache(cache_folder() / "traces"), key)
        return store.subset(np.array([place[record.content] for record in events.records]))
