"""Families of repeating events: those that a chain of well-correlated pairs joins, as in REDPy."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np
import torch
import torch.nn.functional as F
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from torch import Tensor

from tremora.data.events import EventSet
from tremora.monitor.similar.neighbours import neighbour_pairs
from tremora.monitor.similar.settings import FamilySettings
from tremora.monitor.similar.windows import Band, start_in_record
from tremora.progress import track
from tremora.signal.correlation import correlate
from tremora.waveforms import Waveforms

_SAMPLES_AT_ONCE = {"cpu": 1 << 18, "cuda": 1 << 25}
_BINS = 96


@dataclass(frozen=True, eq=False)
class Cuts:
    """Each event's window with `lag` samples on either side, on one trace of each station.

    Attributes:
        samples: (event, station, time), with a peak of one; zero where a station did not record it.
        places: (event, 2), a number for its clock or file, and the second at which its window begins.
    """

    samples: Tensor
    stations: list[str]
    band: Band
    lag: int
    places: np.ndarray

    @classmethod
    def of(cls, events: EventSet, band: Band, lag: int, max_stations: int, device: torch.device) -> Cuts:
        seen = Counter(name for record in events.records for name in record.stations)
        stations = sorted(sorted(seen, key=lambda name: (-seen[name], name))[:max_stations])
        samples = torch.zeros(len(events), len(stations), band.length + 2 * lag)
        places, clocks = np.zeros((len(events), 2)), dict[object, int]()
        alike = defaultdict(list)  # padding would change the filter's edges
        for i, record in enumerate(events.records):
            alike[record.duration_s].append(i)
        batches = []
        for duration_s, own in alike.items():
            step = max(_at_once(device) // round(duration_s * band.rate * len(seen) + 1), 1)
            batches += [own[at : at + step] for at in range(0, len(own), step)]
        for indices in track(batches, "Cutting windows"):
            records = [events.records[i] for i in indices]
            starts = [start_in_record(r.event, r.start, events.around_s[0], band.rate) for r in records]
            x, firsts = band.windows(
                Waveforms.concat([_one_trace(events[i]) for i in indices]).to(device), starts, lag
            )
            x = (x / x.abs().amax(-1, keepdim=True).clamp_min(1e-37))[:, :, 0].cpu()
            for i, record, start, first, traces in zip(indices, records, starts, firsts, x, strict=True):
                kept = [s for s, name in enumerate(record.stations) if name in stations]
                samples[i, [stations.index(record.stations[s]) for s in kept]] = traces[kept]
                span = (record.event.file_parts() or (record.event,))[0]
                clock = i if span.start is None else None if span.utc else record.event.paths
                begins_s = (span.start or 0) + (first - (start.sample or 0)) / band.rate
                places[i] = clocks.setdefault(clock, len(clocks)), begins_s
        return cls(samples, stations, band, lag, places)

    def are_distinct(self, pairs: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Mark the pairs that match by being alike, and not by being the very same samples."""
        clock, distance_s = (self.places[pairs[:, 1]] - self.places[pairs[:, 0]]).T
        return (clock != 0) | (np.abs(distance_s + lags / self.band.rate) > self.band.window_s / 4)

    @property
    def windows(self) -> Tensor:
        return self.samples[..., self.lag : self.lag + self.band.length]

    def spectra(self, device: torch.device) -> Tensor:
        """Return unit vectors that no shift in time changes: each station's amplitude spectrum, side by side.

        The events' mean spectrum is taken away, so that what tells them apart counts.
        """
        hz = np.fft.rfftfreq(self.band.length, 1 / self.band.rate)
        low, high = np.searchsorted(hz, [self.band.low_hz, self.band.high_hz]).tolist()
        parts = []
        for x in self.windows.split(max(_at_once(device) // self.windows[0].numel(), 1)):
            size = torch.fft.rfft(x.to(device))[..., low : high + 1].abs()
            parts.append(F.normalize(F.adaptive_avg_pool1d(size, min(_BINS, size.shape[-1])), dim=-1))
        spectra = torch.cat(parts)
        live = spectra.any(-1, keepdim=True)
        spectra -= live * spectra.sum(0) / live.sum(0).clamp_min(1)
        return F.normalize(spectra.flatten(1))

    def correlations(self, pairs: Tensor, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's best mean correlation over its shared stations, at one lag for all of them.

        Also return that lag: the samples by which the second's window must move to match the first's.
        """
        live, found = self.windows.any(-1), []
        for part in track(pairs.split(max(_at_once(device) // self.samples[0].numel(), 1)), "Correlating"):
            first, second = part.T
            each = correlate(self.samples[second].to(device), self.windows[first].to(device))
            shared = (live[first] & live[second]).sum(1, keepdim=True).clamp_min(1).to(device)
            found.append((each.sum(1) / shared).max(1))
        values, lags = (torch.cat(own).cpu().numpy() for own in zip(*found, strict=True))
        return values.clip(-1, 1), lags - self.lag

    def aligned(self, events: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return the windows of some events, each moved by its shift: (event, station, time)."""
        reach = int(np.abs(shifts).max())
        index = torch.from_numpy(shifts[:, None] + reach + self.lag + np.arange(self.band.length))
        return F.pad(self.samples[events], (reach, reach)).take_along_dim(index[:, None], -1).numpy()


@dataclass(frozen=True, eq=False)
class Families:
    """Arrays with a value for each event.

    Attributes:
        family: numbered from 1 in the order of their first events; 0 for an orphan.
        correlation: with the event that it is most like; NaN if there is no other.
        shift: the samples by which its window moves to line up with its family's core.
        cores: for each family, the member with the strongest links.
    """

    family: np.ndarray
    correlation: np.ndarray
    shift: np.ndarray
    cores: list[int]


def find_families(
    cuts: Cuts, order: np.ndarray, settings: FamilySettings, seed: int, device: torch.device
) -> Families:
    """Link each event to the neighbours that it correlates with. `order` lists the events by time."""
    n = len(cuts.samples)
    if n < 2:
        return Families(np.zeros(n, int), np.full(n, np.nan), np.zeros(n, int), [])
    pairs = neighbour_pairs(cuts.spectra(device), settings.neighbors, seed).cpu()
    values, lags = cuts.correlations(pairs, device)
    distinct = cuts.are_distinct(pairs.numpy(), lags)
    (first, second), values, lags = pairs.numpy()[distinct].T, values[distinct], lags[distinct]
    best = np.full(n, np.nan)
    for side in (first, second):
        np.fmax.at(best, side, values)
    linked = values >= settings.threshold
    first, second, values, lags = first[linked], second[linked], values[linked], lags[linked]
    tree = minimum_spanning_tree(coo_array((2 - values, tuple(np.array([first, second], np.int32))), (n, n)))
    component = connected_components(tree, directed=False)[1]
    sizes = np.bincount(component)
    numbers = np.zeros(len(sizes), int)
    named = [c for c in dict.fromkeys(component[order].tolist()) if sizes[c] > 1]
    numbers[named] = np.arange(1, len(named) + 1)
    strength = np.bincount(first, values, n) + np.bincount(second, values, n)
    by_strength = np.argsort(strength, kind="stable")
    strongest = dict(zip(component[by_strength].tolist(), by_strength.tolist(), strict=True))
    cores = [strongest[c] for c in named]
    return Families(numbers[component], best, _shifts(tree, cores, first, second, lags), cores)


def _shifts(
    tree: coo_array, cores: list[int], first: np.ndarray, second: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """Add up the lags along the strongest links, outwards from each core."""
    n, tree = tree.shape[0], tree.tocoo()
    rows, columns = np.r_[tree.row, np.full(len(cores), n)], np.r_[tree.col, cores].astype(int)
    rooted = coo_array((np.ones(len(rows)), (rows, columns)), (n + 1, n + 1))  # node n joins the cores
    visited, parent = breadth_first_order(rooted, n, directed=False)
    lag = dict(zip(zip(first.tolist(), second.tolist(), strict=True), lags.tolist(), strict=True))
    shift = np.zeros(n + 1, int)
    for event in visited[1 + len(cores) :].tolist():
        other = int(parent[event])
        shift[event] = shift[other] + (lag[other, event] if other < event else -lag[event, other])
    return shift[:n]


def _one_trace(event: Waveforms) -> Waveforms:
    """Keep each station's vertical, or else its first live component."""
    first = event.live.to(torch.uint8).argmax(2, keepdim=True)[..., None]
    return replace(
        event, samples=event.samples.take_along_dim(first, 2), real=event.real.take_along_dim(first, 2)
    )


def _at_once(device: torch.device) -> int:
    return _SAMPLES_AT_ONCE.get(device.type, 1 << 22)
