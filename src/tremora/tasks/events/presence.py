"""Where a record's signal lies, and what its size means for the decision: none, or far more than usual."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from tremora.features.base import FeatureSet, Rows
from tremora.model.representation import Representation
from tremora.signal.conditioned import live_traces
from tremora.signal.onset import CLEAR_DB
from tremora.signal.preprocess import Preprocess
from tremora.waveforms import DataSummary, Waveforms

STEADY_DB = 5.0  # about the most that steady noise reaches
_MARGIN = 0.8


@dataclass(eq=False, repr=False, kw_only=True)
class _Level(FeatureSet):
    """The level of an event as a feature, so that it is cached and shares the members' preprocessing."""

    def describe(self, waveforms: Waveforms) -> Rows:
        traces = live_traces(waveforms)
        level = traces.levels.event_level() if len(traces) else traces.samples.new_zeros(len(waveforms))
        return Rows(level[:, None], torch.arange(len(level), device=level.device), len(level))

    def names(self) -> list[str]:
        return ["level over the noise, dB"]


@dataclass(eq=False, repr=False, kw_only=True)
class _Span(FeatureSet):
    def describe(self, waveforms: Waveforms) -> Rows:
        traces, n = live_traces(waveforms), len(waveforms)
        span = torch.stack(traces.levels.event_span(), 1) if len(traces) else traces.samples.new_zeros(n, 2)
        return Rows(span.float(), torch.arange(n, device=span.device), n)

    def names(self) -> list[str]:
        return ["first sample", "sample after the last"]


def spans_in(events: Sequence[Waveforms], data: DataSummary, device: torch.device) -> np.ndarray:
    """Return the sample at which each event begins in its record, and the one after its last: (event, 2)."""
    spans = Representation(Preprocess(window_s=None).adapted(data), {"features": _Span()})
    return spans.rows(events, device).values.long().numpy()


def level_of(preprocess: Preprocess) -> Representation:
    """Return the representation whose one value is how far an event stands above its noise, in dB."""
    return Representation(preprocess, {"features": _Level()})


def faintest_db(levels: np.ndarray, y: np.ndarray, n_classes: int, background: int | None) -> np.ndarray:
    """Return the level that a record needs to be given each class.

    It is `CLEAR_DB`, or less for a class that has fainter events. It is below what steady noise reaches only
    for a class with many events like that, as tremor and rain have. The background class needs none.
    """
    y, needed = y[: len(levels)], np.zeros(n_classes)  # a network's validation events come last
    for k in set(y) - {background}:
        faint, weak = _MARGIN * np.quantile(levels[y == k], (0.05, 0.2))
        needed[k] = min(max(faint, min(weak, STEADY_DB)), CLEAR_DB)
    return needed


@dataclass(frozen=True)
class SizeAllowance:
    """What novelty is divided by. Very large events are rare, so size alone makes them unfamiliar.

    It rises from 1 at `from_db` above the noise to `factor` at `to_db`.
    """

    from_db: float = 25.0
    to_db: float = 40.0
    factor: float = 1.5

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, (self.from_db, self.to_db), (1.0, self.factor))
