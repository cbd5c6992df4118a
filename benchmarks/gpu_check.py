"""Times Tremora's work on the GPU and on the same machine's CPU, and prints the table for docs/gpu.md.

All data are simulated, and nothing is downloaded. With no GPU, or with --small, it runs briefly, to show that
it still works. Otherwise each figure follows a short first run that loads the kernels.
"""

import argparse
import copy
import logging
import os
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
import torch
import usual_way

import tremora
from tremora.data import Augment, EventDataModule, SpectrogramDataset, simulate_catalog, simulate_recording
from tremora.learn import SupportTensorMachine
from tremora.nn import BackboneSettings, EventClassifier, EventNetwork
from tremora.nn.devices import choose_device, device_name
from tremora.nn.settings import TrainerSettings
from tremora.nn.trainer import run_trainer
from tremora.signal import Preprocess

Work = Callable[[str], object]
"""Takes "cpu" or "gpu"."""


def pretraining(folder: Path, steps: int) -> Work:
    number = count()

    def work(trainer: str) -> None:
        words = [f"trainer={trainer}", f"pretrain.steps={steps}"]
        tremora.pretrain(output=folder / f"backbone-{steps}-{next(number)}", overrides=words)

    return work


def fine_tuning(catalog: Path, size: int) -> tuple[Work, Work]:
    """Return an epoch of a ResNet-18 with random weights: Tremora's, and the usual way's at `size`."""
    events, table = tremora.read_events(catalog)
    images = SpectrogramDataset(events, None, Preprocess(components="one"), Augment(), labels=table["label"])
    data = EventDataModule(images)
    network = EventNetwork(data, BackboneSettings(weights="random", freeze="layer1", normalize=True))
    network.adapt(data.sample(32))
    module, features = EventClassifier(network, counts=data.counts), network.features
    loader = usual_way.Images(data.training.store, data.training.y, size, 3).loader(16, True)

    def usual(trainer: str) -> None:
        maps = usual_way.Maps(features.backbone, features.pooling)
        maps, head, loss = (
            copy.deepcopy(part).to(choose_device(trainer)) for part in (maps, network.head, module.criterion)
        )
        optimizer = torch.optim.Adam(
            [p for m in (maps, head) for p in m.parameters() if p.requires_grad], 1e-4
        )
        usual_way.epoch(maps, head, loader, loss, optimizer, module.margin)

    return lambda trainer: run_trainer(module, data, TrainerSettings(trainer, max_epochs=1)), usual


def tensor_machine(events: int) -> Work:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((events, 16, 8, 8), np.float32)
    y = (X[:, :4, 0, 0] + rng.normal(0, 0.5, (events, 4))).argmax(1)
    return lambda trainer: SupportTensorMachine(rank=3, device=str(choose_device(trainer))).fit(X, y)


def workloads(folder: Path, small: bool) -> dict[str, Work]:
    per_class, steps, hours, rows = (2, 2, 0.1, 100) if small else (100, 40, 6, 4000)
    folder.mkdir()
    catalog = simulate_catalog(folder / "events", per_class, classes=("LP", "VT", "hybrid", "rockfall"))
    model = tremora.train(
        simulate_catalog(folder / "training", 5, classes=("LP", "VT")), overrides=["trainer=cpu"]
    )
    times = np.arange(100, hours * 3600 - 60, 120)
    simulate_recording([(t, "VT") for t in times], hours * 3600).write(str(folder / "day"), format="MSEED")
    ours, usual = fine_tuning(catalog, 64 if small else 224)
    return {
        f"Pretraining, {steps} steps": pretraining(folder, steps),
        f"Fine-tuning ResNet-18, an epoch of {4 * per_class} events": ours,
        "The same, the usual way": usual,
        f"Predicting {4 * per_class} events": lambda t: tremora.predict(
            model, catalog, overrides=[f"trainer={t}"]
        ),
        f"A support Tucker machine, {rows:,} events": tensor_machine(rows),
        f"Scanning {hours} h of four stations": lambda t: tremora.scan(
            model, folder / "day", overrides=[f"trainer={t}"]
        ),
    }


def seconds(work: Work, trainer: str) -> float:
    began = time.perf_counter()
    work(trainer)
    if trainer == "gpu":
        torch.cuda.synchronize()
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    trainers = ["cpu", "gpu"] if choose_device().type == "cuda" else ["cpu"]
    small = parser.parse_args().small or len(trainers) == 1
    logging.getLogger("tremora").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TREMORA_CACHE"] = f"{folder}/cache"
        for work in () if small else workloads(Path(folder, "first"), True).values():
            for trainer in trainers:
                work(trainer)
        print("| Work |", " | ".join(f"On {device_name(choose_device(t))}" for t in trainers), "|")
        print("|---" * (1 + len(trainers)) + "|")
        for name, work in workloads(Path(folder, "timed"), small).items():
            print(f"| {name} |", " | ".join(f"{seconds(work, t):.2f} s" for t in trainers), "|", flush=True)


if __name__ == "__main__":
    main()
