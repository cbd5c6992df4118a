"""Ten times the catalogue rows, files or fragments cost about ten times the time."""

import io
import os
import tempfile
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import obspy
from harness import Result, best_of, main

from tremora.io.catalogs.catalog import Event, read_catalog
from tremora.io.reader import EventReader
from tremora.io.recordings import files
from tremora.io.times import format_time

START = 1_600_000_000
Work = Callable[[], object]


def catalogue(folder: Path, n: int) -> Work:
    rows = (
        f"e{i},day{i // 500}/{i}.mseed,{format_time(START + 60 * i)},12.5,class {i % 7}\n" for i in range(n)
    )
    (folder / f"{n}.csv").write_text("id,path,start,duration,label\n" + "".join(rows))
    return partial(read_catalog, folder / f"{n}.csv")


def piece(i: int, step_s: float, size: int) -> obspy.Trace:
    header = {
        "station": "A",
        "channel": "HHZ",
        "delta": 0.01,
        "starttime": obspy.UTCDateTime(START + step_s * i),
    }
    return obspy.Trace(np.random.default_rng(i).integers(-99, 99, size, np.int32), header)


def archive(folder: Path, n: int) -> Work:
    """Index n files from nothing, then find an event by time in every tenth."""
    for i in range(n):
        piece(i, 60, 200).write(record := io.BytesIO(), "MSEED", reclen=512)
        (day := folder / f"archive{n}" / str(i // 500)).mkdir(parents=True, exist_ok=True)
        (day / str(i)).write_bytes(record.getvalue())

    def work() -> None:
        for remembered in (files._known_format, files._seismic_headers, files._read_whole_cached):
            remembered.cache_clear()
        with mock.patch.dict(os.environ, TREMORA_CACHE=str(folder / uuid.uuid4().hex)):
            reader = EventReader(waveforms=[str(folder / f"archive{n}")])
        for i in range(0, n, 10):
            reader.read(Event("", start=START + 60 * i, end=START + 60 * i + 2, utc=True))

    return work


def fragments(folder: Path, n: int) -> Work:
    """Each overlaps the next and disagrees with it."""
    return partial(EventReader().read_stream, [piece(i, 17, 1720) for i in range(n)])


def run() -> list[Result]:
    results = []
    with tempfile.TemporaryDirectory() as name:
        for make, n, what in (
            (catalogue, 100_000, "catalogue rows"),
            (archive, 10_000, "files"),
            (fragments, 5000, "fragments"),
        ):
            small, large = best_of(make(Path(name), n // 10), make(Path(name), n), repeats=2)
            claim, detail = (
                f"Time for {n:,} {what}, over a tenth of them",
                f"{large:.2f} s against {small:.3f} s",
            )
            results.append(Result(claim, large / small, at_most=13, detail=detail))
    return results


if __name__ == "__main__":
    main(run)
