"""What scans and searches start from: continuous recordings, and the times that are asked for."""

from __future__ import annotations

import math
import os
import re
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import obspy

from tremora.api.invocation import Invocation
from tremora.compat.recordings import CORRECTIONS
from tremora.config.build import as_list, settings_of
from tremora.errors import TremoraError, log, prefixed
from tremora.io.recordings.assemble import Assembler
from tremora.io.recordings.grid import check_rate
from tremora.io.recordings.live import Buffer, array_pieces
from tremora.io.recordings.pieces import from_traces
from tremora.io.recordings.sources import Source
from tremora.io.times import parse_time
from tremora.model.model import Model
from tremora.monitor.reading import BandAssembler, Recordings

Time: TypeAlias = str | float | datetime | obspy.UTCDateTime

_POSIX_FROM = 1e8


def asked_times(start: Time | None, end: Time | None) -> tuple[float | None, float | None]:
    first, last = _seconds(start, "--start"), _seconds(end, "--end")
    if first is not None and last is not None and first >= last:
        raise TremoraError(f"--end, {end}, is not after --start, {start}. Correct one.")
    return first, last


def _seconds(time: Time | None, flag: str) -> float | None:
    if isinstance(time, datetime):
        return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if isinstance(time, str) and not re.fullmatch(r"(\d{1,7}|1?\d{9})(\.\d*)?", time):
        with prefixed(f"{flag}:"):
            return parse_time(time)
    if time is not None and not math.isfinite(float(time)):
        raise TremoraError(f"{flag} cannot be {time}. Give a time such as 2021-03-15T08:30Z.")
    return None if time is None else float(time)


def are_paths(x: Any) -> bool:
    items = x if isinstance(x, list | tuple) else [x]
    return all(isinstance(item, str | os.PathLike) for item in items)


def live_address(x: Any, follow: bool) -> str:
    specs = as_list(x) if are_paths(x) else []
    if not any(re.match(r"s(eed)?link://", spec, re.I) for spec in specs):
        return ""
    from tremora.io.recordings.seedlink import seedlink_address

    if not follow or len(specs) > 1:
        raise TremoraError("A SeedLink server is a live feed. Give it as the only source, with --follow.")
    return str(seedlink_address(specs[0]))


def open_recordings(
    x: Any,
    sampling_rate: float | None,
    call: Invocation,
    assembler: BandAssembler,
    sound: bool,
    unit: str | None,
    follow: bool,
) -> Recordings:
    """Open paths, a Stream or an array. `sound` and `unit` say what an array holds."""
    if are_paths(x):
        if not (specs := [*as_list(x), *call.waveforms]):
            raise TremoraError(
                "There is nothing to scan. Give recordings, a folder, an archive or a service."
            )
        return Source(specs, assembler)
    if follow:
        raise TremoraError("Only a folder, an archive or a server can be followed. Leave out follow.")
    if isinstance(x, obspy.Stream | obspy.Trace):
        buffer = Buffer(assembler)
        buffer.add(from_traces([x] if isinstance(x, obspy.Trace) else x))
        return buffer
    if sampling_rate is None:
        raise TremoraError("An array has no clock. Give its sampling_rate, in Hz.")
    check_rate(sampling_rate)
    samples = np.asanyarray(x.detach().cpu() if hasattr(x, "detach") else x)
    shape = (1,) * (3 - samples.ndim) + samples.shape
    most = (1, 64) if sound else (1000, 3)
    if (
        samples.dtype.kind not in "iuf"
        or len(shape) > 3
        or shape[0] > most[0]
        or shape[1] > most[1]
        or shape[2] < 2
    ):
        layout = (
            "(time) or (channel, time)"
            if sound
            else "(time), (component, time) or (station, component, time)"
        )
        raise TremoraError(f"Expected numbers shaped {layout}, but got shape {samples.shape}.")
    settings = replace(assembler.settings, stations=(), exclude_stations=(), channels=(), exclude_channels=())
    buffer = Buffer(BandAssembler(settings), sound=sound, clock=False, unit=unit)
    buffer.add(array_pieces(samples.reshape(shape), sampling_rate, sound))
    return buffer


def check_recordings(source: Recordings, model: Model | None, *times: float | None) -> None:
    """Refuse recordings that are empty or of two kinds, or that do not fit the model or the times."""
    sites = source.sites()
    if not sites and isinstance(source, Source):
        raise source.nothing_usable()
    if not sites:
        raise TremoraError(
            "The input holds no usable traces. Check recordings.stations and recordings.channels."
        )
    if len({site.sound for site in sites}) > 1:
        raise TremoraError("These recordings mix sound and ground motion. Take each kind by itself.")
    for site in sites:
        if any(t is not None and (abs(t) >= _POSIX_FROM) != site.clock for t in times) and (
            not site.clock or not any(a < _POSIX_FROM for a, _ in source.intervals(site))
        ):
            kind = "UTC times, such as 2021-03-15T08:30Z" if site.clock else "seconds, since it has no clock"
            raise TremoraError(f"For {site.name}, give --start and --end as {kind}.")
        if model and (isinstance(source, Source) or source.unit is None):
            check_unit(model, source.assembler.units(site.sound))


def read_as_before(call: Invocation, earlier: dict[str, Any], folder: str | Path | None) -> None:
    """Carry a folder on with the corrections that it was begun with, unless the call names others."""
    now, given = settings_of(call.settings("recordings")), call.given("recordings")
    if kept := {
        key: earlier[key] for key in CORRECTIONS.keys() - given if earlier.get(key, now[key]) != now[key]
    }:
        words = " and ".join(f"recordings.{key}={str(value).lower()}" for key, value in sorted(kept.items()))
        log.info(f"{folder} keeps {words}, as it was begun. A new folder gets today's.")
        call.config["recordings"] = now | kept


def reading_identity(assembler: Assembler) -> dict[str, Any]:
    """Describe how recordings are read, so that what is kept of them is never mixed with other readings."""
    return {
        "recordings": settings_of(assembler.settings),
        "inventory": repr(assembler.inventory.fingerprint()) if assembler.inventory else None,
    }


def check_unit(model: Model, units: tuple[str, ...]) -> None:
    """Refuse a model that takes none of `units`. Each block's own unit is checked as it is read."""
    if model.card.unit not in units:
        model.check_unit(units[0])
