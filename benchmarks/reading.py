"""Reading and preprocessing events is at least 3× as fast as the usual ObsPy loop with response removal.

Both read the files, remove the response, detrend, taper and band-pass, on one thread and with no disk cache.
Ours also reads the inventory and designs its filters inside the timed part. The simulated events carry the
responses of ObsPy's example stations. The difference is the norm of (ours - ObsPy's) over that of ObsPy's,
at the worst trace, without a twentieth (at least 400 samples) at each end, where the tapers differ.

Also: a block of continuous data costs about what ObsPy's bare read does, and long sound needs little memory.
"""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import obspy
import soundfile
import torch
from harness import Result, best_of, main, real_data

from tremora.io.catalogs.catalog import Event, read_catalog
from tremora.io.reader import EventReader
from tremora.io.recordings import inventory as our_inventory
from tremora.io.recordings.sources import Source
from tremora.signal.preprocess import Preprocess
from tremora.signal.response import corners

START = obspy.UTCDateTime("2010-01-01")
Traces = dict[tuple[str, str, str], np.ndarray]


def simulated(folder: Path, n: int = 60) -> tuple[list[Event], Path]:
    inventory = obspy.read_inventory().select(channel="[EH]H?", time=START)
    inventory.write(str(folder / "stations.xml"), "STATIONXML")
    rng, t = np.random.default_rng(0), np.arange(9000) / 100
    for i in range(n):
        stream = obspy.Stream()
        for name in inventory.get_contents()["channels"]:
            data = rng.normal(size=len(t)) * (30 + 3000 * np.exp(-(((t - 40) / 9) ** 2))) + 500
            stream += obspy.Trace(data.astype(np.int32), {"starttime": START + 3600 * i, "delta": 0.01})
            stream[-1].id = name
        stream.write(folder / f"{i}.mseed", "MSEED")
    return [Event(str(i), (folder / f"{i}.mseed",)) for i in range(n)], folder / "stations.xml"


def ours(events: list[Event], stations: Path) -> Traces:
    our_inventory._read.cache_clear()
    reader, out = EventReader(inventory=[str(stations)]), {}
    for event in events:
        reading = reader.read(event)
        w = Preprocess(reading.sampling_rate, 1.0, 20.0, None, align="start")(reading.waveforms)
        for s, c in reading.channels:
            out[event.id, reading.stations[s], "ZNE"[c]] = w.samples[0, s, c].numpy()
    return out


def usual(events: list[Event], stations: Path, rename: Callable[[obspy.Trace], None]) -> Traces:
    inventory, out = obspy.read_inventory(stations), {}
    for event in events:
        for trace in obspy.read(event.paths[0]):
            rename(trace)
            if not inventory.select(*trace.id.split("."), time=trace.stats.starttime) or not np.ptp(
                trace.data
            ):
                continue
            rate = trace.stats.sampling_rate
            trace.remove_response(inventory, "VEL", pre_filt=corners(0.2, rate, rate), water_level=None)
            trace.detrend("linear").taper(0.01).filter("bandpass", freqmin=1, freqmax=20, zerophase=True)
            out[event.id, trace.stats.station, trace.stats.channel[-1]] = trace.data
    return out


def compare(
    name: str, events: list[Event], stations: Path, rename: Callable[[obspy.Trace], None]
) -> list[Result]:
    results: list[Traces] = []
    ours(events[:1], stations)  # imports
    mine, theirs = best_of(
        lambda: results.append(ours(events, stations)),
        lambda: results.append(usual(events, stations, rename)),
        repeats=2,
    )
    errors = []
    for key, meant in results[1].items():
        inner = slice(edge := max(len(meant) // 20, 400), -edge)
        got = results[0].get(key, np.empty(0))  # a flat line with a glitch is dead to us
        if len(got) == len(meant) and got.all():  # ObsPy filters across gaps
            errors.append(np.linalg.norm((got - meant)[inner]) / np.linalg.norm(meant[inner]))
    detail = f"{len(results[1])} traces in {mine:.2f} s against {theirs:.2f} s"
    return [
        Result(
            f"Read to m/s and preprocess, against ObsPy ({name})", theirs / mine, at_least=3, detail=detail
        ),
        Result(
            f"Difference from ObsPy's result, worst trace ({name})",
            100 * max(errors),
            "%",
            at_most=0.1,
            detail=f"median {100 * np.median(errors):.2g}% over {len(errors)} traces",
        ),
    ]


def modern_codes(trace: obspy.Trace) -> None:
    stats = trace.stats
    code = stats.channel + stats.location if len(stats.channel) == 2 else stats.channel
    trace.id = f"MV.{stats.station}..{code.replace('SB', 'BH').replace('S ', 'SH')}"


def continuous(folder: Path) -> Result:
    data = np.random.default_rng(0).normal(0, 300, 8_640_000).astype(np.int32)
    header = {"starttime": START, "delta": 0.01, "station": "A", "channel": "HHZ"}
    obspy.Trace(data, header).write(str(path := folder / "day.mseed"), "MSEED")
    source = Source([path])
    hours = [START + 3600 * hour for hour in range(24)]
    mine, theirs = best_of(
        lambda: [source.read(t.timestamp, t.timestamp + 3600, 100) for t in hours],
        lambda: [obspy.read(path, "MSEED", starttime=t, endtime=t + 3600) for t in hours],
    )
    detail = f"{mine:.2f} s against {theirs:.2f} s"
    return Result(
        "Time for a day in hourly blocks, over ObsPy's bare read", mine / theirs, at_most=1.5, detail=detail
    )


def long_sound(folder: Path, minutes: int = 20) -> Result:
    minute = np.random.default_rng(0).integers(-9999, 9999, 60 * 96_000, np.int16)
    with soundfile.SoundFile(folder / "long.wav", "w", 96_000, 1) as file:
        for _ in range(minutes):
            file.write(minute)
    source = Source([folder / "long.wav"])
    source.read(0, 1, 2000)  # compiles the kernel
    tracemalloc.start()
    (seconds,) = best_of(lambda: source.read(0, 60 * minutes, 2000), repeats=1)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    detail = f"{seconds:.1f} s; the samples alone are {minutes * minute.size * 4 / 1e6:.0f} MB"
    return Result(
        f"Memory to read {minutes} min of 96 kHz sound at 2 kHz", peak, "MB", at_most=200, detail=detail
    )


def run() -> list[Result]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = compare("simulated", *simulated(Path(name)), lambda trace: None)
            if data := real_data():
                listed = read_catalog(data / "montserrat/catalog.csv")
                events = [event for event in listed if str(event.group) < "2001"][::4]
                results += compare("Montserrat", events, data / "montserrat/stations.xml", modern_codes)
            return [*results, continuous(Path(name)), long_sound(Path(name))]
    finally:
        torch.set_num_threads(threads)


if __name__ == "__main__":
    main(run)
