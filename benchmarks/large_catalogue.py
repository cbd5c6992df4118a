"""The default recipe trains on 50,000 short events in under 4 GB, its workers included.

The events are simulated, 20 s long and at one station, and are cut by time from 500 miniSEED files.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import obspy
from harness import MemoryWatch, Result, main

import tremora
from tremora.simulate.volcano import CLASSES, ground_motion, noise

RATE, LENGTH_S, PER_FILE = 50, 20, 100


def write_events(folder: Path, n: int) -> Path:
    rng, length, rows = np.random.default_rng(0), RATE * LENGTH_S, ["path,start,end,label,group"]
    labels = [CLASSES[i % len(CLASSES)] for i in range(10 * PER_FILE)]
    shapes = np.array([ground_motion(name, rng, length, RATE)[0, 0] for name in labels])
    for k in range(n // PER_FILE):
        chosen = rng.choice(len(shapes), PER_FILE, replace=False)
        x = (shapes[chosen] * rng.uniform(0.5, 2, (PER_FILE, 1))).ravel() + noise(
            rng, PER_FILE * length, RATE
        )[0, 0]
        header = {"station": "SUMT", "channel": "HHZ", "sampling_rate": RATE, "starttime": 1.6e9 + 86_400 * k}
        obspy.Trace(np.round(20 * x).astype(np.int32), header).write(
            str(folder / f"{k}.mseed"), format="MSEED"
        )
        rows += [
            f"{k}.mseed,{i * LENGTH_S},{(i + 1) * LENGTH_S},{labels[j]},{k}" for i, j in enumerate(chosen)
        ]
    (catalog := folder / "catalog.csv").write_text("\n".join(rows))
    return catalog


def run(n: int = 50_000) -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TREMORA_CACHE"] = f"{folder}/cache"
        catalog, began = write_events(Path(folder), n), time.perf_counter()
        with MemoryWatch() as memory:
            model = tremora.train(catalog)
    claim = f"Peak memory of training the default on {model.card.training['events']:,} events"
    return [Result(claim, memory.peak_gb, "GB", at_most=4, detail=f"{time.perf_counter() - began:.0f} s")]


if __name__ == "__main__":
    main(lambda: run(*map(int, sys.argv[1:])))
