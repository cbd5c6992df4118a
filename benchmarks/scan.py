"""A scan keeps pace with ObsPy's trigger, and holds its memory.

The data are simulated days of three-component 100 Hz miniSEED with 500 events each, and the model is the
default recipe. Tremora uses two cores where it has them, and ObsPy one. Start-up (imports, loading the model,
first calls) is given apart. Arguments choose among the parts: detect, classify, trigger (the same with
STA/LTA), nights, days, sound, stereo, frames. PhaseNet is timed if SeisBench is installed, which Tremora
never needs.
"""

import importlib.util
import json
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from harness import MemoryWatch, Result, best_of, main

RATE, DAY_S, EVENTS = 100, 86_400, 500
CLASSES = ("LP", "VT", "hybrid", "rockfall")
DAYS = {"detect": 1, "classify": 5, "trigger": 5, "nights": 30, "days": 10}  # that each part needs
PARTS = (*DAYS, "sound", "stereo", "frames")


def write_days(folder: Path, days: int) -> None:
    """Write an SDS archive of one station, in which every day has the same samples."""
    import numpy as np
    import obspy

    from tremora.data import simulate

    rng = np.random.default_rng(0)
    motion = np.concatenate([simulate.noise(rng, 3600 * RATE, RATE)[0]] * 24, -1)
    shapes = [simulate.ground_motion(CLASSES[i % 4], rng, 42 * RATE, RATE)[0] for i in range(40)]
    for i, origin in enumerate(np.arange(EVENTS) * DAY_S / EVENTS + rng.uniform(20, 110, EVENTS)):
        shape = shapes[i % len(shapes)]
        motion[:, int(origin * RATE) :][:, : 42 * RATE] += shape * rng.uniform(20, 200) / np.abs(shape).max()
    for code, samples in zip("ZNE", np.round(20 * motion).astype(np.int32), strict=True):
        (place := folder / f"2020/XX/SUMT/HH{code}.D").mkdir(parents=True)
        for day in range(days):
            header = {"network": "XX", "station": "SUMT", "channel": f"HH{code}", "sampling_rate": RATE}
            trace = obspy.Trace(samples, header | {"starttime": obspy.UTCDateTime(2020, 1, 1 + day)})
            trace.write(str(place / f"{trace.id}.D.2020.{day + 1:03}"), format="MSEED", reclen=4096)


def with_obspy(folder: Path) -> None:
    import obspy
    from obspy.signal.trigger import classic_sta_lta, trigger_onset

    stream = obspy.read(str(folder / "2020/XX/SUMT/*/*.001"))
    for trace in stream.filter("bandpass", freqmin=1, freqmax=20):
        trigger_onset(classic_sta_lta(trace.data, RATE, 60 * RATE), 6, 2.5)


def with_phasenet(folder: Path) -> None:
    """Random weights cost what trained ones do. High thresholds spare them a flood of picks."""
    import obspy
    from seisbench.models import PhaseNet

    stream = obspy.read(str(folder / "2020/XX/SUMT/*/*.001"))
    PhaseNet().eval().classify(stream, P_threshold=0.99, S_threshold=0.99)


def detecting(model: Any, folder: Path, detector: Any) -> Result:
    from tremora.io.recordings.sources import Source
    from tremora.monitor.learned.detector import LearnedDetector
    from tremora.monitor.plan import Plan
    from tremora.monitor.scanner import Scanner
    from tremora.monitor.settings import ScanSettings

    plan, learned = Plan.of(model, ScanSettings(detector)), LearnedDetector.load()
    found: list[object] = []

    def ours() -> None:
        source = Source([folder])
        (site,), start = source.sites(), source.intervals()[0][0]
        first, last = plan.blocks(start, start + DAY_S)
        size, scanner = plan.chunk(None, 3), Scanner(model, plan, source, learned)
        found[:] = [
            d for at in range(first, last, size) for d in scanner.detect(site, at, min(at + size, last))[2]
        ]

    mine, theirs = best_of(ours, lambda: with_obspy(folder), repeats=5)
    detail = f"{mine:.2f} s against {theirs:.2f} s; {len(found)} detections of {EVENTS} events"
    return Result(
        f"Reading and detecting a day with `scan={detector}`, over ObsPy's read, band-pass and STA/LTA",
        mine / theirs,
        at_most=1 if detector == "sta_lta" else None,
        detail=detail,
    )


def scan(model: Any, folder: Path, days: int, output: Path | None = None, *words: str) -> None:
    import tremora

    with tempfile.TemporaryDirectory() as new:
        end = f"2020-01-{1 + days:02}T00:00Z"
        tremora.scan(model, folder, output=output or new, end=end, overrides=["scan.day_plots=1", *words])


