"""The ranking with which a Hydra sweep ends."""

import json
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from tremora.cli.output import print_table
from tremora.io.tables import write_rows

_FIGURES = ("balanced_accuracy", "accuracy", "macro_f1", "held_out_accuracy")


class Ranking(Callback):
    """Reads the jobs' folders, so that it works with every launcher and sweeper."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        rank_sweep(Path(config.hydra.sweep.dir))


def rank_sweep(folder: Path) -> None:
    """Print the jobs under `folder`, best first, each with the settings that set it apart, and as CSV."""
    words = {
        file.parents[1]: [re.sub(r"^\+\+", "", word) for word in yaml.safe_load(file.read_bytes())]
        for file in sorted(folder.glob("**/.hydra/overrides.yaml"))
    }
    scored = {job: figures for job in words if (figures := _figures(job))}
    if not scored:
        return
    shared = set.intersection(*map(set, words.values()))
    keys = [key for key in _FIGURES if any(key in figures for figures in scored.values())]
    rows: list[list[Any]] = [
        [place, job.relative_to(folder), " ".join(w for w in words[job] if w not in shared)]
        + [scored.get(job, {}).get(key) for key in keys]
        for place, job in enumerate(sorted(words, key=lambda job: -scored.get(job, {}).get(keys[0], -1)), 1)
    ]
    write_rows(folder / "ranking.csv", ["rank", "job", "settings", *keys], rows)
    shown = [[row[2], row[1], *("-" if x is None else f"{100 * x:.1f}" for x in row[3:])] for row in rows]
    print_table(["settings", "job", *(f"{key.replace('_', ' ')} %" for key in keys)], shown)
    print(f"Wrote {folder / 'ranking.csv'}")


def _figures(job: Path) -> dict[str, float]:
    """Return what an evaluation measured, or what a trained model's card says. A failed job has neither."""
    found = {}
    if (file := job / "metrics.json").is_file():
        found = json.loads(file.read_bytes())
    elif (file := job / "model/model.json").is_file():
        found = json.loads(file.read_bytes())["training"]
    return {key: found[key] for key in _FIGURES if found.get(key) is not None}
