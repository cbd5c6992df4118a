"""The matched filter outruns ObsPy, families scale with their events, and an indexed month answers at once.

All data are simulated. Start-up (imports, the model, first calls) is left out.
Arguments choose among the parts: correlate, families, index. The word small runs them at a tenth of the size.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import obspy
from harness import MemoryWatch, Result, best_of, main

RATE, DAY_S = 50, 86_400
PARTS = ("correlate", "families", "index")
T0 = obspy.UTCDateTime(2020, 1, 1)


def correlating(size: float) -> list[Result]:
    import torch
    from obspy.signal.cross_correlation import correlate_template

    from tremora.signal.correlation import matched_filter

    rng, rate, length = np.random.default_rng(0), 100, 1000
    day = rng.normal(size=round(size * DAY_S) * rate).astype(np.float32)
    templates = (rng.normal(size=(50, length)) * np.exp(-np.arange(length) / 300)).astype(np.float32)
    for k, at in enumerate(rng.integers(len(day) - length, size=round(size * 500))):
        day[at : at + length] += rng.uniform(2, 200) * templates[k % 50]
    x, precise = torch.from_numpy(day)[None], day.astype(float)
    arguments = x, torch.ones_like(x, dtype=torch.bool), torch.from_numpy(templates)[:, None]
    mine, theirs = best_of(
        lambda: [part.amax(1) for part in matched_filter(*arguments)],
        lambda: [correlate_template(precise, template.astype(float)).max() for template in templates],
        repeats=2,
    )
    first = torch.cat([part[0].clone() for part in matched_filter(*arguments)]).numpy()
    error = np.abs(first - correlate_template(precise, templates[0].astype(float))).max()
    return [
        Result(
            "50 templates over a day at 100 Hz, speed over a loop of ObsPy's `correlate_template`",
            theirs / mine,
            at_least=5,
            detail=f"{mine:.2f} s against {theirs:.1f} s",
        ),
        Result("The largest difference from ObsPy's correlations", float(error), "", at_most=1e-4),
    ]


def write_hours(folder: Path, hours: int, every_s: int, stations: int) -> list[tuple[str, int]]:
    """Write hourly files in which two events in three repeat one of 100 sources, and list the events."""
    from tremora.data import simulate

    rng, n, events = np.random.default_rng(0), 25 * RATE, []
    sources = [simulate.ground_motion("VT", rng, n, RATE) for _ in range(100)]
    noise = simulate.noise(rng, 3600 * RATE, RATE)
    folder.mkdir()
    for hour in range(hours):
        motion = np.roll(noise, rng.integers(noise.shape[-1]), -1)
        for at in range(10, 3600 - 25, every_s):
            k = int(rng.integers(100)) if rng.random() < 2 / 3 else -1
            shape = sources[k] if k >= 0 else simulate.ground_motion("VT", rng, n, RATE)
            motion[..., at * RATE :][..., :n] += shape * rng.uniform(30, 200) / np.abs(shape).max()
            events.append((str(T0 + 3600 * hour + at), k))
        stream = simulate.as_stream(motion, T0 + 3600 * hour, RATE).select(channel="HHZ")[:stations]
        stream.write(str(folder / f"{hour:04}.mseed"), format="MSEED", reclen=4096)
    return events


def write_catalog(path: Path, events: Sequence[tuple[str, int]]) -> Path:
    path.write_text("start,source\n" + "".join(f"{start},{k}\n" for start, k in events))
    return path


def child(archive: str, *catalogs: str) -> None:
    """Print the seconds, peak memory and agreement with the true sources for each catalogue's families."""
    import pandas as pd
    from sklearn.metrics import adjusted_rand_score

    import tremora

    figures = []
    for catalog in catalogs:
        with tempfile.TemporaryDirectory() as folder, MemoryWatch() as memory:
            os.environ["TREMORA_CACHE"], began = str(Path(folder, "cache")), time.perf_counter()
            found = tremora.families(catalog, waveforms=archive, output=Path(folder, "out"))["family"]
            seconds, true = time.perf_counter() - began, pd.read_csv(catalog)["source"]
        own = -1 - true.index.to_series()  # an orphan is a group by itself
        figures.append(
            [seconds, memory.peak_gb, adjusted_rand_score(true.where(true >= 0, own), found.fillna(own))]
        )
    print(json.dumps(figures))


def grouping(work: Path, size: float) -> list[Result]:
    n = round(20_000 * size)
    events = write_hours(work / "swarm", n // 119 + 1, 30, 4)
    catalogs = [write_catalog(work / f"{k}.csv", events[:k]) for k in (50, n // 10, n)]
    command = [sys.executable, __file__, "--child", str(work / "swarm"), *map(str, catalogs)]
    _, few, many = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    return [
        Result(
            f"Time for the families of {n:,} events, over that for {n // 10:,}",
            many[0] / few[0],
            at_most=15,
            detail=f"{many[0]:.0f} s against {few[0]:.1f} s, with reading; four stations",
        ),
        Result(
            f"Peak memory for the families of {n:,} events",
            many[1],
            "GB",
            at_most=4,
            detail=f"adjusted Rand index {many[2]:.3f} against the true sources",
        ),
    ]


def querying(work: Path, size: float) -> list[Result]:
    """Index a month of one station with a small model's network, and then ask for another event."""
    import tremora
    from tremora.data.simulate import simulate_catalog

    days = max(round(30 * size**2), 1)
    events = write_hours(work / "month", 24 * days, 900, 1)
    overrides = ["backbone.weights=random", "classifier=linear_svm", "fusion=features"]
    model = tremora.train(simulate_catalog(work / "events", 6), "finetune", overrides=overrides)
    first, second = (write_catalog(work / f"query{k}.csv", events[k : k + 1]) for k in (1, 2))
    search = partial(tremora.search, model=model, waveforms=work / "month", output=work / "search")
    (indexing,) = best_of(lambda: search(first), repeats=1)
    (seconds,) = best_of(lambda: search(second))
    megabytes = sum(file.stat().st_size for file in (work / "search").rglob("*.npz")) / 1e6
    detail = f"indexing took {indexing:.0f} s, for {megabytes:.0f} MB; one seismic station"
    return [Result(f"A query of {days} indexed days", seconds, "s", at_most=1, detail=detail)]


def run(parts: Sequence[str] = PARTS) -> list[Result]:
    size, parts = 0.1 if "small" in parts else 1.0, [part for part in parts if part != "small"] or PARTS
    with tempfile.TemporaryDirectory() as folder:
        results = correlating(size) if "correlate" in parts else []
        results += grouping(Path(folder), size) if "families" in parts else []
        return results + (querying(Path(folder), size) if "index" in parts else [])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    else:
        main(lambda: run(sys.argv[1:] or PARTS))
