"""The first training batch of a SeisBench set with a million rows of simulated metadata.

The rows share 1,000 arrays, so that the set itself is small. A fresh process runs `tremora train` on it,
imports included, and is stopped after its first step.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness import Result, main

ROWS, ARRAYS, SAMPLES = 1_000_000, 1000, 6000

FIRST_BATCH = """
import os, resource, sys, lightning
from tremora.cli import main

class Stop(lightning.Callback):
    def on_train_batch_end(self, trainer, *_):
        assert len(trainer.datamodule.dataset) == int(sys.argv[2])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        print(sum(os.times()[:4]), peak, flush=True)
        os._exit(0)  # the command would report any other way out as an interruption

stop = "trainer.callbacks=[{_target_:__main__.Stop}]"
sys.exit(main(["train", sys.argv[1], "recipe=finetune", stop, "-o", f"{sys.argv[1]}/model"]))
"""


def write_set(folder: Path) -> None:
    import h5py
    import numpy as np

    rng = np.random.default_rng(0)
    with h5py.File(folder / "waveforms.hdf5", "w") as file:
        file["data/bucket0"] = rng.standard_normal((ARRAYS, 3, SAMPLES), np.float32)
        file["data_format/component_order"], file["data_format/sampling_rate"] = "ZNE", 100
    times = np.datetime64("2010-01-01T00:00:00.000") + np.arange(ROWS) * np.timedelta64(300_007, "ms")
    others = [f"source_measure_{k}" for k in range(20)]  # about as many columns as STEAD has
    header = "trace_name,source_id,source_type,split,trace_start_time,station_network_code,station_code"
    measures = [",".join(f"{x:.3f}" for x in row) for row in rng.normal(size=(997, len(others)))]
    with (folder / "metadata.csv").open("w") as file:
        print(header, "trace_p_arrival_sample", *others, sep=",", file=file)
        for i, start in enumerate(times.astype(str).tolist()):
            label, split = ("earthquake", "explosion", "noise")[i % 3], "dev" if i > 0.9 * ROWS else "train"
            name = f'"bucket0${i % ARRAYS},:3,:{SAMPLES}"'
            file.write(
                f"{name},ev{i},{label},{split},{start}Z,XX,S{i % 500},{400 + i % 600},{measures[i % 997]}\n"
            )


def run() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as name:
        write_set(folder := Path(name))
        environment, began = os.environ | {"TREMORA_CACHE": str(folder / "cache")}, time.perf_counter()
        command = [sys.executable, "-c", FIRST_BATCH, name, str(ROWS)]
        cpu_s, peak = map(float, subprocess.check_output(command, env=environment).split())
        seconds = time.perf_counter() - began
        cached = sum(file.stat().st_size for file in folder.glob("cache/**/*") if file.is_file())
    yield Result(
        "A million traces: the first batch", seconds, "s", at_most=60, detail=f"{cpu_s:.0f} s of CPU"
    )
    yield Result(
        "A million traces: peak memory", peak / 1e9, "GB", at_most=2, detail=f"{cached:,} bytes cached"
    )


if __name__ == "__main__":
    main(run)
