"""The tables of the backbone and the default recipe in docs/accuracy.md, on the five labelled sets.

Name the tables to print, or none for all: frozen, default, sound, labels, trust, archive, finetune.
Figures are balanced accuracy in percent, from five folds that keep groups together, over three seeds (one
for sound). Each fold trains a whole model, and an event takes its likeliest class.
"""

import logging
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import DATA, header, measured, percent, row
from sklearn.metrics import balanced_accuracy_score

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data import simulate_catalog
from tremora.data.events import EventSet
from tremora.data.splits import Fold, event_groups, grouped_folds
from tremora.model.model import Model
from tremora.model.recipe import Recipe, RunSettings
from tremora.simulate.volcano import CLASSES, ground_motion, noise
from tremora.tasks.events.fitting import fit_model
from tremora.waveforms import Waveforms

SEISMIC = {"Montserrat": "montserrat", "Pacific Northwest": "pnw_quake_blast", "ESEC": "esec_mass_movements"}
SOUND = {"Right whale": "right_whale_upcalls", "ESC-10": "esc10"}
SEEDS = (0, 1, 2)
RUN = RunSettings.on_cpu()
ALONE = "copies.per_event=0 members.traces=null fusion=features classifier.alpha=0.4 classifier.gamma=0.3"
FROZEN = {
    "Tremora's backbone": ALONE,
    "The same network, untrained": f"{ALONE} backbone.weights=random",
    "ImageNet's ResNet-18": f"{ALONE} backbone=resnet18 backbone.normalize=false spectrogram.db_range=90",
    "Band features": f"{ALONE} features=bands scale=standard",
}


