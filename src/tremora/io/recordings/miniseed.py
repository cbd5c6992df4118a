"""miniSEED 3, which ObsPy does not read, and single records of either version, through pymseed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tremora.io.recordings.pieces import NS, Window
from tremora.io.times import format_time

VERSION_3 = b"MS\x03"
_TAIL_BYTES = 2**16
_SHORTEST_RECORD = 128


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
