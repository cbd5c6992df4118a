"""A GPU that is the slower side waits under a fifth of the time, and a faster one keeps every core decoding.

The GPU is the tests' stand-in. In place of a model's scores it sleeps for each event, which takes no core.
The detector's network really runs on it, and counts as its work. All data are simulated.
"""

import logging
import os
import runpy
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from harness import Result, main
from scan import write_days

import tremora
from tremora.data import simulate_catalog
from tremora.model.scores import Scores
from tremora.nn.onsetnet import OnsetNet
from tremora.signal.processes import worker_count
from tremora.tasks.events.model import EventModel

DAYS, REPEATS = 6, 10


def shares(work: Callable[[], object], event_s: float) -> tuple[float, float, float]:
    """Return the seconds of `work`, the share of them in which the GPU waited, and the cores in use."""
    standing_in = runpy.run_path(str(Path(__file__).parents[1] / "tests/device/conftest.py"))["standing_in"]
    busy = [0.0]

    def on_the_clock(method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any) -> Any:
            began, result = time.perf_counter(), method(*args)
            busy[0] += time.perf_counter() - began
            return result

        return timed

    def score(model: EventModel, events: Sequence[object]) -> Scores:
        time.sleep(event_s * len(events))
        even = np.full((len(events), len(model.classes)), 1 / len(model.classes))
        return Scores(even, np.zeros(len(events)), dict.fromkeys(model.members, even))

    with (
        standing_in(),
        mock.patch.object(EventModel, "_score", on_the_clock(score)),
        mock.patch.object(OnsetNet, "forward", on_the_clock(OnsetNet.forward)),
    ):
        before = os.times()
        work()
        *cpu, seconds = np.subtract(os.times(), before)
    return seconds, 1 - busy[0] / seconds, sum(cpu) / seconds


def run() -> Iterator[Result]:
    logging.getLogger("tremora").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        os.environ["TREMORA_CACHE"], folder = f"{name}/cache", Path(name)
        classes, model = ("LP", "VT"), folder / "model"
        tremora.train(simulate_catalog(folder / "few", 6, classes=classes, sampling_rate=100), output=model)
        catalog = simulate_catalog(folder / "many", 50, classes=classes, sampling_rate=100)
        heading, *rows = catalog.read_text().splitlines()
        catalog.write_text("\n".join([heading, *rows * REPEATS]))
        write_days(folder / "sds", DAYS)
        tremora.scan(model, folder / "sds", end="2020-01-01T00:20Z")  # imports and kernels
        commands = {
            "`predict`": (lambda: tremora.predict(model, catalog), len(rows) * REPEATS),
            "a scan": (lambda: tremora.scan(model, folder / "sds"), 500 * DAYS),
        }
        for command, (work, events) in commands.items():
            seconds, _, cores = shares(work, 0)
            claim, most = f"Cores at work in {command}, beside a faster stand-in GPU", worker_count()
            yield Result(claim, cores, "", at_least=0.8 * most, detail=f"of {most}, for {seconds:.1f} s")
            seconds, waiting, _ = shares(work, 2 * seconds / events)
            claim = f"The share of {command} in which a stand-in GPU, twice as slow as that, waits"
            yield Result(claim, 100 * waiting, "%", at_most=20, detail=f"of {seconds:.1f} s")


if __name__ == "__main__":
    main(run)
