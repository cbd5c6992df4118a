"""From pieces of channels to one block of samples: the one place where the recording rules are applied."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tremora.io import limits
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.grid import Grid, coverage, on_grid
from tremora.io.recordings.inventory import Inventory
from tremora.io.recordings.pieces import NS, Finding, Piece, clipped, nominal_rate, stretches, unbroken
from tremora.signal import response
from tremora.signal.resample import HALF_WIDTH

if TYPE_CHECKING:
    from tremora.waveforms import Waveforms

_SLOWEST_HZ = {False: 10.0, True: 1000.0}  # margins suffice from these recorded rates up: seismic, sound

NOTES = {
    "skipped": "skipped",
    "damaged": "partly unreadable",
    "year": "wrong year in the header",
    "apart": "clock far from the other traces'",
    "no response": "no response, left out",
    "dead": "dead",
    "gap": "gap",
    "overlap": "overlapping traces disagree",
    "low rate": "recorded at a lower rate",
    "short": "short record",
}
"""The findings that go into an event's note. The others ("unused", "other sensor") follow from settings."""


@dataclass(frozen=True, eq=False)
class Reading:
    """One event, or one block of a scan.

    Attributes:
        samples: float32 (station, component, time), with `real` as in `Waveforms`.
        start: POSIX time of the first sample, or None without a clock.
        channels: for each live (station, component) index, its channel and the rate it was recorded at.
    """

    samples: np.ndarray
    real: np.ndarray
    sampling_rate: float
    stations: tuple[str, ...]
    start: float | None
    unit: str
    channels: dict[tuple[int, int], tuple[Channel, float]] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    band: tuple[float, float] | None = None

    @cached_property
    def waveforms(self) -> Waveforms:
        """A batch of one, which shares this reading's memory."""
        import torch

        from tremora.waveforms import Waveforms

        samples, real = torch.from_numpy(self.samples)[None], torch.from_numpy(self.real)[None]
        return Waveforms(
            samples, real, self.sampling_rate, (self.stations,), (self.start,), (self.band,), self.unit
        )

    @property
    def lowest_rate(self) -> float:
        """The lowest rate at which a trace in use was recorded."""
        return min((rate for _, rate in self.channels.values()), default=self.sampling_rate)

    @property
    def notes(self) -> tuple[str, ...]:
        return describe(self.findings, NOTES)


def describe(findings: Iterable[Finding], kinds: dict[str, str], most: int = 30) -> tuple[str, ...]:
    """Return one line for each of `kinds` that was found, naming at most `most` subjects."""
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for kind, subject, detail, *_ in findings:
        found[kind].setdefault(subject, f"{subject} ({detail})" if subject and detail else subject or detail)
    lines = []
    for kind, text in kinds.items():
        if cases := list(found[kind].values()):
            more = f" and {len(cases) - most} more" if len(cases) > most else ""
            lines.append(f"{text}: {', '.join(cases[:most])}{more}")
    return tuple(lines)