@dataclass(frozen=True, eq=False)
class Described:
    """A labelled set, and a recipe to train on parts of it."""

    recipe: Recipe
    events: EventSet
    classes: list[str]
    y: np.ndarray
    groups: np.ndarray

    def folds(self) -> list[Fold]:
        return [fold for seed in SEEDS for fold in grouped_folds(self.y, self.groups, 5, seed)]

    def few(self, folds: list[Fold], labels: int) -> list[Fold]:
        """Keep `labels` training events of each class. The draws depend on the folds alone."""
        rng, classes = np.random.default_rng(0), range(len(self.classes))
        draws = [[rng.permutation(train[self.y[train] == k])[:labels] for k in classes] for train, _ in folds]
        return [(np.sort(np.concatenate(drawn)), test) for drawn, (_, test) in zip(draws, folds, strict=True)]

    def accuracy(self, folds: list[Fold]) -> dict[str, float]:
        """Return the figure of the fused model, under "fused", and that of each member alone."""
        named = np.concatenate([self._classified(*fold) for fold in folds], 1)
        truth = np.concatenate([self.y[test] for _, test in folds])
        figures = (round(100 * balanced_accuracy_score(truth, guess), 1) for guess in named)
        return dict(zip(["fused", *self.recipe.members], figures, strict=True))

    def _classified(self, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        scores = fit_model(self.recipe, self.events.subset(train), RUN).score(self.events.subset(test))
        return np.nan_to_num([scores.probabilities, *scores.members.values()]).argmax(-1)


def catalog(name: str) -> Path:
    return DATA / name / "catalog.csv"


@cache
def described(name: str, words: str = "") -> Described:
    official = ["catalog.group_column=fold"] * (name == "esc10")
    inputs, recipe = open_training(Invocation(overrides=[*words.split(), *official]), catalog(name))
    events = inputs.event_set
    classes, y = np.unique([str(label) for label in events.labels], return_inverse=True)
    return Described(recipe, events, list(classes), y, event_groups(events.records)[0])


def frozen() -> None:
    """One set of features alone, averaged over the stations: with all labels / with five a class."""
    header("Features", *SEISMIC)
    for title, words in FROZEN.items():
        cells = []
        for name in SEISMIC.values():
            folds = (data := described(name, words)).folds()
            cells.append(" / ".join(str(data.accuracy(f)["fused"]) for f in (folds, data.few(folds, 5))))
        row(title, *cells)


def default(sets: dict[str, str] = SEISMIC) -> None:
    figures = []
    for name in sets.values():
        folds = (data := described(name)).folds()
        figures.append(data.accuracy(folds if name in SEISMIC.values() else folds[:5]))
    header("", *sets)
    for key in figures[0]:
        row("The default" if key == "fused" else f"Member `{key}` alone", *(own[key] for own in figures))


def sound() -> None:
    default(SOUND)


def labels() -> None:
    """The default / `recipe=imagenet`, on the same draws."""
    header("Labels a class", *SEISMIC)
    pairs = [(described(name), described(name, "recipe=imagenet")) for name in SEISMIC.values()]
    for count in (2, 5, 10, 20):
        figures = ([data.accuracy(data.few(data.folds(), count))["fused"] for data in pair] for pair in pairs)
        row(count, *(f"{ours} / {imagenet}" for ours, imagenet in figures))


def _named(model: Model, events: list[Waveforms]) -> np.ndarray:
    scores = model.score(events)
    return np.array(model.decide(scores.probabilities, scores.novelty)[0])


def trust() -> None:
    """Accuracy with `unknown` counted as wrong, and the share of noise records that get a class."""
    rng, rate, truth = np.random.default_rng(100), 50.0, np.repeat(CLASSES, 20)
    quiet = np.stack([noise(rng, 2500, rate) for _ in truth])
    motion = np.stack([np.pad(ground_motion(k, rng, 2050, rate), ((0, 0), (0, 0), (450, 0))) for k in truth])
    limit = np.abs(motion).max((1, 2, 3), keepdims=True)
    records = [quiet + motion, quiet + 30 * motion, (quiet + 30 * motion).clip(-6 * limit, 6 * limit), quiet]
    header("", "Simulated", "× 30", "× 30, clipped", "Noise with a class")
    with tempfile.TemporaryDirectory() as folder:
        training = simulate_catalog(folder, 40)
        for recipe in ("default", "imagenet"):
            model = tremora.train(training, recipe)
            *named, of_noise = (_named(model, list(Waveforms.from_array(x, rate))) for x in records)
            right = [*(guess == truth for guess in named), of_noise != "unknown"]
            row(f"`{recipe}`", *(f"{100 * hits.mean():.1f}" for hits in right))


def archive() -> None:
    """Pretrain on half of Montserrat's days, unlabelled, and test on the others."""
    data, path = described("montserrat"), catalog("montserrat")
    train, test = grouped_folds(data.y, data.groups, 2, 0)[0]
    table, records = pd.read_csv(path), data.events.subset(train).records
    table["path"] = [str(path.parent / own) for own in table["path"]]
    seen = table[table["path"].isin({str(own) for record in records for own in record.event.paths})]
    with tempfile.TemporaryDirectory() as folder:
        seen.drop(columns="label").to_csv(unlabelled := Path(folder) / "catalog.csv", index=False)
        weights = tremora.pretrain(unlabelled, output=Path(folder) / "backbone")
        header("Carried on", "As shipped")
        both = (
            described("montserrat", f"members.traces=null {w}") for w in (f"backbone.weights={weights}", "")
        )
        row(*(own.accuracy([(train, test)])["fused"] for own in both))


def finetune() -> None:
    """On Montserrat, with seed 0: the network trained, against the same head on the frozen backbone."""
    header("Fine-tuned", "Frozen")
    ways = ("recipe=finetune", "recipe=finetune backbone.freeze=all")
    row(*(percent(measured(catalog("montserrat"), words, 1)) for words in ways))


if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    tables = {f.__name__: f for f in (frozen, default, sound, labels, trust, archive, finetune)}
    for title in sys.argv[1:] or tables:
        tables[title]()
