"""A preprocessed batch, with what all of its feature sets share: its live traces and their weights."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

from torch import Tensor

from tremora.signal.onset import Places, SignalLevels
from tremora.waveforms import Waveforms


class LiveTraces:
    """A batch's live traces (trace, time), each one's `event`, and their signal `levels`. Change nothing."""

    def __init__(self, batch: Waveforms) -> None:
        rows, slots = batch.live.flatten().nonzero()[:, 0], batch.samples.shape[1:3].numel()
        self.samples, self.real = (x.flatten(0, 2).index_select(0, rows) for x in (batch.samples, batch.real))
        self.event, self.rate = rows // slots, batch.sampling_rate
        self._places = Places(self.event, rows % slots, (len(batch), slots))

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def levels(self) -> SignalLevels:
        return SignalLevels(self.samples, self.real, self.rate, self._places)

    @cached_property
    def weight(self) -> Tensor:
        """Each trace's weight in its event."""
        return self.levels.weight() if len(self) else self.samples.new_zeros(0)


@dataclass(frozen=True, eq=False)
class Windows(Waveforms):
    """A preprocessed batch whose live traces are found and weighed once, for every feature set."""

    @cached_property
    def shared(self) -> LiveTraces:
        return LiveTraces(self)

    def plain(self) -> Waveforms:
        return Waveforms(**{field.name: getattr(self, field.name) for field in fields(self)})


def live_traces(batch: Waveforms) -> LiveTraces:
    return batch.shared if isinstance(batch, Windows) else LiveTraces(batch)