class Assembler:
    """Applies the settings and the inventory to pieces, whether of files, services or live feeds."""

    def __init__(self, settings: RecordingSettings, inventory: Sequence[str] = ()) -> None:
        self.settings = settings
        self.inventory = Inventory(inventory, settings) if inventory else None
        self.find_clipping = False
        self._components: dict[Channel, str | None] = {}

    def margin_s(self, sampling_rate: float | None, sound: bool = False) -> float:
        """Return how far before and after a block the recordings can affect its samples."""
        slowest = min(sampling_rate or math.inf, _SLOWEST_HZ[sound])
        margin = max(self.settings.flat_s, 20 / slowest) + (HALF_WIDTH + 2) / slowest
        return margin + (
            response.reach_s(self.settings.response_low_hz) if self.inventory and not sound else 0
        )

    def uses(self, channel: Channel, sound: bool = False) -> bool:
        if sound:
            return self.settings.wants_channel(channel)
        if channel not in self._components:
            wanted = self.settings.wants_station(channel) and self.settings.wants_channel(channel)
            self._components[channel] = self.settings.component(channel) if wanted else None
        return self._components[channel] is not None

    def select(self, pieces: Iterable[Piece], findings: list[Finding]) -> list[Piece]:
        """Keep the pieces of the channels in use. Sound is left out beside ground motion."""
        pieces = [piece for piece in pieces if len(piece.data)]
        kept = [piece for piece in pieces if self.uses(piece.channel, piece.sound)]
        kept = [piece for piece in kept if not piece.sound] or kept
        used = dict.fromkeys(piece.channel for piece in kept)
        for channel in dict.fromkeys(piece.channel for piece in pieces):
            if channel not in used:
                findings.append(Finding("unused", str(channel)))
        limits.check(
            len(used), limits.CHANNELS, "There are {} channels", "Choose some with recordings.stations."
        )
        return kept

    def common_rate(self, pieces: Sequence[Piece]) -> float:
        """Return the rate of most stations' first-choice sensors, and the higher one in a tie."""
        rates = Counter(
            nominal_rate(channel[0].rate)
            for sensors in self._stations(pieces, ()).values()
            for channel in sensors[0].values()
        )
        return max(rates, key=lambda rate: (rates[rate], rate))

    def block(
        self,
        pieces: Sequence[Piece],
        grid: Grid,
        findings: list[Finding],
        *,
        remove_offset: bool,
        clashing: Collection[str] = (),
        windows: dict[Channel, tuple[int, int]] | None = None,
    ) -> Reading:
        """Put selected pieces on a grid. With no live trace, the block has no station names.

        `clashing` are station codes to be named with their network, and `windows` a channel's own times.
        """
        sound = any(piece.sound for piece in pieces)
        stations = self._stations(pieces, clashing)
        depth = 1 + max((c for sensors in stations.values() for s in sensors for c in s), default=0)
        shape = (max(len(stations), 1), depth, grid.size)
        fix = "Use a shorter stretch, fewer stations or a lower rate."
        limits.check(math.prod(shape), limits.SAMPLES, "This needs {} samples at once", fix)
        samples, real = np.zeros(shape, np.float32), np.zeros(shape, bool)
        names: list[str] = []
        channels: dict[tuple[int, int], tuple[Channel, float]] = {}
        for name, sensors in stations.items():
            row, taken = len(names), False
            for sensor in sensors:
                if taken:
                    findings.extend(Finding("other sensor", str(own[0].channel)) for own in sensor.values())
                    continue
                for c, own in sensor.items():
                    times = [t for piece in own for t in windows[piece.channel]] if windows else None
                    window = (min(times), max(times)) if times else None
                    if rate := self._trace(
                        own, grid, window, samples[row, c], real[row, c], findings, remove_offset
                    ):
                        channels[row, c], taken = (own[0].channel, rate), True
            names += [name] * taken
        keep = slice(max(len(names), 1)), slice(1 + max((c for _, c in channels), default=0))
        lowest = min((rate for _, rate in channels.values()), default=grid.rate)
        if lowest < 0.99 * grid.rate:
            detail = f"{lowest:g} Hz where {grid.rate:g} Hz is needed, so nothing above {lowest / 2:g} Hz"
            findings.append(Finding("low rate", "", detail))
        return Reading(
            np.ascontiguousarray(samples[keep]),
            np.ascontiguousarray(real[keep]),
            grid.rate,
            tuple(names),
            grid.time(0) if all(piece.clock for piece in pieces) else None,
            "full scale" if sound else "m/s" if self.inventory else "counts",
            channels,
            tuple(findings),
        )

    def _stations(
        self, pieces: Sequence[Piece], clashing: Collection[str]
    ) -> dict[str, list[dict[int, list[Piece]]]]:
        """Sort pieces by station name, sensor in order of choice, and component."""
        by_channel: dict[Channel, list[Piece]] = defaultdict(list)
        for piece in pieces:
            by_channel[piece.channel].append(piece)
        sound = any(piece.sound for piece in pieces)
        clashing = {*clashing, *clashing_stations(by_channel)}
        audio = sorted({int(channel.code) for channel in by_channel}) if sound else []
        found: dict[str, dict[tuple, dict[int, list[Piece]]]] = defaultdict(lambda: defaultdict(dict))
        for channel, own in sorted(by_channel.items()):
            name = station_name(channel, clashing)
            if sound:
                found[name][()][audio.index(int(channel.code))] = own
                continue
            twin = by_channel.get(channel._replace(location=""), []) if channel.location == "00" else []
            if twin and not _simultaneous(own, twin):  # one sensor whose location was written in two ways
                channel = channel._replace(location="")
            sensor = found[name][self.settings.sensor_rank(channel)]
            same = sensor.setdefault("ZNE".index(self.settings.component(channel) or "Z"), [])
            if not same or same[0].channel.code == channel.code:
                same += own
            elif channel.code[-1] in "ZNE":  # HHN beside HH1 is the rotated copy
                same[:] = own
        return {name: [found[name][rank] for rank in sorted(found[name])] for name in sorted(found)}

    def _trace(
        self,
        pieces: list[Piece],
        grid: Grid,
        window: tuple[int, int] | None,
        samples: np.ndarray,
        real: np.ndarray,
        findings: list[Finding],
        remove_offset: bool,
    ) -> float | None:
        """Fill one trace. Return the rate it was recorded at, or None if it is not live."""
        channel, inventory = pieces[0].channel, None if pieces[0].sound else self.inventory
        bounds = (0, grid.size)
        if window:
            first, last = (
                min(max(round((t - grid.start_ns) * grid.rate / NS), 0), grid.size) for t in window
            )
            bounds = first, last
        runs = unbroken(pieces, self.settings.flat_s, findings)
        if all(run.data[0] == run.data[-1] and run.data.min() == run.data.max() for run in runs):
            if any(piece.end_ns > grid.start_ns and piece.start_ns < grid.end_ns for piece in pieces):
                findings.append(Finding("dead", str(channel)))
            return None
        if self.find_clipping and any(
            clipped(run.cut(*(window or (grid.start_ns, grid.end_ns)))) for run in runs
        ):
            findings.append(Finding("clipped", str(channel)))
        if inventory:
            runs = [part for run in runs for part in inventory.split_at_epochs(run)]
        placed: list[tuple[int, np.ndarray, float]] = []
        for run, first, last in coverage(runs, grid):
            begin, end = max(first, bounds[0]), min(last, bounds[1])
            if begin >= end:
                continue
            if not inventory:
                placed.append((begin, on_grid(run, grid, begin, end), run.rate))
            elif isinstance(inverse := inventory.inverse(run, grid.rate), str):
                findings.append(Finding("no response", str(channel), inverse))
            else:
                first, last = max(first, begin - inverse.reach), min(last, end + inverse.reach)
                placed.append(
                    (begin, inverse(on_grid(run, grid, first, last))[begin - first : end - first], run.rate)
                )
        if not placed:
            return None
        count = sum(len(values) for _, values, _ in placed)
        offset = sum(values.sum(dtype=np.float64) for _, values, _ in placed) / count if remove_offset else 0
        for at, values, _ in placed:
            samples[at : at + len(values)] = values - offset if offset else values
            real[at : at + len(values)] = True
        if len(placed) > 1 and count < placed[-1][0] + len(placed[-1][1]) - placed[0][0]:
            for first, last in stretches(~real).tolist():
                if first > 0 and last < grid.size:
                    detail = f"{(last - first) / grid.rate:.3g} s"
                    findings.append(Finding("gap", str(channel), detail, grid.time(first), grid.time(last)))
        return nominal_rate(min(rate for _, _, rate in placed))


def clashing_stations(channels: Iterable[Channel]) -> set[str]:
    """Return the station codes that two networks use."""
    places = {(channel.network, channel.station) for channel in channels if channel.network}
    return {station for station, n in Counter(station for _, station in places).items() if n > 1}


def station_name(channel: Channel, clashing: Collection[str]) -> str:
    return f"{channel.network}.{channel.station}" if channel.station in clashing else channel.station or "S0"


def as_stations(recorders: Iterable[list[Piece]]) -> list[Piece]:
    """Name the sound of each recorder audio, audio2, …, so that a model does not depend on files' names."""
    pieces: list[Piece] = []
    count = 0
    for own in recorders:
        if own and own[0].sound:
            count += 1
            name = f"audio{count}" if count > 1 else "audio"
            own = [replace(piece, channel=piece.channel._replace(station=name)) for piece in own]
        pieces += own
    return pieces


def _simultaneous(these: list[Piece], those: list[Piece]) -> bool:
    begin = max(min(p.start_ns for p in pieces) for pieces in (these, those))
    return min(max(p.end_ns for p in pieces) for pieces in (these, those)) - begin > NS