def further_days(model: Any, folder: Path, detector: str) -> Iterator[Result]:
    """Time whole scans with their files and report, of one day and of five, by turns with the peers."""
    peers = {"ObsPy's read, band-pass and STA/LTA": (with_obspy, 3.0)}
    if detector == "learned" and importlib.util.find_spec("seisbench"):
        peers["SeisBench's PhaseNet reading and picking it"] = with_phasenet, 1 / 3
    one, five, _, *theirs = best_of(
        *(partial(scan, model, folder, days, None, f"scan={detector}") for days in (1, 5)),
        partial(with_obspy, folder),  # straight after a scan it is half as fast
        *(partial(peer, folder) for peer, _ in peers.values()),
    )
    day = (five - one) / 4
    for (name, (_, target)), seconds in zip(peers.items(), theirs, strict=True):
        claim = f"Each further day, scanned with `scan={detector}` and classed, over {name}"
        yield Result(claim, day / seconds, at_most=target, detail=f"{day:.2f} s against {seconds:.2f} s")


def nights(model: Any, folder: Path) -> Result:
    seconds = []
    with tempfile.TemporaryDirectory() as kept:
        for age in (1, DAYS["nights"] - 1):
            scan(model, folder, age, Path(kept))
            seconds += best_of(partial(scan, model, folder, age + 1, Path(kept)), repeats=1)
    claim = f"A night's new day after {age} scanned days, over that after one"
    return Result(claim, seconds[1] / seconds[0], detail=f"{seconds[1]:.1f} s against {seconds[0]:.1f} s")


def in_a_new_process(model: Path, recordings: Path, warm_up: str, *ends: str) -> list[list[float]]:
    """Return the start-up's seconds and peak memory in GB, and then those of a scan up to each of `ends`."""
    command = [sys.executable, __file__, "--child", str(model), str(recordings), warm_up, *ends]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def child(model: str, recordings: str, *ends: str) -> None:
    began, figures = time.perf_counter(), []
    import tremora

    loaded = tremora.load(model)
    for end in ends:
        with tempfile.TemporaryDirectory() as folder, MemoryWatch() as memory:
            tremora.scan(loaded, recordings, output=folder, end=end, overrides=["scan.day_plots=1"])
        figures.append([time.perf_counter() - began, memory.peak_gb])
        began = time.perf_counter()
    print(json.dumps(figures))


def days(model: Path, folder: Path) -> list[Result]:
    start, one, ten = in_a_new_process(
        model, folder, "2020-01-01T00:20Z", "2020-01-02T00:00Z", "2020-01-11T00:00Z"
    )
    return [
        Result(
            "Start-up of a scan", start[0], "s", detail="imports, the model, and 20 minutes with a report"
        ),
        Result(
            "Ten days' time over one day's",
            ten[0] / one[0],
            at_most=11,
            detail=f"{ten[0]:.0f} s against {one[0]:.1f} s",
        ),
        Result("Peak memory for ten days", ten[1], "GB", at_most=2, detail=f"{one[1]:.2f} GB for one day"),
    ]


