"""From the scores that a scan kept to each row's class, by the model that scored that row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tremora.model.decision import UNKNOWN, Decision, decide
from tremora.model.model import Model
from tremora.monitor.plan import Plan
from tremora.monitor.rows import SUSTAINED
from tremora.monitor.takeover import ModelRecord

NO_SIGNAL = "no signal"
_STILL_NOISE = 0.1  # the odds that a detection is noise, over those that its samples alone give
_TOO_LONG = "far longer than the class's training events"
_VOLCANIC = re.compile(r"volc|hybrid|long period|low freq|tremor|\b(vt[ab]?|v?lp|lf|hyb|mp)\b")
_TECTONIC = re.compile(r"quake|tect|tele|regio|distant|distal|lointain|\b(eq|reg?|r)\b")
_DECIMALS = 4
_LONG_WINDOWS = 5
_NOTED_LENGTH = 1 / 6  # of the most that a frames model names

Classed = tuple[dict[str, Any], list[str]]
"""Columns of the bulletin, and the reason for each "unknown"."""


def class_columns(rows: np.ndarray, model: Model, models: Sequence[ModelRecord], plan: Plan) -> Classed:
    """Return the models' columns, with `background` marking what is no event. `model` is today's."""
    n, current = len(rows), next(k for k, record in enumerate(models) if record.current)
    columns: dict[str, Any] = {"predicted": np.full(n, UNKNOWN, object), "confidence": np.full(n, np.nan)}
    names, reasons = np.full(n, "", object), np.full(n, "not classed", object)
    novelty, background = np.full(n, np.nan), np.zeros(n, bool)
    for k in dict.fromkeys([current, *np.unique(rows["model"]).tolist()]):
        own, record = rows["model"] == k, models[k]
        if record.classes:
            frames = plan.detector == "frames"
            found, why = _frame_classes(rows, model, plan) if frames else _classes(rows[own], record, plan)
            names[own], reasons[own], novelty[own] = record.name, why, found.pop("novelty")
            background[own] = [name == record.background for name in found["predicted"]]
            for name, values in found.items():
                columns.setdefault(name, np.full(n, np.nan))[own] = values
    columns["predicted"] = columns["predicted"].tolist()
    if plan.rules >= 3 or len(models) > 1:
        columns["model"] = names.tolist()
    return columns | {"novelty": novelty, "background": background}, reasons.tolist()


def _classes(rows: np.ndarray, model: ModelRecord, plan: Plan) -> Classed:
    classes = model.classes
    p = Decision(model.priors).reweighted(
        rows["p"][:, : len(classes)].copy(), classes, np.array(model.shares)
    )
    if model.simulated_background and model.background and plan.detector != "windows":
        # It learned noise from quiet windows, and cannot know what the detector saw: a rise above the usual.
        p[:, classes.index(model.background)] *= _STILL_NOISE
        p /= p.sum(1, keepdims=True)
    # Clipping alone makes an event look unfamiliar. An infinite novelty stands for another reason.
    novelty = np.where(rows["clipped"] & np.isfinite(rows["novelty"]), 0, rows["novelty"])
    predicted, reasons = decide(p, novelty, classes, np.array(model.thresholds), model.novelty)
    # That nothing rises within a window says little of a steady signal, or where the data break off.
    for i in np.flatnonzero((rows["track"] == SUSTAINED) & (plan.rules >= 3)):
        reasons[i] = reasons[i].replace(NO_SIGNAL, "steadier than the training events")
    for i in np.flatnonzero(rows["short"]):
        reasons[i] = reasons[i].replace(NO_SIGNAL, "too little of it to judge")
    for i in np.flatnonzero(_outlasting(rows, p, model, plan)):
        # Sliding windows also make one long row of many calls, so theirs keep their class.
        predicted[i] = predicted[i] if plan.detector == "windows" else UNKNOWN
        reasons[i] = reasons[i] or _TOO_LONG
    for i in np.flatnonzero(rows["regional"]):
        if predicted[i] != model.background and _is_volcanic(predicted[i], model.classes):
            predicted[i] = UNKNOWN  # the note says why
    columns = {
        "predicted": predicted,
        "confidence": p.max(1, initial=0).round(_DECIMALS),
        **dict(zip((f"p_{name}" for name in model.classes), _rounded_shares(p).T, strict=True)),
        "novelty": novelty,
    }
    return columns, reasons


def _is_volcanic(label: str, classes: Sequence[str]) -> bool:
    """Whether `label` is a volcano's own kind of event: one of its classes that is not named as tectonic."""
    own, *names = (re.sub(r"[\W_]+", " ", name.lower()) for name in (label, *classes))
    return bool(_VOLCANIC.search(own) or (any(map(_VOLCANIC.search, names)) and not _TECTONIC.search(own)))


def _frame_classes(rows: np.ndarray, model: Model, plan: Plan) -> Classed:
    assert model.sliding
    p = rows["p"].round(_DECIMALS)
    length = (rows["end"] - rows["start"]) / plan.hop / model.sliding.max_frames[rows["track"]]
    columns = {
        "predicted": np.where(length > 1, UNKNOWN, np.array(model.classes)[rows["track"]]).tolist(),
        "confidence": p[np.arange(len(rows)), rows["track"]],
        **{f"p_{name}": p[:, k] for k, name in enumerate(model.classes)},
        "novelty": rows["novelty"],
    }
    return columns, np.where(length > _NOTED_LENGTH, _TOO_LONG, "").tolist()


def _outlasting(rows: np.ndarray, p: np.ndarray, model: ModelRecord, plan: Plan) -> np.ndarray:
    """Mark sustained signals whose nearest class is a brief one: an hour of tremor is no earthquake."""
    learned = model.durations_s
    if not learned or (plan.detector == "windows" and plan.rules < 3):
        return np.zeros(len(rows), bool)
    brief = (np.array(learned) * plan.rate < model.window / 2) & (np.array(model.classes) != model.background)
    if plan.detector == "windows":
        brief = np.array(learned) * plan.rate <= model.window
    return brief[np.nan_to_num(p).argmax(1)] & (rows["end"] - rows["start"] > _LONG_WINDOWS * model.window)


def _rounded_shares(p: np.ndarray) -> np.ndarray:
    """Round probabilities so that they still sum to one."""
    return np.diff(p.cumsum(1).round(_DECIMALS), prepend=0).round(_DECIMALS) + 0.0
