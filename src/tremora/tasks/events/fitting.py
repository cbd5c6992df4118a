"""From a recipe and labelled events to a Model."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import torch

from tremora.data.events import EventSet, spread
from tremora.data.splits import by_turns, event_groups, grouped_folds, outside_test
from tremora.errors import TremoraError, log
from tremora.io.catalogs.events import CatalogSettings
from tremora.learn.fusion import Fusion
from tremora.model.card import Card
from tremora.model.model import Model
from tremora.model.recipe import Recipe, RunSettings
from tremora.model.representation import adapted_member, fill_cache
from tremora.state import Storable
from tremora.tasks.events.copies import learn_noise, training_copies
from tremora.tasks.events.general import Pupil, is_general
from tremora.tasks.events.members import EventMember, InheritedMember, TrainingSet
from tremora.tasks.events.model import EventModel, make_member
from tremora.tasks.events.presence import SizeAllowance, faintest_db, level_of, spans_in
from tremora.tasks.events.rare import fit_with_background
from tremora.tasks.task import Call
from tremora.tasks.training import training_summary
from tremora.waveforms import DataSummary

_MEASURED = 5000  # the events of a streamed set whose levels stand for all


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


def check_classes(labels: Iterable[str | None], source: str, parent: Model | None = None) -> None:
    """Refuse labels that no classifier can be trained on. A general `parent` may bring the other classes."""
    if len(classes := set(labels) - {None}) < 2 - is_general(parent):
        found = f'only the class "{classes.pop()}"' if classes else "no labelled event"
        raise TremoraError(
            f"{source}: there is {found}, and training needs at least two classes. "
            "Add labels, or name their column with catalog.label_column."
        )


def fit(call: Call, recipe: Recipe, events: EventSet, run: RunSettings, parent: Model | None) -> EventModel:
    if parent is not None and not isinstance(parent, EventModel):
        raise TremoraError("--from: a frames model can only start another. Leave out the recipe, or --from.")
    start = Pupil.of(call, events) or parent
    is_background, background = call.settings("catalog").is_background, call.settings("background")

    def fitted(recipe: Recipe, events: EventSet, is_background: Callable[[str], bool]) -> EventModel:
        return fit_model(recipe, events, run, is_background=is_background, parent=start)

    if not background.recordings:
        return fitted(recipe, events, is_background)
    model = fit_with_background(fitted, recipe, events, background, is_background, run)
    cut_s = _cut(events, events.summary(), run.device)  # windows of background have no onset
    around_s = cut_s if model.card.around_s == model.card.cut_s else model.card.around_s
    return replace(model, card=replace(model.card, cut_s=cut_s, around_s=around_s))


def fit_model(
    recipe: Recipe,
    events: EventSet,
    run: RunSettings,
    *,
    is_background: Callable[[str], bool] | None = None,
    parent: EventModel | Pupil | None = None,
) -> EventModel:
    """Train `recipe` on the labelled `events`. Unlabelled ones serve self-training, if the recipe has it.

    `is_background` tells the labels that mean "no event". A `parent` lends its backbone weights to the new
    members and joins them with its own. A general model joins them with its own, and may add classes.
    """
    began = time.perf_counter()
    events = events.subset(np.flatnonzero(outside_test(events.column("split"))))
    known = np.array([label is not None for label in events.labels])
    labelled, unlabelled = events.subset(np.flatnonzero(known)), events.subset(np.flatnonzero(~known))
    pupil, parent = (parent, None) if isinstance(parent, Pupil) else (None, parent)
    taught = {str(label) for label in labelled.labels}
    classes = sorted({*taught, *(pupil.kept if pupil and taught else ())})
    check_classes(classes, "The training events")
    data = labelled.summary()
    recipe = adapted_recipe(recipe, data)
    y = np.searchsorted(classes, [str(label) for label in labelled.labels])
    groups = event_groups(labelled.records)[0]
    examples = TrainingSet(
        labelled, y, groups, grouped_folds(y, groups, recipe.calibration.folds, run.seed), classes
    )

    members = _new_members(recipe, len(classes), parent)
    if earlier := pupil.model if pupil else parent:
        earlier.check_unit(data.unit)
        recipe = replace(recipe, calibration=replace(recipe.calibration, fuse="learned"))
    frozen = [m.representation for m in members.values() if m.recipe.classifier["name"] != "network"]
    level = level_of(next(iter(members.values())).recipe.preprocess)
    if frozen or not labelled.streams:
        fill_cache(labelled, [*frozen, level], run.device)
    examples = training_copies(examples, recipe, _cut(labelled, data, run.device), run.seed)
    n_copies = len(examples.y) - len(y)
    fill_cache(examples.events[len(y) :], frozen, run.device)
    members = members if len(taught) > 1 else {}
    scores = [member.fit(examples, run.inside(name)) for name, member in members.items()]
    if pupil:
        general, held_out, scale = pupil.taught(examples, run.device)
        members, scores = members | general, [*scores, *held_out]
    model = calibrated_model(
        recipe, members, np.stack(scores), examples.y, classes, labelled, run, is_background, n_copies, pupil
    )
    if pupil:
        pupil.complete(model, scale)
    if n_copies:
        model.card.training["copies"] = n_copies
        learn_noise(model, labelled, n_copies, run)
    guessed = 0
    for round_ in range(recipe.self_training.rounds if len(unlabelled) and len(taught) > 1 else 0):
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
    members: dict[str, EventMember],
    scores: np.ndarray,
    y: np.ndarray,
    classes: list[str],
    events: EventSet,
    run: RunSettings,
    is_background: Callable[[str], bool] | None = None,
    n_copies: int = 0,
    pupil: Pupil | None = None,
) -> EventModel:
    """Make a model of members trained on `events`, given their held-out `scores` (member, event, class).

    The last `n_copies` scores are of copies, which calibrate it but are not counted as events.
    """
    weights = [member.recipe.weight for member in members.values()]
    fusion = Fusion(weights, recipe.calibration.fuse, recipe.calibration.bias)
    if len(set(y)) < len(classes):
        fusion.fit_keeping(
            scores, y, [m for m, one in enumerate(members.values()) if isinstance(one, InheritedMember)]
        )
    else:
        fusion.fit(scores, y)
    scores, y = scores[:, : len(y) - n_copies], y[: len(y) - n_copies]
    if pupil:
        pupil.steady(fusion, y, classes, not np.isnan(scores).all())
    held_out = fusion.predict_proba(scores)
    scored = ~np.isnan(held_out).any(1)
    if any(member.summary.get("calibrated_on") == "validation" for member in members.values()):
        scored &= ~np.isnan(scores).all(2).any(0)  # only validation events have every member's scores
    if not scored.any():
        log.warning("No events could be held out, so the probabilities are not calibrated.")
        balanced = all(m.recipe.classifier.get("class_weight") == "balanced" for m in members.values())
        if balanced and recipe.decision.priors != "training":
            # Such scores already treat the classes alike, and the priors must not do so a second time.
            fusion.offset_[-1] = np.log(np.bincount(y, minlength=len(classes)).clip(1) / len(y))
    data = events.summary()
    cut_s = _cut(events, data, run.device)
    some = np.arange(len(events))
    if events.streams:
        some = np.sort(by_turns(some, y, run.seed)[:_MEASURED])
    measured = events.subset(some)
    open_ended = [r.event.start is not None and r.event.end is None for r in measured.records]
    card = Card.of(
        data,
        classes=classes,
        counts=np.bincount(y, minlength=len(classes)).tolist(),
        background=next(filter(is_background or CatalogSettings().is_background, classes), None),
        cut_s=cut_s,
        around_s=events.around_s if np.mean(open_ended) > 0.5 else cut_s,
        training=training_summary(events, len(y), run.seed),
    )
    level = level_of(next(iter(members.values())).recipe.preprocess)
    levels = level.rows(measured, run.device).values[:, 0].numpy()
    faintest = faintest_db(
        levels, y[some], len(classes), classes.index(card.background) if card.background else None
    )
    model = EventModel(
        recipe=recipe,
        card=card,
        members=members,
        held_out=held_out[scored],
        held_out_y=y[scored],
        device=run.device,
        fusion=fusion,
        faintest_db=faintest,
        size_allowance=SizeAllowance(),
    )
    if scored.any():
        right = model.reweighted(model.held_out).argmax(1) == model.held_out_y
        card.training["held_out_accuracy"] = float(right.mean())
    if len(members) > 1 and (shared := ~np.isnan(scores).all(2).any(0)).any():
        alone = model.reweighted(np.exp(fusion.member_log_proba(scores[:, shared]))).argmax(2) == y[shared]
        card.training["members"] = {
            name: {"contribution": float(share), "accuracy": float(own.mean())}
            for name, share, own in zip(members, fusion.contributions(scores[:, shared]), alone, strict=True)
        }
    if networks := {name: member.summary for name, member in members.items() if member.summary}:
        card.training["networks"] = networks
    return model


def _new_members(recipe: Recipe, n_classes: int, parent: EventModel | None) -> dict[str, EventMember]:
    members = {name: make_member(member, n_classes) for name, member in recipe.members.items()}
    for name, earlier in parent.members.items() if parent else ():
        if name in recipe.members:
            _borrow_backbone(members[name], earlier)
        while name in members:
            name = f"earlier {name}"
        members[name] = InheritedMember(earlier, n_classes)
    return members


def _borrow_backbone(member: EventMember, earlier: EventMember) -> None:
    def network(features: dict) -> list:
        backbone, image = features.get("backbone", {}), features.get("spectrogram", {})
        size = [image.get("height"), image.get("width"), backbone.get("options", {}).get("in_channels")]
        return [backbone.get("name"), backbone.get("layer"), backbone.get("file"), *size]

    ours, theirs = member.representation.features, earlier.representation.features
    same = type(ours) is type(theirs) and network(member.recipe.features) == network(earlier.recipe.features)
    if same and isinstance(ours, Storable) and isinstance(theirs, Storable):
        ours.restore_state(theirs.export_state())


def _self_train(
    model: EventModel,
    examples: TrainingSet,
    unlabelled: EventSet,
    run: RunSettings,
    parent: EventModel | None,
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
