"""miniSEED 3, which ObsPy does not read, and single records of either version, through pymseed."""

import struct
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tremora.io.recordings.pieces import NS, Window
from tremora.io.times import format_time

VERSION_3 = b"MS\x03"
_TAIL_BYTES, _BLOCK_BYTES = 2**16, 2**20
_SHORTEST_RECORD = 128
_SAMPLES_PER_BYTE = np.full(256, 7 / 4)  # by encoding, at most: Steim 2 packs the tightest
_SAMPLES_PER_BYTE[[1, 3, 4, 5]] = 1 / 2, 1 / 4, 1 / 4, 1 / 8  # int16, int32, float32, float64


def read_file(path: Path, headonly: bool, window: Window | None) -> tuple[list[Any], bool]:
    """Return a file's ObsPy traces, and whether part of it could not be read."""
    import pymseed

    times = [format_time(t / NS) for t in window] if window else [None, None]
    options: dict[str, Any] = {"unpack_data": not headonly, "starttime": times[0], "endtime": times[1]}
    found, damaged = pymseed.MS3TraceList(), _cut_short(path)
    try:
        found.add_file(path, **options)
    except pymseed.MiniSEEDError:
        found, damaged = pymseed.MS3TraceList(), True
        try:
            found.add_file(path, skip_not_data=True, **options)
        except pymseed.MiniSEEDError:
            if not len(found):
                raise
    return [_trace(channel.sourceid, run, headonly) for channel in found for run in channel], damaged


def _cut_short(path: Path) -> bool:
    """libmseed drops an incomplete last record without a word."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read()
    with suppress(ValueError):
        return VERSION_3 in tail and decode_record(memoryview(tail)[tail.rfind(VERSION_3) :]) is None
    return False


@lru_cache(maxsize=256)
def overfull(path: Path, stamped: object) -> bool:
    """Whether a record of a miniSEED 2 file claims more samples than it has room for.

    ObsPy believes such a count, and takes whatever follows an uncompressed record for its samples.
    Only records that are laid out as the first are looked at.
    """
    with path.open("rb") as file:
        start = file.read(_SHORTEST_RECORD).ljust(_SHORTEST_RECORD, b"\0")
        order = "<" if start[46] else ">"  # the first blockette begins before byte 256
        at = start.find(struct.pack(f"{order}H", 1000), 48, -8)  # the one that gives encoding and length
        if at < 0 or not 7 <= start[at + 6] <= 20:
            return False
        length = 1 << start[at + 6]
        fields = {"count": 30, "offset": 44, "blockette": at}
        layout: Any = {name: (f"{order}u2", place) for name, place in fields.items()}
        layout |= {"encoding": ("u1", at + 4), "power": ("u1", at + 6), "last": ("u1", length - 1)}
        file.seek(0)
        while block := file.read(_BLOCK_BYTES):
            records = np.frombuffer(block, layout, len(block) // length)
            room = (length - records["offset"].astype(int)) * _SAMPLES_PER_BYTE[records["encoding"]]
            alike = (records["blockette"] == 1000) & (records["power"] == start[at + 6])
            if (alike & (records["count"] > room.clip(0))).any():
                return True
    return False


def good_records(path: Path, window: Window | None) -> list[Any]:
    """Return a trace for each sound record of a damaged miniSEED 2 file, within any `window`."""
    data, at, traces = memoryview(path.read_bytes()), 0, []
    while at < len(data):
        length, trace = _SHORTEST_RECORD, None
        with suppress(ValueError):
            length, trace = decode_record(data[at:]) or (length, trace)
        if trace and not (
            window and (trace.stats.endtime.ns < window[0] or trace.stats.starttime.ns > window[1])
        ):
            traces.append(trace)
        at += length
    return traces


def decode_record(data: memoryview) -> tuple[int, Any] | None:
    """Return the length and the trace of the record that `data` begins with, or None if more must come.

    Raises ValueError if it is no record. The trace is None if only the samples are corrupt.
    """
    import pymseed

    try:
        length = pymseed.MS3Record.parse(data, validate_crc=False).reclen
    except pymseed.MiniSEEDError as error:
        if error.status_code > 0:
            return None
        raise ValueError(str(error)) from error
    try:
        record = pymseed.MS3Record.parse(data[:length], unpack_data=True)
        return length, _trace(record.sourceid, record, False)
    except (pymseed.MiniSEEDError, ValueError):
        return length, None


def _trace(source: str, run: Any, headonly: bool) -> Any:
    import obspy
    import pymseed

    try:
        codes = pymseed.sourceid2nslc(source)
    except ValueError:  # version 3 allows any URI
        codes = "", source, "", ""
    stats = dict(zip(("network", "station", "location", "channel"), codes, strict=True))
    header = {**stats, "sampling_rate": run.samprate, "starttime": obspy.UTCDateTime(ns=run.starttime)}
    if headonly:
        return obspy.Trace(header={**header, "npts": run.samplecnt})
    return obspy.Trace(np.array(run.np_datasamples), header)
