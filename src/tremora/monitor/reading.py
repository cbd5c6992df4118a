"""Continuous recordings as scans and searches read them."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from tremora.io.paths import stamp
from tremora.io.recordings import fdsn
from tremora.io.recordings.assemble import Assembler, Reading
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.findings import Finding
from tremora.io.recordings.grid import Grid
from tremora.io.recordings.layout import ChannelLayout
from tremora.io.recordings.live import Buffer
from tremora.io.recordings.pieces import Piece, to_ns
from tremora.io.recordings.sources import Site, Source
from tremora.signal.preprocess import HIGHEST_CORNER
from tremora.waveforms import Waveforms

Recordings = Source | Buffer

TOO_SLOW = "too slow"
"""The kind of finding for a channel that holds nothing in the bands that are looked at."""

_PROBES, _PROBE_S, _PROBE_HZ = 5, 2.0, 50.0
_USEFUL_HZ = 10.0


@dataclass(frozen=True, eq=False)
class BlockReading(Reading):
    """A reading with the `pieces` that it was made from: resampling rounds off what clipping left flat."""

    pieces: Sequence[Piece] = ()
    layout: ChannelLayout | None = None


class BandAssembler(Assembler):
    """Leaves out the channels that are sampled too slowly to reach `needed_hz`, such as LHZ and VHZ."""

    needed_hz = 0.0

    def select(
        self, pieces: Iterable[Piece], findings: list[Finding], known: frozenset[Channel] = frozenset()
    ) -> tuple[list[Piece], ChannelLayout]:
        kept, layout = super().select(pieces, findings, known)
        slow = {p.channel: p.rate for p in kept if HIGHEST_CORNER * p.rate < self.needed_hz}
        findings += [Finding(TOO_SLOW, str(channel), f"{rate:g} Hz") for channel, rate in slow.items()]
        return [p for p in kept if HIGHEST_CORNER * p.rate >= self.needed_hz] if slow else kept, layout

    def block(
        self, pieces: Sequence[Piece], layout: ChannelLayout, *args: Any, **options: Any
    ) -> BlockReading:
        reading = super().block(pieces, layout, *args, **options)
        return BlockReading(
            **{f.name: getattr(reading, f.name) for f in fields(reading)}, pieces=pieces, layout=layout
        )


def on_other_grid(reading: Reading, assembler: Assembler, grid: Grid) -> Reading:
    """Return part of a seismic reading as it would have been read at another rate, from the same pieces."""
    assert isinstance(reading, BlockReading) and reading.layout
    margin = to_ns(assembler.margin_s(grid.rate))
    first, last = grid.start_ns - margin, grid.end_ns + margin
    pieces = [p.cut(first, last) for p in reading.pieces if p.start_ns < last and p.end_ns > first]
    return replace(assembler.block(pieces, reading.layout, grid, [], remove_offset=False), unit=reading.unit)


def usual_rate(source: Recordings, start: float | None = None) -> float | None:
    """Return the rate of most channels that are fast enough for events; for sound, the lowest recorder's.

    `start` is where to look in a service. There is no rate if nothing can be read.
    """
    sites = source.sites()
    if known := [site.sampling_rate for site in sites if site.sound and site.sampling_rate]:
        return min(known)
    rates: Counter[float] = Counter()
    for site in sites[:1]:
        held = source.intervals(site) or [(at := time.time() - 3600 if start is None else start, at + 600)]
        for k, share in enumerate(np.linspace(0, 0.9, _PROBES)):
            first, last = held[k * (len(held) - 1) // (_PROBES - 1)]
            at = first + share * (last - first)
            probe_hz = 1000.0 if site.sound else _PROBE_HZ
            rates.update(rate for _, rate in source.read(at, at + _PROBE_S, probe_hz, site).channels.values())
    return max(rates, key=lambda rate: (rate >= _USEFUL_HZ, rates[rate], rate), default=None)


def stamps(source: Recordings, site: Site, start: float, end: float) -> list[str]:
    """Describe the recordings between two times. A stamp that is new calls for reading them again."""
    if isinstance(source, Buffer):
        return [source.fingerprint(start, end)]
    unsettled = time.time() if time.time() < end + fdsn.SETTLED_S else ""
    files = [f"{path}|{stamp(path)[:2]}" for path in source.paths(start, end, site)]
    return files + [f"{url}|{unsettled}" for url in source.services if not site.sound]


def read_stamps(stamps: list[str], reading: Reading) -> list[str]:
    """Return the stamps of what a reading did get, so that a file that was away is tried again."""
    skipped = {finding.subject for finding in reading.findings if finding.kind == "skipped"}
    return [stamp for stamp in stamps if stamped_path(stamp) not in skipped]


def stamped_path(stamp: str) -> str:
    return stamp.rpartition("|")[0]


def any_real(real: np.ndarray) -> np.ndarray:
    """Return at which times any trace is real."""
    return np.asarray(real.any((0, 1)))


def cut(
    reading: Reading,
    first: int,
    last: int,
    start: float | None = None,
    band: tuple[float, float] | None = None,
) -> Waveforms | None:
    """Return a stretch as the reader of events would: its live stations only, and without their offsets."""
    real = reading.real[..., first:last]
    count = np.count_nonzero(real, -1)
    stations = np.flatnonzero(count.any(1))
    if not len(stations):
        return None
    keep = stations, slice(np.flatnonzero(count.any(0))[-1] + 1)
    samples, real = reading.samples[..., first:last][keep], real[keep]
    offset = samples.sum(-1, np.float64, keepdims=True) / count[keep].clip(1)[..., None]
    samples = ((samples - offset) * real).astype(np.float32)
    names = tuple(reading.stations[s] for s in stations)
    return Waveforms(
        torch.from_numpy(samples)[None],
        torch.from_numpy(real)[None],
        reading.sampling_rate,
        (names,),
        (start,),
        (band,),
        reading.unit,
    )
