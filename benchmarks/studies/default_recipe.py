"""The tables of the backbone and the default recipe in docs/accuracy.md, on the five labelled sets.

Name the tables to print, or none for all: frozen, default, sound, labels, trust, archive, finetune.
Figures are balanced accuracy in percent, from five folds that keep groups together, over three seeds.
Features depend on no label, so each is computed once. All that is fitted is fitted in the training fold.
"""

import logging
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from accuracy import DATA, header, measured, percent, row
from sklearn.metrics import balanced_accuracy_score

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.data import simulate_catalog
from tremora.data.events import EventSet
from tremora.data.splits import Fold, event_groups, grouped_folds
from tremora.features.base import Rows
from tremora.learn.fusion import Fusion
from tremora.model.model import Model
from tremora.model.recipe import Recipe, RunSettings
from tremora.simulate.volcano import CLASSES, ground_motion, noise
from tremora.tasks.events.fitting import fit_model
from tremora.tasks.events.members import EventMember, TrainingSet, fit_table
from tremora.tasks.events.table import rows_of
from tremora.waveforms import Waveforms

SEISMIC = {"Montserrat": "montserrat", "Pacific Northwest": "pnw_quake_blast", "ESEC": "esec_mass_movements"}
SOUND = {"Right whale": "right_whale_upcalls", "ESC-10": "esc10"}
SEEDS = (0, 1, 2)
RUN = RunSettings.on_cpu()
ALONE = "members.traces=null fusion=features classifier.alpha=0.4 classifier.gamma=0.3"
FROZEN = {
    "Tremora's backbone": ALONE,
    "The same network, untrained": f"{ALONE} backbone.weights=random",
    "No network: its image": f"{ALONE} features=spectrogram",
    "ImageNet's ResNet-18": f"{ALONE} backbone=resnet18 backbone.normalize=false spectrogram.db_range=90",
    "Band features": f"{ALONE} features=bands scale=standard",
}


