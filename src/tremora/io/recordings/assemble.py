"""From pieces of channels to one block of samples: the one place where the recording rules are applied."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from tremora.errors import log, significant
from tremora.io import limits
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.faults import mended_runs, without_drop_outs
from tremora.io.recordings.findings import BY_CHOICE, HIGH_RATE, KINDS, NOTES, Finding, describe
from tremora.io.recordings.grid import Grid, coverage, on_grid
from tremora.io.recordings.inventory import Inventory
from tremora.io.recordings.layout import ChannelLayout
from tremora.io.recordings.pieces import NS, Piece, clipped, continuous_runs, nominal_rate, stretches
from tremora.signal import faults, response
from tremora.signal.resample import HALF_WIDTH

if TYPE_CHECKING:
    from tremora.waveforms import Waveforms

_SLOWEST_HZ = {False: 10.0, True: 1000.0}  # margins suffice from these recorded rates up: seismic, sound
_LAYOUTS_KEPT = 256


@dataclass(frozen=True, eq=False)
class Reading:
    """One event, or one block of a scan.

    Attributes:
        samples: float32 (station, component, time), with `real` as in `Waveforms`.
        start: POSIX time of the first sample, or None without a clock.
        channels: for each live (station, component) index, its channel and the rate it was recorded at.
        lead_s: the gap at the start of an event's time, which is left out of the samples.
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
    lead_s: float = 0.0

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


