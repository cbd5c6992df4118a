"""Runs every command that computes on the GPU and on all the CPU's cores, and prints a table for docs/gpu.md.

All data are simulated, and nothing is downloaded. The exit status is 1 if any result disagrees. With no GPU,
or with --small, it runs briefly, to show that it still works; --full gives the CPU its whole share then.
"""

import argparse
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import lightning
import numpy as np
import pandas as pd
import torch

import tremora
from tremora.cli.process import own_the_process
from tremora.data import simulate_catalog, simulate_recording
from tremora.nn.devices import choose_device, device_name

CLASSES = ("LP", "VT", "hybrid", "rockfall")


@dataclass(frozen=True)
class Agreement:
    """How two results are compared: a difference, the most that it may be, and its words."""

    difference: Callable[[Any, Any], float]
    most: float
    words: str

    def __call__(self, there: Any, here: Any) -> tuple[bool, str]:
        if np.shape(there) != np.shape(here):
            return False, f"{len(there)} rows against {len(here)}: **differs**"
        found = self.difference(there, here)
        return found <= self.most, self.words.format(found) + ("" if found <= self.most else ": **differs**")


def _largest(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.abs(np.nan_to_num(a) - np.nan_to_num(b)).max() / max(np.nanmax(np.abs(b)), 1))


VALUES = Agreement(_largest, 0.01, "within {:.0e}")
# Training draws its augmentations on the device, so two devices never take the same steps.
CLASSED = Agreement(lambda a, b: float(np.mean(a.argmax(1) != b.argmax(1))), 0.2, "{:.0%} in another class")
LOSS = Agreement(lambda a, b: abs(a / b - 1), 0.2, "loss within {:.1%}")


@dataclass(frozen=True)
class Row:
    """`work` takes overrides and a new path. `result` turns what it returns into numbers, untimed."""

    name: str
    work: Callable[[list[str], Path], Any]
    result: Callable[[Any], Any]
    agreement: Agreement = VALUES
    trains: bool = False


def shares(table: pd.DataFrame) -> np.ndarray:
    return table.filter(regex="^p_").to_numpy()