@dataclass(frozen=True, eq=False)
class Described:
    """A labelled set, with the feature rows of each member of a recipe."""

    recipe: Recipe
    events: EventSet
    rows: dict[str, Rows]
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
        return dict(zip(["fused", *self.rows], figures, strict=True))

    def _classified(self, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        y, groups, calibration = self.y[train], self.groups[train], self.recipe.calibration
        inner = grouped_folds(y, groups, calibration.folds, RUN.seed)
        examples, held_out, scores = (
            TrainingSet(self.events.subset(train), y, groups, inner, self.classes),
            [],
            [],
        )
        for member, rows in zip(self.recipe.members.values(), self.rows.values(), strict=True):
            table, own = fit_table(member, len(self.classes), rows_of(rows, train), examples, RUN)
            held_out.append(own)
            scores.append(table.scores(rows_of(rows, test)))
        weights = [member.weight for member in self.recipe.members.values()]
        fusion = Fusion(weights, calibration.fuse, calibration.bias).fit(np.stack(held_out), y)
        p = [fusion.predict_proba(np.stack(scores)), *np.exp(fusion.member_log_proba(np.stack(scores)))]
        return self.recipe.decision.reweighted(np.stack(p), self.classes, np.bincount(y)).argmax(-1)


def catalog(name: str) -> Path:
    return DATA / name / "catalog.csv"


@cache
def described(name: str, words: str = "") -> Described:
    official = ["catalog.group_column=fold"] * (name == "esc10")
    inputs, recipe = open_training(Invocation(overrides=[*words.split(), *official]), catalog(name))
    events = inputs.event_set
    classes, y = np.unique([str(label) for label in events.labels], return_inverse=True)
    rows = {key: EventMember(m, len(classes)).rows(events, RUN.device) for key, m in recipe.members.items()}
    return Described(recipe, events, rows, list(classes), y, event_groups(events.records)[0])


def frozen() -> None:
    """One set of features alone, averaged over the stations: with all labels / with five a class."""
    header("Features", *SEISMIC)
    for title, words in FROZEN.items():
        cells = []
        for name in SEISMIC.values():
            data = described(name, words)
            if "features=spectrogram" in words:
                rows = data.rows["main"]
                small = torch.nn.functional.adaptive_avg_pool2d(rows.values, (16, 8))
                data = replace(data, rows={"main": replace(rows, values=small)})
            folds = data.folds()
            cells.append(" / ".join(str(data.accuracy(f)["fused"]) for f in (folds, data.few(folds, 5))))
        row(title, *cells)


def default(sets: dict[str, str] = SEISMIC) -> None:
    figures = []
    for name in sets.values():
        folds = described(name).folds()
        figures.append(
            described(name).accuracy(folds[:5] if name == "esc10" else folds)
        )  # its folds are given
    header("", *sets)
    for key in figures[0]:
        row("The default" if key == "fused" else f"Member `{key}` alone", *(own[key] for own in figures))


def sound() -> None:
    default(SOUND)


def labels() -> None:
    """The default / `recipe=imagenet`, on the same draws."""
    header("Labels a class", *SEISMIC, "Mean")
    for count in (2, 5, 10, 20):
        figures = np.array(
            [
                [
                    (data := described(name, words)).accuracy(
                        data.few(data.folds() * (1 + (count <= 5)), count)
                    )["fused"]
                    for words in ("", "recipe=imagenet")
                ]
                for name in SEISMIC.values()
            ]
        )
        row(count, *(f"{ours:.1f} / {imagenet:.1f}" for ours, imagenet in [*figures, figures.mean(0)]))


def _named(model: Model, events: list[Waveforms]) -> np.ndarray:
    scores = model.score(events)
    return np.array(model.decide(scores.probabilities, scores.novelty)[0])


def _enlarged(event: Waveforms, times: float) -> Waveforms:
    """Scale what stands clear of the noise, and keep the noise: only an estimate of a larger event."""
    x, window = event.samples.flatten(0, 2), torch.hann_window(128)
    spectrum = torch.stft(x - x.mean(-1, keepdim=True), 128, 32, window=window, return_complex=True)
    power = torch.nn.functional.avg_pool2d(
        spectrum.abs().square(), (3, 7), 1, (1, 3), count_include_pad=False
    )
    share = (1 - 8 * power.quantile(0.1, -1, keepdim=True) / power.clamp_min(1e-30)).clamp_min(0)
    larger = torch.istft(spectrum * (1 + (times - 1) * share), 128, 32, window=window, length=x.shape[-1])
    return replace(event, samples=larger.view_as(event.samples) * event.real)


def trust() -> None:
    """Accuracy with `unknown` counted as wrong, and the share of noise records that get a class."""
    rng, rate, truth = np.random.default_rng(100), 50.0, np.repeat(CLASSES, 20)
    quiet = np.stack([noise(rng, 2500, rate) for _ in truth])
    motion = np.stack([np.pad(ground_motion(k, rng, 2050, rate), ((0, 0), (0, 0), (450, 0))) for k in truth])
    limit = np.abs(motion).max((1, 2, 3), keepdims=True)
    records = [quiet + motion, quiet + 30 * motion, (quiet + 30 * motion).clip(-6 * limit, 6 * limit), quiet]
    real = described("montserrat")
    train, test = grouped_folds(real.y, real.groups, 2, 0)[0]
    events, real_truth = list(real.events.subset(test)), np.array(real.classes)[real.y[test]]
    header("", "Simulated", "× 30", "× 30, clipped", "Noise with a class", "Montserrat", "× 30")
    with tempfile.TemporaryDirectory() as folder:
        training = simulate_catalog(folder, 40)
        for recipe in ("default", "imagenet"):
            model = tremora.train(training, recipe)
            *named, of_noise = (_named(model, list(Waveforms.from_array(x, rate))) for x in records)
            model = fit_model(Invocation(recipe).recipe, real.events.subset(train), RUN)
            right = [*(guess == truth for guess in named), of_noise != "unknown"]
            right += [
                _named(model, some) == real_truth for some in (events, [_enlarged(e, 30) for e in events])
            ]
            row(f"`{recipe}`", *(f"{100 * hits.mean():.1f}" for hits in right))


def archive() -> None:
    """Pretrain on half of the groups, unlabelled, and test on the others: with all labels / five a class."""
    header("Backbone", *(sets := dict(list(SEISMIC.items())[:2])))
    figures = []
    for name in sets.values():
        data, both = described(name), []
        train, test = grouped_folds(data.y, data.groups, 2, 0)[0]
        table, records = pd.read_csv(catalog(name)), data.events.subset(train).records
        table["path"] = [str(catalog(name).parent / path) for path in table["path"]]
        seen = table[table["path"].isin({str(path) for record in records for path in record.event.paths})]
        with tempfile.TemporaryDirectory() as folder:
            seen.drop(columns="label").to_csv(unlabelled := Path(folder) / "catalog.csv", index=False)
            weights = tremora.pretrain(unlabelled, output=Path(folder) / "backbone")
            for words in ("", f"backbone.weights={weights}"):
                own = described(name, f"members.traces=null {words}")
                splits = [(train, test)], own.few([(train, test)] * 30, 5)
                both.append(" / ".join(str(own.accuracy(folds)["fused"]) for folds in splits))
        figures.append(both)
    for title, *cells in zip(("As shipped", "Carried on"), *figures, strict=True):
        row(title, *cells)


def finetune() -> None:
    """With seed 0: the network trained, against the same head on the frozen backbone."""
    header("`recipe=finetune`", *SEISMIC)
    for words in ("", "backbone.freeze=all", "backbone=resnet18"):
        row(
            f"`{words}`" if words else "As it is",
            *(percent(measured(catalog(n), f"recipe=finetune {words}", 1)) for n in SEISMIC.values()),
        )


if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    tables = {f.__name__: f for f in (frozen, default, sound, labels, trust, archive, finetune)}
    for title in sys.argv[1:] or tables:
        tables[title]()