class Assembler:
    """Applies the settings and the inventory to pieces, whether of files, services or live feeds."""

    def __init__(self, settings: RecordingSettings, inventory: Sequence[str] = ()) -> None:
        self.settings = settings
        self.inventory = Inventory(inventory, settings) if inventory else None
        self.find_clipping, self.tells = False, True
        self._used: dict[Channel, bool] = {}
        self._layouts: dict[frozenset[Channel], ChannelLayout] = {}
        self._told: set[tuple[str, str]] = set()

    def margin_s(self, sampling_rate: float | None, sound: bool = False, ahead: bool = False) -> float:
        """Return how far from a block the recordings can affect its samples: either way, or only `ahead`."""
        slowest = min(sampling_rate or math.inf, _SLOWEST_HZ[sound])
        margin = max(self.settings.flat_s, 20 / slowest) + (HALF_WIDTH + 2) / slowest
        if self.settings.mend_faults and not sound:
            margin += faults.AHEAD_S if ahead else faults.BACK_S
        elif self.settings.mend_faults:
            margin += faults.DROP_OUT_SIDE * self.settings.flat_s
        return margin + (
            response.reach_s(self.settings.response_low_hz) if self.inventory and not sound else 0
        )

    def units(self, sound: bool = False) -> tuple[str, ...]:
        """Return the units that blocks can be in, the usual one first."""
        if sound or not self.inventory:
            return ("full scale" if sound else "counts",)
        return ("m/s", "Pa") if self.settings.components else ("m/s",)

    def uses(self, channel: Channel, sound: bool = False) -> bool:
        """Whether a channel is worth reading. Its sensor's other channels may yet leave it no place."""
        if sound:
            return self.settings.wants_channel(channel)
        if channel not in self._used:
            self._used[channel] = self.settings.refusal(channel) is None
        return self._used[channel]

    def layout(self, channels: frozenset[Channel]) -> ChannelLayout:
        if channels not in self._layouts:
            if len(self._layouts) >= _LAYOUTS_KEPT:
                self._layouts.clear()
            self._layouts[channels] = ChannelLayout(channels, self.settings)
        return self._layouts[channels]

    def tell(self, findings: Iterable[Finding], kinds: Collection[str] = BY_CHOICE) -> None:
        """Name what is left out, each thing once. It is a notice where ground motion is lost unasked."""
        new = [f for f in findings if f.kind in kinds and f[:2] not in self._told]
        self._told.update(finding[:2] for finding in new)
        for kind in kinds if new else ():
            for line in describe(new, [kind], 10):
                text = f"{line[0].upper()}{line[1:]}."
                log.info(text) if kind == "unused" else log.warning(
                    f"{text} {KINDS[kind].fix.removeprefix('None needed. ')}"
                )

    def select(
        self, pieces: Iterable[Piece], findings: list[Finding], known: frozenset[Channel] = frozenset()
    ) -> tuple[list[Piece], ChannelLayout]:
        """Keep the pieces of the channels in use. `known` are the seismic channels at other times."""
        pieces = [piece for piece in pieces if len(piece.data)]
        seismic = frozenset(piece.channel for piece in pieces if not piece.sound)
        layout = self.layout(known if seismic <= known else known | seismic)
        kept = [piece for piece in pieces if not piece.sound and piece.channel in layout.places]
        why = "sound beside ground motion" if kept else "excluded"
        kept = kept or [piece for piece in pieces if piece.sound and self.uses(piece.channel, True)]
        used = dict.fromkeys(piece.channel for piece in kept)
        for channel in dict.fromkeys(piece.channel for piece in pieces):
            if channel not in used:
                findings.append(layout.left_out.get(channel) or Finding("unused", str(channel), why))
        limits.check(
            len(used), limits.CHANNELS, "There are {} channels", "Choose some with recordings.stations."
        )
        return kept, layout

    def common_rate(self, pieces: Sequence[Piece], layout: ChannelLayout) -> float:
        """Return the rate of most stations' first-choice sensors, and the higher one in a tie."""
        rates = Counter(
            nominal_rate(channel[0].rate)
            for sensors in _stations(pieces, layout, self.settings, []).values()
            for channel in sensors[0].values()
        )
        return max(rates, key=lambda rate: (rates[rate], rate))

    def block(
        self,
        pieces: Sequence[Piece],
        layout: ChannelLayout,
        grid: Grid,
        findings: list[Finding],
        *,
        remove_offset: bool,
        windows: dict[Channel, tuple[int, int]] | None = None,
    ) -> Reading:
        """Put selected pieces on a grid. With no live trace, the block has no station names.

        `windows` are the channels' own times, where they differ.
        """
        sound = any(piece.sound for piece in pieces)
        stations, (unit, *others) = _stations(pieces, layout, self.settings, findings), self.units(sound)
        if others and self.inventory:
            unit = self.inventory.unit(layout.places)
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
                        own, grid, window, samples[row, c], real[row, c], findings, remove_offset, unit
                    ):
                        channel = own[0].channel
                        channels[row, c], taken = (channel, rate), True
                        if not sound and layout.places[channel].assumed:
                            findings.append(Finding("assumed", str(channel), "ZNE"[c]))
            names += [name] * taken
        keep = slice(max(len(names), 1)), slice(1 + max((c for _, c in channels), default=0))
        lowest = min((rate for _, rate in channels.values()), default=grid.rate)
        if lowest < 0.99 * grid.rate:
            detail = f"{lowest:g} Hz where {grid.rate:g} Hz is needed, so nothing above {lowest / 2:g} Hz"
            findings.append(Finding("low rate", "", detail))
        if sound:
            findings += lost_sound((rate for _, rate in channels.values()), grid.rate, depth)
        self.tell(findings if self.tells else ())
        return Reading(
            np.ascontiguousarray(samples[keep]),
            np.ascontiguousarray(real[keep]),
            grid.rate,
            tuple(names),
            grid.time(0) if all(piece.clock for piece in pieces) else None,
            unit,
            channels,
            tuple(findings),
        )

    def _trace(
        self,
        pieces: list[Piece],
        grid: Grid,
        window: tuple[int, int] | None,
        samples: np.ndarray,
        real: np.ndarray,
        findings: list[Finding],
        remove_offset: bool,
        unit: str,
    ) -> float | None:
        """Fill one trace. Return the rate it was recorded at, or None if it is not live."""
        channel, inventory = pieces[0].channel, None if pieces[0].sound else self.inventory
        bounds = (0, grid.size)
        if window:
            first, last = (
                min(max(round((t - grid.start_ns) * grid.rate / NS), 0), grid.size) for t in window
            )
            bounds = first, last
        runs = continuous_runs(pieces, self.settings.flat_s, findings)
        if all(run.data[0] == run.data[-1] and run.data.min() == run.data.max() for run in runs):
            if any(piece.end_ns > grid.start_ns and piece.start_ns < grid.end_ns for piece in pieces):
                findings.append(Finding("dead", str(channel)))
            return None
        if self.find_clipping and any(
            clipped(run.cut(*(window or (grid.start_ns, grid.end_ns)))) for run in runs
        ):
            findings.append(Finding("clipped", str(channel)))
        if self.settings.mend_faults and pieces[0].sound:
            runs = without_drop_outs(runs)
        elif self.settings.mend_faults:
            runs = mended_runs(runs, window or (grid.start_ns, grid.end_ns), findings)
        if inventory:
            runs = [part for run in runs for part in inventory.split_at_epochs(run)]
        placed: list[tuple[int, np.ndarray, float]] = []
        for run, first, last in coverage(runs, grid):
            begin, end = max(first, bounds[0]), min(last, bounds[1])
            if begin >= end:
                continue
            if not inventory:
                placed.append((begin, on_grid(run, grid, begin, end), run.rate))
            elif isinstance(inverse := inventory.inverse(run, grid.rate, unit, findings), str):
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
                    detail = f"{significant((last - first) / grid.rate)} s"
                    findings.append(Finding("gap", str(channel), detail, grid.time(first), grid.time(last)))
        return nominal_rate(min(rate for _, _, rate in placed))


