"""Training, and evaluating, on events as a scan meets them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tremora.data.copies import Kind, with_copies
from tremora.data.events import EventSet, spread
from tremora.data.splits import repeated
from tremora.errors import log
from tremora.model.decision import UNKNOWN
from tremora.model.member import embedding
from tremora.model.model import Model
from tremora.model.recipe import Recipe, RunSettings
from tremora.model.representation import fill_cache
from tremora.simulate.degrade import CONDITIONS, Condition
from tremora.state import State
from tremora.tasks.events.members import InheritedMember, TrainingSet
from tremora.tasks.events.model import EventModel
from tremora.tasks.events.presence import STEADY_DB, level_of

_TURNS: tuple[Condition, ...] = ("faint", "cut_short", "faint", "crowded", "faint", "one_station")
_PER_TRACE, _FEWEST, _MOST = 0.5, 200, 1000  # the copies that "auto" allows
_NOISE_SOURCES = 10  # the events that lend their stations to records of noise


def training_copies(examples: TrainingSet, recipe: Recipe, cut_s: Sequence[float], seed: int) -> TrainingSet:
    """Return the examples followed by their copies, each on its original's side of every fold."""
    events, n, settings = examples.events, len(examples.y), recipe.copies
    if not settings.per_event:
        return examples
    if events.sound:
        log.info("No copies are added, since the recordings are sound.")
        return examples
    traces = sum(len(record.stations) for record in events.records)
    most = int(np.clip(_PER_TRACE * traces, _FEWEST, _MOST)) if settings.most == "auto" else settings.most
    originals = repeated(np.arange(n), examples.y, settings.per_event, most, seed)
    # Events start at different turns, so that every kind is made even where each event gets only one.
    turn = np.arange(len(originals)) - np.searchsorted(originals, originals)
    turn += [int(events.records[i].content[:8], 16) for i in originals]
    wanted = [(i, _TURNS[k]) for i, k in zip(originals.tolist(), turn % len(_TURNS), strict=True)]
    log.info(f"Adding {len(wanted)} copies of events as a scan meets them (copies.per_event=0 adds none).")
    source = np.concatenate([np.arange(n), originals])
    folds = [tuple(np.flatnonzero(np.isin(source, side)) for side in fold) for fold in examples.folds]
    return TrainingSet(
        _copied(events, wanted, recipe, cut_s, seed),
        examples.y[source],
        examples.groups[source],
        [(train, test) for train, test in folds],
        examples.classes,
    )


def learn_noise(model: EventModel, events: EventSet, n_copies: int, run: RunSettings) -> None:
    """Show the novelty check the noise of the copies with no event in it, which is no longer new to it.

    A model with a class that is as steady as noise, such as tremor or the background, must name such records.
    """
    if model.faintest_db.min() < STEADY_DB:
        return
    events = events.subset(list(spread(range(len(events)), _NOISE_SOURCES)))
    wanted: list[tuple[int, Kind]] = [
        (i, "no_event") for i in range(len(events)) for _ in range(n_copies // 50 + 2)
    ]
    noise = _copied(events, wanted, model.recipe, model.card.cut_s, run.seed)[len(events) :]
    members = [member for member in model.members.values() if not isinstance(member, InheritedMember)]
    level = level_of(members[0].recipe.preprocess)
    fill_cache(noise, [*(member.representation for member in members), level], run.device)
    loudest_db = float(level.rows(noise, run.device).values.quantile(0.9))
    for member in members:
        if len(rows := embedding(member.rows(noise, run.device))):
            member.novelty.add_noise(rows[~np.isnan(rows).all(1)], loudest_db)


def score_conditions(model: Model, events: EventSet, most: int, seed: int) -> State:
    """Return what the model makes of up to `most` held-out events in each condition, and their labels."""
    chosen = events.subset(list(spread(range(len(events)), most)))
    wanted = [(i, condition) for i in range(len(chosen)) for condition in CONDITIONS]
    copies = _copied(chosen, wanted, model.recipe, model.card.cut_s, f"held out {seed}")[len(chosen) :]
    scores = model.score(copies)
    best = ["" if np.isnan(p).any() else model.classes[p.argmax()] for p in scores.probabilities]
    return {
        "label": copies.labels,
        "best": best,
        "named": model.decide(scores.probabilities, scores.novelty)[0],
    }


def measure_conditions(folds: Sequence[State]) -> dict[str, dict[str, Any]]:
    """Return the figures of each condition, given what `score_conditions` gave for every fold."""
    label, best, named = (
        np.concatenate([np.array(fold[key], str) for fold in folds]).reshape(-1, len(CONDITIONS)).T
        for key in ("label", "best", "named")
    )
    y = np.unique(label[0], return_inverse=True)[1]
    return {
        condition: {
            "n_copies": len(y),
            "accuracy": np.mean(best[k] == label[k]),
            "balanced_accuracy": np.mean(np.bincount(y, best[k] == label[k]) / np.bincount(y)),
            "named_right": np.mean(named[k] == label[k]),
            "unknown": np.mean(named[k] == UNKNOWN),
        }
        for k, condition in enumerate(CONDITIONS)
    }


def _copied(
    events: EventSet, wanted: Sequence[tuple[int, Kind]], recipe: Recipe, cut_s: Sequence[float], seed: object
) -> EventSet:
    one_component = all(member.preprocess.components == "one" for member in recipe.members.values())
    return with_copies(events, wanted, cut_s, one_component, seed)
