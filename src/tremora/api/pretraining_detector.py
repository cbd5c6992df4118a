"""Train the learned detector anew, on simulated scenes."""

from __future__ import annotations

import shutil
from dataclasses import replace
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np

from tremora import __version__
from tremora.api.training import discard
from tremora.errors import log
from tremora.io.atomic import atomic_folder, atomic_path
from tremora.io.cache import digest
from tremora.monitor.learned.examples import SCENE_S, example
from tremora.monitor.learned.training import DetectorTraining
from tremora.monitor.learned.weights import write_detector
from tremora.nn.devices import launcher_rank
from tremora.nn.settings import TrainerSettings
from tremora.nn.trainer import run_trainer
from tremora.pretraining.settings import PretrainSettings
from tremora.progress import track
from tremora.signal.processes import parallel_map

STEPS, LEARNING_RATE = 5000, 7e-3
"""What "auto" stands for."""

_SCENES_PER_STEP, _MOST_SCENES = 3, 100_000  # a scene takes 33 kB
_SCENES_AT_ONCE = 50


def pretrain_detector(output: Path, settings: PretrainSettings, trainer: TrainerSettings, seed: int) -> Path:
    """Write the folder that `scan.learned.weights` takes. The scenes and checkpoints are kept until then."""
    steps = STEPS if settings.steps == "auto" else settings.steps
    learning_rate = LEARNING_RATE if settings.learning_rate == "auto" else settings.learning_rate
    scenes = min(_SCENES_PER_STEP * steps, _MOST_SCENES)
    about = {
        "name": "onsetnet",
        "data": {"source": "simulated scenes", "scenes": scenes, "scene_s": SCENE_S},
        "pretrain": {"steps": steps, "learning_rate": learning_rate},
        "seed": seed,
        "versions": {"tremora": __version__, "torch": metadata.version("torch")},
    }
    work = output.with_name(f"{output.name}.partial") / digest(about, trainer.devices, trainer.num_nodes)[:12]
    log.info(f"Training the detector on {scenes:,} simulated scenes for {steps:,} steps.")
    examples = _examples(work / f"scenes-{launcher_rank() or 0}.npy", scenes, seed)
    module = DetectorTraining(examples, steps, learning_rate, seed)
    history = run_trainer(module, None, replace(trainer, max_epochs=module.epochs), work, seed=seed)
    if not launcher_rank():
        with atomic_folder(output) as folder:
            write_detector(module.network, about | {"epochs": history["epochs"]}, folder)
            if (work / "logs").is_dir():
                shutil.copytree(work / "logs", folder / "logs")
        discard(work)
    return output


def _examples(path: Path, n: int, seed: int) -> np.ndarray:
    if not path.exists():
        runs = [range(first, min(first + _SCENES_AT_ONCE, n)) for first in range(0, n, _SCENES_AT_ONCE)]
        made = list(track(parallel_map(partial(_run, seed), runs), "Simulating scenes", len(runs)))
        with atomic_path(path) as temporary:
            np.save(temporary, np.concatenate(made))
    return np.load(path)


def _run(seed: int, numbers: range) -> np.ndarray:
    return np.stack([example(seed, number) for number in numbers])