def lost_sound(recorded_hz: Iterable[float], rate: float, components: int = 1) -> list[Finding]:
    """Say what is left out of sound that was recorded at these rates, and is read at `rate`."""
    detail = f"all above {significant(rate / 2, 5)} Hz, since the rate in use is {significant(rate, 6)} Hz"
    faster = sorted({own for own in recorded_hz if own > 1.01 * rate})
    lost = [Finding(HIGH_RATE, f"sound recorded at {significant(own, 7)} Hz", detail) for own in faster]
    return lost + [Finding("joined channels", "", f"{components} channels")] * (components > 1)


def _stations(
    pieces: Sequence[Piece], layout: ChannelLayout, settings: RecordingSettings, findings: list[Finding]
) -> dict[str, list[dict[int, list[Piece]]]]:
    """Sort pieces by station name, sensor in order of choice, and component."""
    by_channel: dict[Channel, list[Piece]] = defaultdict(list)
    for piece in pieces:
        by_channel[piece.channel].append(piece)
    found: dict[str, dict[tuple, dict[int, list[Piece]]]] = defaultdict(lambda: defaultdict(dict))
    if any(piece.sound for piece in pieces):
        codes = {channel.code for channel in by_channel}
        for channel, own in sorted(by_channel.items()):
            name, component = settings.audio_places(codes, channel.station)[channel.code]
            found[name][()][component] = own
        by_channel.clear()
    for channel in sorted(by_channel, key=lambda channel: (layout.places[channel].claim, channel)):
        own, place = by_channel[channel], layout.places[channel]
        twin = by_channel.get(channel._replace(location=""), []) if channel.location == "00" else []
        if twin and not _simultaneous(own, twin):  # one sensor whose location was written in two ways
            place = layout.places[twin[0].channel]
        same = found[layout.station(channel)][place.sensor].setdefault(place.component, [])
        if not same or same[0].channel.code == channel.code:
            same += own
        else:  # such as HH1 beside HHN, its rotated copy
            findings.append(Finding("no component", str(channel), f"{same[0].channel.code} is used instead"))
    return {
        name: [
            dict(sorted(found[name][rank].items(), key=lambda item: item[1][0].channel))
            for rank in sorted(found[name])
        ]
        for name in sorted(found)
    }


def as_stations(recorders: Iterable[list[Piece]]) -> list[Piece]:
    """Name the sound of each recorder audio, audio2, …, so that a model does not depend on files' names."""
    pieces: list[Piece] = []
    count = 0
    for own in recorders:
        if own and own[0].sound:
            count += 1
            name = f"audio{count}" if count > 1 else "audio"
            own = [replace(piece, channel=Channel.of("", name, "", piece.channel.code)) for piece in own]
        pieces += own
    return pieces


def _simultaneous(these: list[Piece], those: list[Piece]) -> bool:
    begin = max(min(p.start_ns for p in pieces) for pieces in (these, those))
    return min(max(p.end_ns for p in pieces) for pieces in (these, those)) - begin > NS
