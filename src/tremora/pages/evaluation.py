"""The report of an evaluation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tremora.evaluation.checks import SHORTCUTS
from tremora.model.model import Model
from tremora.model.recipe import MemberRecipe, Recipe
from tremora.pages import evaluation_charts as charts
from tremora.pages.evaluation_factors import factor_plots
from tremora.pages.event_views import event_picture
from tremora.pages.links import source_name
from tremora.pages.render import class_colors, figure_png, write_page
from tremora.pages.traces import settings_band
from tremora.waveforms import Waveforms


def write_report(
    path: Path, metrics: Mapping[str, Any], recipe: Recipe, model: Model | None, doubtful: Sequence[Waveforms]
) -> None:
    """Write the page for the contents of metrics.json.

    `model` is the one that its `reliance` describes, and `doubtful` holds the events that it lists as such.
    """
    if "confusion" not in metrics:  # an event may have several classes
        _write_sets_report(path, metrics)
        return
    reliance = metrics.get("reliance", {}).get("members", {})
    forward = metrics["split"]["kind"] == "forward"
    axes = {"month": "Month", "stations": "Stations that recorded the event", "fold": "Fold"}
    axes |= {"fold": charts.PERIOD} if forward else {}
    breakdowns = [key for key in axes if len(metrics[f"by_{key}"]) > 1]
    if "fold" in breakdowns and not forward and (len(breakdowns) % 2 or len(metrics["by_fold"]) > 20):
        breakdowns.remove("fold")  # it says least, so it is there only to fill a row
    band = settings_band(*recipe.members.values())
    write_page(
        path,
        "evaluation.html",
        m=metrics,
        catalogs=catalog_names(metrics),
        colors=class_colors(metrics["classes"]),
        curves=charts.precision_chart(metrics["per_class"], class_colors(metrics["classes"])),
        fold_name="period" if forward else "fold",
        calibration=charts.calibration_chart(metrics["calibration"]["bins"]),
        coverage=charts.coverage_chart({"": metrics["coverage"]}),
        breakdowns={
            key: charts.breakdown_chart(metrics[f"by_{key}"], key, axes[key], metrics["accuracy"])
            for key in breakdowns
        },
        members={name: _described(member) for name, member in recipe.members.items()},
        reliance=reliance,
        other_priors=recipe.decision.priors != "training",
        saliency={
            name: charts.saliency_chart(r["saliency"]) for name, r in reliance.items() if "saliency" in r
        },
        factors={
            name: figure_png(figure, "The weight along each mode, by class", dpi=130)
            for name, figure in (factor_plots(model) if model else {}).items()
        },
        shortcuts={
            name: subject
            for name, (subject, _) in SHORTCUTS.items()
            if name != "band" or name in metrics["shortcuts"]
        },
        pictures=[event_picture(event, band=band, width=350, spectrogram_height=80) for event in doubtful],
        source=source_name(metrics["catalogs"][0]),
    )


def _write_sets_report(path: Path, metrics: Mapping[str, Any]) -> None:
    colors, parts = class_colors(metrics["classes"]), {"rows": metrics, "found": metrics.get("found")}
    drawn = {name: charts.precision_chart(part["per_class"], colors) for name, part in parts.items() if part}
    write_page(
        path,
        "evaluation_frames.html",
        m=metrics,
        catalogs=catalog_names(metrics),
        colors=colors,
        charts=drawn,
    )


def catalog_names(metrics: Mapping[str, Any]) -> str:
    return ", ".join(map(source_name, metrics["catalogs"]))


def _described(member: MemberRecipe) -> dict[str, str]:
    def named(part: Mapping[str, Any]) -> str:
        if "backbone" in part:
            name, layer = part["backbone"]["name"], part["backbone"]["layer"]
            if file := part["backbone"].get("file"):
                return f"{Path(file).name} up to {layer or 'its output'}"
            return f"{name} up to {'stage ' * isinstance(layer, int)}{layer}"
        return f"{part['head']['kind']} head, fine-tuned" if "head" in part else part["name"]

    features = " + ".join(map(named, [member.features, *member.join.values()]))
    stages = [features, *(named(part) for part in (member.reduce, member.classifier) if part)]
    return {"stages": " → ".join(stages), "preprocess": str(member.preprocess)}