class Inputs:
    """Catalogues, a recording and a model to work on."""

    def __init__(self, folder: Path, small: bool) -> None:
        self.steps, self.epochs = (1, 1) if small else (150, 4)
        self.hours = 0.2 if small else 12.0
        self.few = simulate_catalog(folder / "few", 4 if small else 20, classes=CLASSES[: 2 if small else 4])
        self.many = self.few if small else simulate_catalog(folder / "many", 150, classes=CLASSES, seed=1)
        tremora.train(self.few, output=folder / "model", overrides=["trainer=cpu"])
        self.model, self.archive, self.query = folder / "model", folder / "archive", folder / "query.csv"
        events = [(t, CLASSES[i % 2]) for i, t in enumerate(np.arange(100, self.hours * 3600 - 60, 120))]
        (recording := simulate_recording(events, self.hours * 3600)).write(str(self.archive), format="MSEED")
        self.query.write_text(f"start\n{recording[0].stats.starttime + 101}\n")
        self.network = [f"trainer.max_epochs={self.epochs}", "trainer.logger=null"]
        self.sizes = {
            "stum": "classifier.C=1 classifier.rank=2 calibration.folds=2" + " classifier.tol=0.3" * small,
            "finetune": "copies.per_event=0" + " backbone=resnet18 backbone.weights=random" * (not small),
            "frames": "backbone.options.width=4 spectrogram.height=16 trainer.batch_size=4" * small,
        }

    def classed(self, model: tremora.Model | Path) -> np.ndarray:
        return shares(tremora.predict(model, self.few, overrides=["trainer=cpu"]))

    def rows(self) -> Iterator[Row]:
        def train(catalog: Path, recipe: str, own: list[str], words: list[str], output: Path) -> Path:
            tremora.train(catalog, recipe, output=output, overrides=[*own, *words])
            return output

        def pretrain(own: list[str], words: list[str], output: Path) -> float:
            tremora.pretrain(output=output, overrides=[*own, *words])
            return json.loads(next(output.glob("*.json")).read_bytes())["epochs"][-1]["loss"]

        def command(function: Callable[..., Any], *args: object, own: str = "", **options: Any) -> Any:
            return lambda words, _: function(*args, overrides=[*own.split(), *words], **options)

        def numbers(table: pd.DataFrame) -> np.ndarray:
            return table.select_dtypes(float).abs().to_numpy()  # an axis of a map may point either way

        few, many, model, archive = self.few, self.many, self.model, str(self.archive)
        yield Row("`train`", partial(train, few, "default", []), self.classed, CLASSED)
        yield Row(
            "`train recipe=stum`",
            partial(train, few, "stum", self.sizes["stum"].split()),
            self.classed,
            CLASSED,
        )
        for recipe, catalog in (("finetune", many), ("frames", few)):
            training = partial(train, catalog, recipe, [*self.network, *self.sizes[recipe].split()])
            yield Row(f"`train recipe={recipe}`", training, self.classed, CLASSED, trains=True)
        for own, steps in ([], self.steps), (["scan=learned"], self.steps // 5 or 1):
            pretraining = partial(pretrain, [*own, f"pretrain.steps={steps}"])
            yield Row(f"`{' '.join(['pretrain', *own])}`", pretraining, float, LOSS, trains=True)
        folds = command(tremora.evaluate, few, own="split.folds=2 report.conditions=false")
        yield Row("`evaluate`", folds, lambda run: shares(run.predictions), CLASSED)
        yield Row("`predict`", command(tremora.predict, model, many), shares)
        yield Row("`explain`", command(tremora.explain, model, few, events=["1", "2"]), numbers)
        yield Row("`embed`", command(tremora.embed, many, model), numbers)
        yield Row("`map`", command(tremora.map_events, many, model, own="map.tsne=false"), numbers)
        yield Row("`families`", command(tremora.families, many), numbers)
        yield Row("`detect`", command(tremora.detect, archive), lambda table: table[["snr"]].to_numpy())
        yield Row("`scan`", command(tremora.scan, model, archive), shares)
        for given, method in (model, ""), (None, " search.method=waveform"):
            work = command(tremora.search, self.query, given, own=method, waveforms=archive)
            yield Row(f"`search{method}`", work, lambda table: table["score"].to_numpy()[:5])


@contextmanager
def watching(device: torch.device) -> Iterator[list[float]]:
    """Collect the GPU's utilisation every 50 ms, in per cent. There is none without nvidia-smi."""
    samples: list[float] = []
    if device.type != "cuda" or not shutil.which("nvidia-smi"):
        yield samples
        return
    card = f"--id=GPU-{torch.cuda.get_device_properties(device).uuid}"
    words = ["nvidia-smi", card, "--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "-lms", "50"]
    with tempfile.TemporaryFile() as output, subprocess.Popen(words, stdout=output) as watcher:
        try:
            yield samples
        finally:
            watcher.terminate()
            watcher.wait()
        output.seek(0)
        samples += [float(word) for word in output.read().split() if word.isdigit()]


def measured(row: Row, trainer: str, precision: str, folder: Path) -> tuple[Any, float, str]:
    """Return a row's result, its seconds from an empty cache, and how busy the GPU was."""
    place, device, fit = Path(tempfile.mkdtemp(dir=folder)), choose_device(trainer), lightning.Trainer.fit
    os.environ["TREMORA_CACHE"], in_training = str(place / "cache"), []

    def watched_fit(*args: Any, **options: Any) -> None:
        with watching(device) as samples:
            fit(*args, **options)
        in_training.extend(samples)

    words = [f"trainer={trainer}", *[f"trainer.precision={precision}"] * row.trains]
    with mock.patch.object(lightning.Trainer, "fit", watched_fit), watching(device) as samples:
        began = time.perf_counter()
        made = row.work(words, place / "output")
        seconds = time.perf_counter() - began
    busy = in_training or samples
    return row.result(made), seconds, f"{np.mean(busy):.0f}%" if busy else "–"


def killed_and_resumed(inputs: Inputs, trainer: str, folder: Path) -> tuple[bool, str]:
    """Kill a run at its first checkpoint, and compare what it resumes to with an unbroken one."""
    words = [f"trainer={trainer}", "trainer.precision=32-true", "trainer.max_epochs=6", "copies.per_event=0"]
    command = [sys.executable, "-m", "tremora", "train", str(inputs.few), "recipe=finetune", *words, "-o"]
    with subprocess.Popen([*command, str(folder / "killed")], stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not any(folder.glob("killed.partial/**/last.ckpt")):
            time.sleep(0.005)
        run.kill()
    if not any(folder.glob("killed.partial/**/last.ckpt")):
        return False, "**it ended before it could be killed**"
    for name in ("killed", "whole"):
        tremora.train(inputs.few, "finetune", output=folder / name, overrides=words)
    return VALUES(*(inputs.classed(folder / name) for name in ("killed", "whole")))


def table(folder: Path, on_gpu: bool, small: bool) -> Iterator[tuple[bool, list[str]]]:
    """Yield whether each row agrees, and its cells."""
    if on_gpu and not small:  # kernels and libraries load on first use
        for row in Inputs(folder / "first", True).rows():
            measured(row, "gpu", "32-true", folder)
    inputs = Inputs(folder / "timed", small)
    half = "bf16" if not on_gpu or torch.cuda.is_bf16_supported(including_emulation=False) else "16"
    for row in inputs.rows():
        here, cpu_s, _ = measured(row, "cpu", "32-true", folder)
        if not on_gpu:
            yield bool(np.isfinite(here).any()), [row.name, "float32", "–", f"{cpu_s:.1f} s", "–", "–", "–"]
        for precision in ["32-true", *[f"{half}-mixed"] * row.trains] if on_gpu else ():
            there, gpu_s, busy = measured(row, "gpu", precision, folder)
            agrees, words = row.agreement(there, here)
            times = f"{cpu_s:.1f} s", f"{gpu_s:.1f} s", f"{cpu_s / gpu_s:.1f} ×"
            yield agrees, [row.name, precision.replace("32-true", "float32"), words, *times, busy]
    agrees, words = killed_and_resumed(inputs, "gpu" if on_gpu else "cpu", folder)
    yield agrees, ["`train`, killed and resumed, against an unbroken run", "float32", words, *"––––"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--full", action="store_true")
    args, device, agreed = parser.parse_args(), choose_device(), True
    on_gpu = device.type == "cuda"
    own_the_process()
    logging.getLogger("tremora").setLevel(logging.ERROR)
    print(f"{device_name(device) if on_gpu else 'No GPU'}, against {device_name(torch.device('cpu'))}.\n")
    print("| Command | Precision | Agreement with the CPU | CPU | GPU | Speed-up | GPU busy |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TREMORA_CACHE"] = f"{folder}/cache"
        for agrees, cells in table(Path(folder), on_gpu, args.small or not (on_gpu or args.full)):
            print("|", " | ".join(cells), "|", flush=True)
            agreed &= agrees
    return int(not agreed)


if __name__ == "__main__":
    raise SystemExit(main())
