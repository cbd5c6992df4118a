"""From a recipe and labelled events to a Model."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from tremora.data.events import EventSet, spread
from tremora.data.splits import event_groups, grouped_folds, trainable
from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import CatalogSettings
from tremora.learn.fusion import Fusion
from tremora.model.batches import fill_cache
from tremora.model.card import Card
from tremora.model.member import InheritedMember, Member, TrainingSet, make_member
from tremora.model.model import Model
from tremora.model.presence import faintest_db, level_of, spans_in
from tremora.model.recipe import Recipe, RunSettings
from tremora.model.representation import adapted_member
from tremora.state import Storable
from tremora.waveforms import DataSummary

_FEW = 5


def adapted_recipe(recipe: Recipe, data: DataSummary) -> Recipe:
    """Choose every "auto" setting for `data`, and say what was chosen. No label plays a part."""
    members = {name: adapted_member(member, data) for name, member in recipe.members.items()}
    chosen = {
        name: str(member.preprocess) for name, member in members.items() if member != recipe.members[name]
    }
    for text in dict.fromkeys(chosen.values()):
        names = [name for name in chosen if chosen[name] == text]
        which = f" ({', '.join(names)})" if len(names) < len(members) else ""
        log.info(f"{recipe.name}{which}: {text}.")
    return replace(recipe, members=members)


def check_classes(labels: Sequence[str | None], source: str) -> None:
    """Refuse labels that no classifier can be trained on, and name the classes that are very small."""
    counts = Counter(label for label in labels if label is not None)
    if len(counts) < 2:
        found = f'only the class "{next(iter(counts))}"' if counts else "no labelled event"
        raise TremoraError(
            f"{source}: there is {found}, and training needs at least two classes. "
            "Add labels, or name their column with catalog.label_column."
        )
    if few := [f"{name} ({n})" for name, n in sorted(counts.items()) if n < _FEW]:
        log.warning(
            f"Too few events to learn or to score well: {', '.join(few)}. Add some, or merge classes."
        )


def fit_model(
    recipe: Recipe,
    events: EventSet,
    run: RunSettings,
    *,
    background: Sequence[str] = (),
    parent: Model | None = None,
) -> Model:
    """Train `recipe` on the labelled `events`. Unlabelled ones serve self-training, if the recipe has it.

    `background` holds the labels that mean "no event". A `parent` lends its backbone weights to the new
    members and joins them with its own.
    """
    began = time.perf_counter()
    events = events.subset(np.flatnonzero(trainable([record.event for record in events.records])))
    known = np.array([label is not None for label in events.labels])
    labelled, unlabelled = events.subset(np.flatnonzero(known)), events.subset(np.flatnonzero(~known))
    classes = sorted({str(label) for label in labelled.labels})
    if len(classes) < 2:
        check_classes(labelled.labels, "The training events")
    data = labelled.summary()
    recipe = adapted_recipe(recipe, data)
    y = np.searchsorted(classes, [str(label) for label in labelled.labels])
    groups = event_groups(labelled.records)[0]
    examples = TrainingSet(
        labelled, y, groups, grouped_folds(y, groups, recipe.calibration.folds, run.seed), classes
    )

    members = _new_members(recipe, len(classes), parent)
    if parent is not None:
        parent.check_unit(data.unit)
        recipe = replace(recipe, calibration=replace(recipe.calibration, fuse="learned"))
    frozen = [m.representation for m in members.values() if m.recipe.classifier["name"] != "network"]
    fill_cache(labelled, [*frozen, level_of(next(iter(members.values())).recipe.preprocess)], run.device)
    scores = np.stack([member.fit(examples, run.inside(name)) for name, member in members.items()])
    model = calibrated_model(recipe, members, scores, y, classes, labelled, run, background)
    guessed = 0
    for round_ in range(recipe.self_training.rounds if len(unlabelled) else 0):
        guessed = _self_train(model, examples, unlabelled, run.inside(f"self-training{round_}"), parent)
    summary = model.card.training
    summary |= {"model_labelled_events": guessed, "seconds": round(time.perf_counter() - began, 1)}
    if "networks" in summary:
        summary["networks"] = {
            name: model.members[name].summary | {"calibrated_on": first["calibrated_on"]}
            for name, first in summary["networks"].items()
        }
    if caveat := model.held_out_caveat:
        summary["held_out_caveat"] = caveat
        log.info(caveat)
    return model


def calibrated_model(
    recipe: Recipe,
    members: dict[str, Member],
    scores: np.ndarray,
    y: np.ndarray,
    classes: list[str],
    events: EventSet,
    run: RunSettings,
    background: Sequence[str] | None = None,
) -> Model:
    """Make a model of members trained on `events`, given their held-out `scores` (member, event, class)."""
    weights = [member.recipe.weight for member in members.values()]
    fusion = Fusion(weights, recipe.calibration.fuse, recipe.calibration.bias).fit(scores, y)
    held_out = fusion.predict_proba(scores)
    scored = ~np.isnan(held_out).any(1)
    if any(member.summary.get("calibrated_on") == "validation" for member in members.values()):
        scored &= ~np.isnan(scores).all(2).any(0)  # only validation events have every member's say
    if not scored.any():
        log.warning("No events could be held out, so the probabilities are not calibrated.")
        balanced = all(m.recipe.classifier.get("class_weight") == "balanced" for m in members.values())
        if balanced and recipe.decision.priors != "training":
            # Such scores already treat the classes alike, and the priors must not do so a second time.
            fusion.offset_[-1] = np.log(np.bincount(y) / len(y))
    data = events.summary()
    cut_s = _cut(events, data, run.device)
    open_ended = [r.event.start is not None and r.event.end is None for r in events.records]
    is_background = CatalogSettings().is_background if background is None else background.__contains__
    card = Card(
        classes=classes,
        counts=np.bincount(y).tolist(),
        background=next(filter(is_background, classes), None),
        sampling_rate=data.sampling_rate,
        unit=data.unit,
        stations=sorted(data.stations),
        components=data.components,
        cut_s=cut_s,
        around_s=events.around_s if np.mean(open_ended) > 0.5 else cut_s,
    )
    level = level_of(next(iter(members.values())).recipe.preprocess)
    levels = level.rows(events, run.device).values[:, 0].numpy()
    faintest = faintest_db(
        levels, y, len(classes), classes.index(card.background) if card.background else None
    )
    model = Model(recipe, card, members, fusion, held_out[scored], y[scored], {}, run.device, faintest)
    right = model.reweighted(model.held_out).argmax(1) == model.held_out_y
    groups, grouping = event_groups(events.records)
    networks = {name: member.summary for name, member in members.items() if member.summary}
    card.training.update(
        events=len(y),
        model_labelled_events=0,
        groups=len(np.unique(groups)),
        grouped_by=grouping,
        held_out_accuracy=float(right.mean()) if scored.any() else None,
        seed=run.seed,
        **({"networks": networks} if networks else {}),
    )
    return model


def _new_members(recipe: Recipe, n_classes: int, parent: Model | None) -> dict[str, Member]:
    members = {name: make_member(member, n_classes) for name, member in recipe.members.items()}
    for name, earlier in parent.members.items() if parent else ():
        if name in recipe.members:
            _borrow_backbone(members[name], earlier)
        while name in members:
            name = f"earlier {name}"
        members[name] = InheritedMember(earlier, n_classes)
    return members


def _borrow_backbone(member: Member, earlier: Member) -> None:
    def network(features: dict) -> list:
        backbone, image = features.get("backbone", {}), features.get("spectrogram", {})
        return [backbone.get("name"), backbone.get("layer"), image.get("height"), image.get("width")]

    ours, theirs = member.representation.features, earlier.representation.features
    same = type(ours) is type(theirs) and network(member.recipe.features) == network(earlier.recipe.features)
    if same and isinstance(ours, Storable) and isinstance(theirs, Storable):
        ours.restore_state(theirs.export_state())


def _self_train(
    model: Model, examples: TrainingSet, unlabelled: EventSet, run: RunSettings, parent: Model | None
) -> int:
    """Refit the members with the model's surest guesses added, and return how many those were.

    Calibration and the measure of novelty stay as the true labels set them.
    """
    scores = model.score(unlabelled)
    familiar = scores.novelty <= (model.recipe.decision.novelty or np.inf)
    sure = np.flatnonzero((scores.probabilities.max(1) >= model.recipe.self_training.confidence) & familiar)
    log.info(f"Self-training adds {len(sure)} of {len(unlabelled)} unlabelled events.")
    events = replace(examples.events, records=[*examples.events.records, *unlabelled.subset(sure).records])
    y = np.concatenate([examples.y, scores.probabilities[sure].argmax(1)])
    wider = TrainingSet(events, y, event_groups(events.records)[0], [], examples.classes)
    for name, member in _new_members(model.recipe, len(model.classes), parent).items():
        member.fit(wider, run.inside(name))
        if not isinstance(member, InheritedMember) and not member.novelty.unit_:
            member.novelty = model.members[name].novelty
        model.members[name] = member
    return len(sure)


def _cut(events: EventSet, data: DataSummary, device: torch.device) -> tuple[float, float]:
    """Measure how much record the training events have before their onset and after it."""
    some = events.subset(list(spread(range(len(events)), 25)))
    before = float(np.median(spans_in(some, data, device)[:, 0])) / data.sampling_rate
    return round(before, 3), round(data.duration_s - before, 3)
