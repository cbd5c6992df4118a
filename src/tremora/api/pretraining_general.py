"""Train the general volcano model anew, on simulated volcanoes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tremora import __version__
from tremora.api.training import discard
from tremora.errors import log
from tremora.general.described import described
from tremora.general.finishing import finished
from tremora.general.training import GeneralTraining
from tremora.io.atomic import atomic_folder, atomic_path
from tremora.io.cache import digest
from tremora.nn.devices import launcher_rank
from tremora.nn.settings import TrainerSettings
from tremora.nn.trainer import run_trainer
from tremora.pretraining.settings import PretrainSettings
from tremora.progress import track
from tremora.signal.processes import parallel_map

STEPS, LEARNING_RATE = 500, 1e-3  # more steps fit the simulation better, and real volcanoes worse
"""What "auto" stands for. Longer training fits the simulation better, and real events worse."""

_VOLCANOES_PER_STEP, _MOST_VOLCANOES, _FEWEST_VOLCANOES = 8, 20_000, 10  # a volcano takes 150 kB
_ODD_SHARE, _ODDNESS = 0.075, (0.15, 0.3)  # the volcanoes for calibration, and the oddness of both kinds
_AT_ONCE = 100


def pretrain_general(output: Path, settings: PretrainSettings, trainer: TrainerSettings, seed: int) -> Path:
    """Write a model folder. The simulated events and the checkpoints are kept until then."""
    steps = STEPS if settings.steps == "auto" else settings.steps
    learning_rate = LEARNING_RATE if settings.learning_rate == "auto" else settings.learning_rate
    n = min(max(_VOLCANOES_PER_STEP * steps, _FEWEST_VOLCANOES), _MOST_VOLCANOES)
    about = {"volcanoes": n, "steps": steps, "learning_rate": learning_rate, "seed": seed}
    key = digest(about, __version__, trainer.devices, trainer.num_nodes)[:12]
    work = output.with_name(f"{output.name}.partial") / key
    log.info(f"Training the general model on {n:,} simulated volcanoes for {steps:,} steps.")
    n_odd, kept = max(round(_ODD_SHARE * n), _FEWEST_VOLCANOES), work / f"events-{launcher_rank() or 0}"
    examples = simulated(kept, seed, _ODDNESS[0], range(n))
    odd = simulated(kept, seed, _ODDNESS[1], range(_MOST_VOLCANOES, _MOST_VOLCANOES + n_odd))
    module = GeneralTraining(examples, steps, learning_rate, seed)
    history = run_trainer(module, None, replace(trainer, max_epochs=module.epochs), work, seed=seed)
    if not launcher_rank():
        with atomic_folder(output) as folder:
            finished(module, odd, about | {"epochs": history["epochs"]}).write(folder)
        discard(work)
    return output


def simulated(folder: Path, seed: int, oddness: float, volcanoes: range) -> np.ndarray:
    """Return the examples of these volcanoes. Those that `folder` lacks are made, and kept there."""
    runs = {
        folder / f"{volcanoes[k]}.npy": volcanoes[k : k + _AT_ONCE]
        for k in range(0, len(volcanoes), _AT_ONCE)
    }
    missing = {path: run for path, run in runs.items() if not path.exists()}
    made = parallel_map(partial(described, seed, oddness), list(missing.values()))
    for path, examples in zip(missing, track(made, "Simulating volcanoes", len(missing)), strict=True):
        with atomic_path(path) as temporary:
            np.save(temporary, examples)
    return np.concatenate([np.load(path) for path in runs])
