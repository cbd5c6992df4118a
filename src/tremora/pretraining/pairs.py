"""Pairs of records of one event: simulated, or taken from recordings."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from tremora.errors import TremoraError
from tremora.signal.onset import CLEAR_DB, signal_level
from tremora.simulate.draws import Draws
from tremora.simulate.records import AIR, GROUND, N_SAMPLES, Records, simulate
from tremora.simulate.stations import recorded
from tremora.waveforms import Waveforms

_MOST_TRACES = 6  # of one event
_FEWEST_EVENTS = 8
_SIZES = (30.0, 3000.0)  # a real trace has its own noise, so little is added


class Pairs(Protocol):
    """Batches in which record k of the first half and record k of the second are of one event."""

    @property
    def sampling_rate(self) -> float: ...
    @property
    def n_samples(self) -> int: ...
    @property
    def about(self) -> dict[str, Any]: ...
    def batches(self, n: int, draws: Sequence[Draws]) -> list[Records]: ...


@dataclass(frozen=True)
class SimulatedPairs:
    """New sources at every step, each at two stations. Sound is drawn as if it were slowed down."""

    sound_share: float
    sampling_rate: float = GROUND.sampling_rate
    n_samples: int = N_SAMPLES

    @property
    def about(self) -> dict[str, Any]:
        return {"source": "simulated events"}

    def batches(self, n: int, draws: Sequence[Draws]) -> list[Records]:
        """Return a batch for each of `draws`. Those of one medium are simulated together."""
        # The seed decides, so that the host need not wait for a number from the device.
        sound = [
            np.random.default_rng(own.generator.initial_seed()).random() < self.sound_share for own in draws
        ]
        made = {}
        for kind in set(sound):
            all_ = simulate(AIR if kind else GROUND, n * sound.count(kind), 2, draws[sound.index(kind)])
            by_step = (x.unflatten(0, (2, -1, n)).transpose(0, 1).flatten(1, 2) for x in vars(all_).values())
            made[kind] = map(Records, *by_step)
        return [next(made[kind]) for kind in sound]


@dataclass(frozen=True, eq=False)
class RecordedPairs:
    """Real events, streamed from a file of their clearest traces.

    A pair is two of an event's traces, or its only one twice. Each is recorded anew at a simulated station,
    so that the two differ in site and noise even then.

    Attributes:
        bounds: where each event's traces begin in the file, and where the last one's end.
        content: a digest of the traces.
    """

    file: Path
    bounds: np.ndarray
    sampling_rate: float
    n_samples: int
    content: str

    @classmethod
    def write(cls, events: Iterable[Waveforms], file: Path, source: str) -> RecordedPairs:
        """Keep preprocessed `events` in `file`, holding one in memory at a time."""
        bounds, content = [0], hashlib.sha256()
        with file.open("wb") as stream:
            for event in events:
                samples, real, _ = event.traces()
                if not len(samples):
                    continue
                level, order = signal_level(samples, real, event.sampling_rate).sort(descending=True)
                kept = order[: int((level > CLEAR_DB).sum().clamp(1, _MOST_TRACES))]
                scaled = samples / samples.abs().amax(-1, keepdim=True)
                data = scaled.where(real, torch.nan)[kept].half().numpy().tobytes()
                stream.write(data)
                content.update(data)
                bounds.append(bounds[-1] + len(kept))
        if len(bounds) <= _FEWEST_EVENTS:
            raise TremoraError(
                f"{source}: {len(bounds) - 1} events were found, and pretraining needs at least "
                f"{_FEWEST_EVENTS} (hundreds, to help). Give more recordings."
            )
        return cls(file, np.array(bounds), event.sampling_rate, samples.shape[-1], content.hexdigest())

    @property
    def about(self) -> dict[str, Any]:
        return {
            "source": f"{len(self):,} recorded events",
            "traces": int(self.bounds[-1]),
            "sampling_rate": self.sampling_rate,
            "window_s": self.n_samples / self.sampling_rate,
            "sha256": self.content,
        }

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def batches(self, n: int, draws: Sequence[Draws]) -> list[Records]:
        return [self.batch(n, own) for own in draws]

    def batch(self, n: int, draws: Draws) -> Records:
        rng = np.random.default_rng(draws.generator.initial_seed())
        events = rng.choice(len(self), min(n, len(self)), replace=False)
        counts = np.diff(self.bounds)[events]
        first = rng.integers(counts)
        second = (first + rng.integers(1, np.maximum(counts, 2))) % counts
        traces = np.memmap(self.file, np.float16, "r").reshape(-1, self.n_samples)
        stored = torch.from_numpy(traces[(self.bounds[events] + [first, second]).ravel()]).to(draws.device)
        clean = stored.float().nan_to_num()
        samples, real = recorded(clean, _SIZES, draws)
        real = real & ~stored.isnan()
        return Records(samples * real, real, clean)
