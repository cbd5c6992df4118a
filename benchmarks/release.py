"""Against the first release, 49c5cb4, on Montserrat: train 3×, predict 4× and evaluate 3× as fast.

Two cores are at least 1.5 times one. Each run is a process of its own with an empty cache. It needs
TREMORA_TEST_DATA, git and ResNet-18's weights.
Arguments choose among the parts: train, evaluate, recipe, cores, reading.
`train` includes `predict`.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from harness import Result, main, real_data

RELEASE = "49c5cb4"
PARTS = ("train", "evaluate", "recipe", "cores", "reading")
PREDICT = """
import sys, time, tremora
model, predict = tremora.load(sys.argv[1]), tremora.predict
began = time.perf_counter()
predict(model, sys.argv[2], output=sys.argv[3])
print(time.perf_counter() - began)
"""
READ = """
import sys, time
try:
    from tremora.io.catalogs.catalog import CatalogSettings, read_catalog
    from tremora.io.reader import EventReader
except ImportError:
    from tremora.io.catalog import CatalogSettings, read_catalog
    from tremora.io.reader import EventReader
for _ in range(2):  # the first loads kernels and plug-ins
    began, reader = time.perf_counter(), EventReader()
    for event in read_catalog([sys.argv[1]], CatalogSettings())[:: int(sys.argv[2])]:
        reader.read(event)
print(time.perf_counter() - began)
"""
READ_EVERY = {"montserrat": 3, "pnw_quake_blast": 1, "right_whale_upcalls": 1, "finch_continuous": 4}


def unpack_release(folder: Path) -> Path:
    """Return the release's source, for PYTHONPATH."""
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / RELEASE, filter="data")
    return folder / RELEASE / "src"


class Runs:
    """Times commands on a side: "release", "now", "imagenet" (its recipe on today's code) or "one core"."""

    def __init__(self, work: Path, catalog: Path) -> None:
        self.work, self.catalog, self.release = work, catalog, unpack_release(work)
        self.seconds = cache(self._seconds)

    def python(self, side: str, *words: object) -> str:
        env = os.environ | {"TREMORA_CACHE": str(self.work / "cache")}
        env |= {"release": {"PYTHONPATH": str(self.release)}, "one core": {"OMP_NUM_THREADS": "1"}}.get(
            side, {}
        )
        done = subprocess.run([sys.executable, *map(str, words)], env=env, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return done.stdout

    def _seconds(self, command: str, side: str) -> float:
        output = self.work / f"{command} {side}"
        if command == "predict":
            self.seconds("train", side)
        shutil.rmtree(self.work / "cache", ignore_errors=True)
        if command == "predict":
            return float(
                self.python(side, "-c", PREDICT, self.work / f"train {side}", self.catalog, f"{output}.csv")
            )
        began = time.perf_counter()
        self.python(
            side,
            "-m",
            "tremora",
            command,
            self.catalog,
            "-o",
            output,
            *["recipe=imagenet"] * (side == "imagenet"),
        )
        return time.perf_counter() - began

    def gain(self, claim: str, command: str, side: str, over: str, target: float | None) -> Result:
        theirs, ours = (self.seconds(command, each) for each in (over, side))
        detail = f"{ours:.1f} s against {theirs:.1f} s"
        if command == "evaluate":
            files = (self.work / f"evaluate {each}" / "metrics.json" for each in (side, over))
            detail += "; balanced accuracy {:.1%} against {:.1%}".format(
                *(json.loads(file.read_text())["balanced_accuracy"] for file in files)
            )
        return Result(f"`{command}` on Montserrat, {claim}", theirs / ours, at_least=target, detail=detail)

    def reading(self, name: str) -> Result:
        words = "-c", READ, self.catalog.parents[1] / name / "catalog.csv", READ_EVERY[name]
        runs = [[float(self.python(side, *words)) for side in ("now", "release")] for _ in range(3)]
        ours, theirs = map(min, zip(*runs, strict=True))
        claim = f"Reading {name}, time over the first release's"
        return Result(claim, ours / theirs, at_most=1, detail=f"{ours:.2f} s against {theirs:.2f} s")


def run(parts: Sequence[str] = PARTS) -> Iterator[Result]:
    if not (data := real_data()):
        return
    targets = {"train": 3, "predict": 4} if "train" in parts else {}
    targets |= {"evaluate": 3} if "evaluate" in parts else {}
    with tempfile.TemporaryDirectory() as folder:
        runs = Runs(Path(folder), data / "montserrat/catalog.csv")
        for command, target in targets.items():
            yield runs.gain("against the first release", command, "now", "release", target)
        for command in targets if "recipe" in parts else ():
            yield runs.gain("with that release's recipe", command, "imagenet", "release", None)
        if "cores" in parts:  # training's figure includes the imports, so it has no target
            yield runs.gain("two cores against one", "train", "now", "one core", None)
            yield runs.gain("two cores against one", "predict", "now", "one core", 1.5)
        if "reading" in parts:
            yield from map(runs.reading, READ_EVERY)


if __name__ == "__main__":
    main(lambda: run(sys.argv[1:] or PARTS))
