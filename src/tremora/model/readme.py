"""The model folder's pages for people: a card to read, and the curves of its networks' training."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tremora import __version__
from tremora.errors import significant, some
from tremora.model.card import Card
from tremora.model.member import Member

README, CURVES = "README.md", "curves.png"

_HUB_HEADER = "---\nlibrary_name: tremora\ntags: [tremora]\n---"


class Performance(NamedTuple):
    """How a model did on held-out training events.

    Attributes:
        weights: each member's.
        held, right, named: for each class, its held-out events, the ones found, and all given its name.
        remarks: paragraphs on how to read those.
        overlapping: an event may get several classes.
    """

    weights: np.ndarray
    held: np.ndarray
    right: np.ndarray
    named: np.ndarray
    remarks: list[str]
    overlapping: bool


def write_readme(
    folder: Path, card: Card, recipe: str, members: Mapping[str, Member], performance: Performance
) -> None:
    curves = {name: own for name, own in card.training.get("networks", {}).items() if own.get("epochs")}
    sections = [
        _HUB_HEADER,
        *_use(card, recipe, members, performance.weights),
        *_encoders(members),
        *_data(card),
        *_scores(card, performance),
        *_limits(card, members, performance.overlapping),
    ]
    if curves:
        _draw_curves(curves, folder / CURVES)
        sections += ["## Training", f"![The loss, and any validation scores, by epoch]({CURVES})"]
    (folder / README).write_text("\n\n".join(sections) + "\n", encoding="utf-8")


def _text(value: object) -> str:
    """Keep a user's label or station from being read as Markdown or HTML."""
    return re.sub(r"[\\`*_\[\]<>|&~$#!:@]", lambda sign: f"\\{sign[0]}", " ".join(str(value).split()))


def _table(header: list[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *([_text(cell) for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _use(card: Card, recipe: str, members: Mapping[str, Member], weights: np.ndarray) -> Iterator[str]:
    yield f"# A Tremora model of {len(card.classes)} classes"
    if card.caution:
        yield card.caution.replace("<", "&lt;")
    yield f"Saved by Tremora {__version__}, with the recipe {_text(recipe)}. To classify events:"
    yield "    tremora predict THIS_FOLDER catalog.csv -o predictions.csv"
    rows: list[list[object]] = []
    for (name, member), weight in zip(members.items(), weights, strict=True):
        features, classifier = member.recipe.features, member.recipe.classifier
        seen = features.get("backbone", features)
        seen = Path(seen.get("file") or "").name or seen["name"]
        judge = f"{classifier['head']['kind']} head" if "head" in classifier else classifier["name"]
        rows.append([name, member.recipe.preprocess, seen, judge, f"{weight / weights.sum():.0%}"])
    header = ["Member", "Input", "Features", "Classifier", "Weight"]
    if not (measured := card.training.get("members")):
        yield _table(header, rows)
        return
    for row, name in zip(rows, members, strict=True):
        row[-1:] = [f"{measured[name][key]:.0%}" for key in ("contribution", "accuracy")]
    yield _table([*header[:-1], "Contribution", "Accuracy alone"], rows)
    yield "A member's contribution is its share in how the model's scores vary between held-out events."


def _encoders(members: Mapping[str, Member]) -> Iterator[str]:
    sets = [features for member in members.values() for features in member.representation.sets.values()]
    if files := dict.fromkeys(filter(None, (getattr(features, "provenance", None) for features in sets))):
        yield "## Encoders that are not Tremora's"
        yield "This folder holds a copy of each, so their licences apply to using and sharing it."
        yield "\n".join(f"- {_text(file)}" for file in files)


def _data(card: Card) -> Iterator[str]:
    training = card.training
    groups = (
        f" in {training['groups']} groups (by {_text(training['grouped_by'])})"
        if "groups" in training
        else ""
    )
    yield "## Data"
    kind = training.get("source", "labelled events")
    yield f"{sum(card.counts)} {_text(kind)}{groups}, in {_text(card.unit)} at {card.sampling_rate:.6g} Hz."
    if guessed := training.get("model_labelled_events"):
        yield f"Self-training added {guessed} model-labelled events."
    if card.stations:
        yield f"Stations: {some(list(map(_text, card.stations)), 40)}."
    if scale := training.get("frequency_scale"):
        yield f"The volcano's scale of frequency is taken to be {scale:g}."


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if whole else ""


def _scores(card: Card, performance: Performance) -> Iterator[str]:
    rows = zip(card.classes, card.counts, performance.held, performance.right, performance.named, strict=True)
    yield "## Classes and scores"
    yield _table(
        ["Class", "Events", "Held out", "Recall", "Precision"],
        [[name, n, held, _share(right, held), _share(right, named)] for name, n, held, right, named in rows],
    )
    yield from performance.remarks
    if performance.held.any():
        yield "The same events set the calibration, so these flatter a little. `tremora evaluate` does not."


def _limits(card: Card, members: Mapping[str, Member], overlapping: bool) -> Iterator[str]:
    windows = [m.recipe.preprocess.window_s for m in members.values()]
    limits = [
        f"An event gets {'any' if overlapping else 'one'} of these classes or `unknown`. "
        "A new kind that resembles one gets its name.",
        "Nothing here was measured at other stations, sites or times. Check it on your own labels with "
        "`tremora evaluate catalog.csv --model THIS_FOLDER`.",
        f"It expects {_text(card.unit)}, and sees nothing above {significant(card.sampling_rate / 2, 4)} Hz.",
    ]
    if all(windows):
        limits.append(f"It sees at most {max(map(float, filter(None, windows))):g} s of an event.")
    if few := [name for name, n in zip(card.classes, card.counts, strict=True) if n < 20]:
        limits.append(f"These classes had fewer than 20 events: {', '.join(map(_text, few))}.")
    yield "## Limits"
    yield "\n".join(f"- {limit}" for limit in limits)


def _draw_curves(networks: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    panels = [{"loss": "training, with the margin term", "val_loss": "validation"}]
    if any(network["validation_events"] for network in networks.values()):
        panels.append({"val_balanced_accuracy": "validation"})
    figure = Figure((4.5 * len(panels), 3.2 * len(networks)), layout="constrained")
    grid = figure.subplots(len(networks), len(panels), squeeze=False)
    for row, (name, network) in zip(grid, networks.items(), strict=True):
        epochs = network["epochs"]
        for axes, curves, title in zip(row, panels, ("Loss", "Balanced accuracy"), strict=False):
            for key, label in curves.items():
                if any(key in epoch for epoch in epochs):
                    values = [epoch.get(key, np.nan) for epoch in epochs]
                    axes.plot(
                        range(1, len(epochs) + 1), values, ".-", c="C1" if "val" in key else "C0", label=label
                    )
            axes.axvline(network["kept_epoch"], color="0.5", linestyle=":", label="the saved epoch")
            axes.set_title(f"{title} of {name}" if len(networks) > 1 else title, parse_math=False)
            axes.set_xlabel("Epoch")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
