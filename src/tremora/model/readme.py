"""The model folder's pages for people: a card to read, and the curves of its networks' training."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tremora import __version__

if TYPE_CHECKING:
    from tremora.model.model import Model

README, CURVES = "README.md", "curves.png"

_HUB_HEADER = "---\nlibrary_name: tremora\ntags: [tremora]\n---"


def write_readme(model: Model, folder: Path) -> None:
    networks = model.card.training.get("networks", {})
    curves = {name: network for name, network in networks.items() if network.get("epochs")}
    sections = [_HUB_HEADER, *_use(model), *_data(model), *_scores(model), *_limits(model)]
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


def _use(model: Model) -> Iterator[str]:
    yield f"# A Tremora model of {len(model.classes)} classes"
    yield f"Saved by Tremora {__version__}, with the recipe {_text(model.recipe.name)}. To classify events:"
    yield "    tremora predict THIS_FOLDER catalog.csv -o predictions.csv"
    rows: list[list[object]] = []
    for (name, member), weight in zip(model.members.items(), model.fusion.weights_, strict=True):
        features, classifier = member.recipe.features, member.recipe.classifier
        seen = features.get("backbone", features)["name"]
        judge = f"{classifier['head']['kind']} head" if "head" in classifier else classifier["name"]
        rows.append(
            [name, member.recipe.preprocess, seen, judge, f"{weight / model.fusion.weights_.sum():.0%}"]
        )
    yield _table(["Member", "Input", "Features", "Classifier", "Weight"], rows)


def _data(model: Model) -> Iterator[str]:
    card, training = model.card, model.card.training
    groups = (
        f" in {training['groups']} groups (by {_text(training['grouped_by'])})"
        if "groups" in training
        else ""
    )
    yield "## Data"
    yield f"{sum(card.counts)} labelled events{groups}, in {_text(card.unit)} at {card.sampling_rate:.6g} Hz."
    if guessed := training.get("model_labelled_events"):
        yield f"Self-training added {guessed} model-labelled events."
    more = f" and {len(card.stations) - 40} more" if len(card.stations) > 40 else ""
    yield f"Stations: {', '.join(map(_text, card.stations[:40]))}{more}."


def _frame_scores(model: Model) -> Iterator[str]:
    named, listed = model.held_out >= model.thresholds, model.card.training["held_out_events"]
    right = (named & model.held_out_y).sum(0)
    yield "## Classes and scores"
    yield f"It scores every class every {model.card.training['step_s']:.3g} s, so events may overlap."
    yield _table(
        ["Class", "Events", "Held out", "Recall", "Precision"],
        [
            [
                name,
                model.card.counts[k],
                listed[k],
                _share(right[k], listed[k]),
                _share(right[k], named[:, k].sum()),
            ]
            for k, name in enumerate(model.classes)
        ],
    )
    yield "The held-out events set the calibration, so these flatter a little. `tremora evaluate` does not."


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.0%}" if whole else ""


def _scores(model: Model) -> Iterator[str]:
    if model.held_out_y.ndim > 1:
        yield from _frame_scores(model)
        return
    y, named = model.held_out_y, model.reweighted(model.held_out).argmax(1)
    right, held, called = (np.bincount(k, minlength=len(model.classes)) for k in (y[named == y], y, named))
    yield "## Classes and scores"
    yield _table(
        ["Class", "Events", "Held out", "Recall", "Precision"],
        [
            [name, model.card.counts[k], held[k], _share(right[k], held[k]), _share(right[k], called[k])]
            for k, name in enumerate(model.classes)
        ],
    )
    if not len(y):
        yield "No event was held out, so there are no scores, and the probabilities are not calibrated."
        return
    balanced = np.mean(right[held > 0] / held[held > 0])
    yield f"Held-out accuracy is {right.sum() / len(y):.1%}, and balanced accuracy {balanced:.1%}."
    networks = model.card.training.get("networks", {}).values()
    if model.held_out_caveat:
        yield model.held_out_caveat
    elif any(network["calibrated_on"] == "validation" for network in networks):
        yield "These are the saved network's scores on validation events, which may have chosen its epoch."
    else:
        yield "Each event was scored by a model trained in the same way, without that event's group."
    yield "The same events set the calibration, so the figures flatter a little. `tremora evaluate` does not."


def _limits(model: Model) -> Iterator[str]:
    card, windows = model.card, [m.recipe.preprocess.window_s for m in model.members.values()]
    limits = [
        f"An event gets {'any' if model.held_out_y.ndim > 1 else 'one'} of these classes or `unknown`. "
        "A new kind that resembles one gets its name.",
        "Nothing here was measured at other stations, sites or times. Check it on your own labels with "
        "`tremora evaluate catalog.csv --model THIS_FOLDER`.",
        f"It expects {_text(card.unit)}, and sees nothing above {card.sampling_rate / 2:.4g} Hz.",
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