def sound(work: Path) -> Result:
    import numpy as np
    import soundfile

    import tremora

    rate, rng = 96_000, np.random.default_rng(0)
    t = np.arange(rate // 2) / rate

    def second(hz: float) -> np.ndarray:
        return rng.normal(0, 0.01, rate) + np.pad(
            0.1 * np.sin(2 * np.pi * hz * t) * np.hanning(len(t)), rate // 4
        )

    for i in range(24):
        (work / f"clips/{i % 2}").mkdir(parents=True, exist_ok=True)
        soundfile.write(
            work / f"clips/{i % 2}/{i}.wav", second(rng.uniform(1, 1.2) * (9000, 30_000)[i % 2]), rate
        )
    tremora.train(work / "clips", output=work / "sound model", overrides=["backbone.weights=random"])
    minute = np.concatenate([second(10_000 * (i == 30)) for i in range(60)])
    with soundfile.SoundFile(work / "hour.wav", "w", rate, 1) as file:
        for _ in range(60):
            file.write(minute)
    _, part, whole = in_a_new_process(work / "sound model", work / "hour.wav", "60", "600", "3600")
    detail = f"{part[1]:.2f} GB for ten minutes; the hour takes {whole[0]:.0f} s"
    return Result("Peak memory for an hour of 96 kHz sound", whole[1], "GB", at_most=2, detail=detail)


def stereo(work: Path) -> Result:
    """Ten hourly files of 16 kHz stereo, with a call a minute on either channel, through the default."""
    import numpy as np
    import soundfile

    import tremora

    rate, rng = 16_000, np.random.default_rng(0)
    t = np.arange(rate // 2) / rate

    def with_call(seconds: int, hz: float, channel: int) -> np.ndarray:
        x, call = rng.normal(0, 0.01, (seconds * rate, 2)), np.sin(2 * np.pi * hz * t) * np.hanning(len(t))
        x[(len(x) - len(t)) // 2 :][: len(t), channel] += 0.1 * call
        return x

    for i in range(24):
        (folder := work / f"stereo clips/{i % 2}").mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{i}.wav", with_call(1, (900, 2500)[i % 2] + i, i // 2 % 2), rate)
    tremora.train(work / "stereo clips", output=work / "stereo model")
    (work / "stereo").mkdir()
    minutes = np.concatenate([with_call(60, 910, 0), with_call(60, 2510, 1)])
    with soundfile.SoundFile(first := work / "stereo/pond_20200101_000000.wav", "w", rate, 2) as file:
        for _ in range(30):
            file.write(minutes)
    for hour in range(1, 10):
        (work / f"stereo/pond_20200101_{hour:02}0000.wav").hardlink_to(first)
    ends = (f"2020-01-01T{end}Z" for end in ("00:01", "01:00", "10:00"))
    _, one, ten = in_a_new_process(work / "stereo model", work / "stereo", *ends)
    detail = f"{one[1]:.2f} GB for one hour"
    return Result("Peak memory for ten hours of 16 kHz stereo", ten[1], "GB", at_most=2, detail=detail)


def frames(work: Path) -> list[Result]:
    """Ten hours of 16 kHz sound, with a call every minute, through a briefly trained frames model."""
    import numpy as np
    import soundfile

    import tremora

    rate, rng = 16_000, np.random.default_rng(0)
    t, rows = np.arange(rate // 2) / rate, ["path,start,end,label"]

    def with_calls(seconds: int, starts: range) -> np.ndarray:
        x = rng.normal(0, 0.01, seconds * rate)
        for k, at in enumerate(starts):
            x[at * rate :][: len(t)] += 0.1 * np.sin(2 * np.pi * (900, 2500)[k % 2] * t)
        return x

    soundfile.write(work / "calls.wav", with_calls(120, starts := range(1, 119, 3)), rate)
    rows += [f"calls.wav,{at},{at + 0.5},{'ab'[k % 2]}" for k, at in enumerate(starts)]
    (work / "calls.csv").write_text("\n".join(rows))
    tremora.train(work / "calls.csv", "frames", output=work / "frames", overrides=["trainer.max_epochs=8"])
    minute = with_calls(60, range(30, 31))
    with soundfile.SoundFile(work / "night.wav", "w", rate, 1) as file:
        for _ in range(600):
            file.write(minute)
    _, *runs = in_a_new_process(work / "frames", work / "night.wav", "60", "600", "3600", "36000")
    detail = (
        "{1[1]:.2f} GB for one hour and {0[1]:.2f} GB for ten minutes; ten hours take {2[0]:.0f} s".format(
            *runs
        )
    )
    return [
        Result(
            "Peak memory of a frames scan of ten hours of sound", runs[2][1], "GB", at_most=2, detail=detail
        )
    ]


def run(parts: Sequence[str] = PARTS) -> Iterator[Result]:
    import tremora
    from tremora.data.simulate import simulate_catalog

    with tempfile.TemporaryDirectory() as folder:
        work, archive = Path(folder), Path(folder, "sds")
        if needed := max(DAYS.get(part, 0) for part in parts):
            catalog = simulate_catalog(work / "events", 6, classes=CLASSES, sampling_rate=RATE)
            model = tremora.train(catalog, output=work / "model")
            write_days(archive, needed)
        for detector in ("learned", "sta_lta") if "detect" in parts else ():
            yield detecting(model, archive, detector)
        yield from further_days(model, archive, "learned") if "classify" in parts else ()
        yield from further_days(model, archive, "sta_lta") if "trigger" in parts else ()
        yield from [nights(model, archive)] if "nights" in parts else ()
        yield from days(work / "model", archive) if "days" in parts else ()
        yield from [sound(work)] if "sound" in parts else ()
        yield from [stereo(work)] if "stereo" in parts else ()
        yield from frames(work) if "frames" in parts else ()


if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        main(lambda: run(sys.argv[1:] or PARTS))
