"""Learning rare calls from a few examples, and from hours of sound that nobody has labelled.

The unlabelled windows are the background class. A first model scores each without having heard its stretch.
A second model takes the highest peaks for calls, leaves out the next, and has the rest as hard negatives.
"""

import copy
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from tremora.data.events import EventSet
from tremora.data.sampling import BackgroundSettings
from tremora.data.splits import event_groups, grouped_folds, outside_test, repeated
from tremora.data.unlabelled import HOPS, Window, WithUnlabelled
from tremora.errors import TremoraError, log, significant
from tremora.learn.false_alarms import Tail, peaks
from tremora.learn.fusion import Fusion
from tremora.model.decision import denied_class
from tremora.model.recipe import Copies, Recipe, RunSettings
from tremora.model.representation import fill_cache
from tremora.tasks.events.false_alarms import log_odds
from tremora.tasks.events.members import EventMember, TrainingSet
from tremora.tasks.events.model import EventModel, make_member
from tremora.tasks.events.table import TableClassifier
from tremora.tasks.training import training_summary

Fit = Callable[[Recipe, EventSet, Callable[[str], bool]], EventModel]
"""Trains a recipe on events, given which label is the background."""

_NEGATIVES, _HARD = 1000, 0.3  # the windows that train as background, and the share of them that are hard
_MOST_MIXES = 400
_SUSPECT_SHARE = 0.05  # of the time: the least that is kept from the background class
_SUSPECT, _SURE = 1.3, 0.75  # for each call that the scores suggest: peaks kept from it, and taken for calls
_MOST_SURE = 130  # which bounds the cost of training


def fit_with_background(
    fit: Fit,
    recipe: Recipe,
    events: EventSet,
    settings: BackgroundSettings,
    is_background: Callable[[str], bool],
    run: RunSettings,
) -> EventModel:
    """Train an adapted recipe on `events`, windows of `settings.recordings`, and mixes of the two."""
    began, rng = time.perf_counter(), np.random.default_rng(run.seed)
    events = events.subset(np.flatnonzero(outside_test(events.column("split"))))
    events = events.subset(np.flatnonzero([label is not None for label in events.labels]))
    names = sorted(set(map(str, events.labels)))
    background = next(filter(is_background, names), None) or denied_class(names) or settings.label
    opened = _with_windows(events, recipe, settings, background)
    examples = _with_mixes(opened, sorted({*names, background}), background, recipe, run.seed)
    everything, y, classes = examples.events, examples.y, examples.classes
    is_window = np.array([isinstance(record, Window) for record in everything.records])
    windows, fixed = np.flatnonzero(is_window), np.flatnonzero(~is_window)
    quiet = classes.index(background)
    calls = np.flatnonzero(y != quiet)
    breaks = np.flatnonzero([not r.follows for r in everything.records if isinstance(r, Window)])
    plain = replace(recipe, copies=Copies(), decision=replace(recipe.decision, false_alarms_per_hour=None))
    count = min(settings.count or _NEGATIVES, len(windows))

    chosen = np.union1d(fixed, rng.choice(windows, count, replace=False))
    raw = _held_out((make_member(m, len(classes)) for m in recipe.members.values()), examples, chosen, run)
    fusion = Fusion([member.weight for member in recipe.members.values()], "log").fit(
        raw[:, chosen], y[chosen]
    )
    first = fusion.predict_proba(raw)
    scores = log_odds(first, quiet)
    negatives, sure, suspects = _mined(scores[windows], breaks, scores[calls], count, rng)
    # A peak's neighbours hold its call off centre, as a scan meets it.
    found, peak = (windows[own] for own in _with_neighbours(sure, breaks, len(windows)))
    y, kinds = y.copy(), np.unique(y[calls])
    y[found] = kinds[first[np.ix_(peak, kinds)].argmax(1)]
    examples = replace(examples, events=everything.labelled([classes[k] for k in y]), y=y)
    chosen = np.unique(np.r_[fixed, windows[negatives], found])
    model = fit(plain, examples.events.subset(chosen), background.__eq__)
    n_mixes = len(fixed) - len(events)
    _count_only(model, np.bincount(np.r_[y[: len(events)], y[windows[negatives]]]))
    p = model.fusion.predict_proba(_held_out(model.members.values(), examples, chosen, run))

    hours = _lengths(len(windows), breaks) * opened.length / events.sampling_rate / 3600
    log.info(
        f"Of {significant(60 * hours)} minutes of background, {len(negatives)} windows train as "
        f'"{background}". Of {suspects} places that may be calls, the surest {len(sure)} train as calls and '
        f"the others are left out. The labelled calls are mixed into it {n_mixes} times."
    )
    heard = {"windows": np.insert(p[windows], breaks, np.nan, 0), "calls": p[calls], "hours": hours}
    model = replace(model, recipe=replace(model.recipe, copies=recipe.copies, decision=recipe.decision))
    model.attachments = {"background": heard}
    summary = training_summary(events, len(events), run.seed)
    model.card.training.update(
        {key: summary[key] for key in ("events", "groups", "grouped_by")},
        copies=n_mixes,
        background_hours=hours,
        background_windows=len(negatives),
        held_out_on="They are those of the calls, their mixes and the windows of background, of which some "
        "were chosen for being hard, and some were taken for calls by a first model.",
        seconds=round(time.perf_counter() - began, 1),
    )
    return model


def _with_windows(
    events: EventSet, recipe: Recipe, settings: BackgroundSettings, background: str
) -> WithUnlabelled:
    """Return the events and then the windows, each with a group of its own source."""
    if not events.sound:
        raise TremoraError("background.recordings is for sound. For seismic data, use background.spans.")
    if any(member.preprocess.event_band for member in recipe.members.values()):
        raise TremoraError(
            "background.recordings has no bands to filter to. Set preprocess.event_band=false."
        )
    groups, labels = event_groups(events.records)[0], np.array(events.labels)
    if len(np.unique(groups[labels != background])) < 2:
        raise TremoraError(
            "background.recordings needs labelled calls of two groups or more, so that some can be held out. "
            "Label more calls, or give finer groups."
        )
    grouped = [
        replace(r, event=replace(r.event, group=str(g))) for r, g in zip(events.records, groups, strict=True)
    ]
    return WithUnlabelled.of(
        replace(events, records=grouped), settings.recordings, background, settings.scored
    )


def _with_mixes(
    opened: WithUnlabelled, classes: list[str], background: str, recipe: Recipe, seed: int
) -> TrainingSet:
    """Return the events and the windows in folds, followed by mixes of a call and a window of one fold.

    A model that had learned a window as part of a call would score it too high, and so set too strict a rate.
    """
    y, groups = np.searchsorted(classes, np.array(opened.labels)), event_groups(opened.records)[0]
    folds = grouped_folds(y, groups, max(recipe.calibration.folds, 2), seed)
    calls, rng = np.flatnonzero(y != classes.index(background)), np.random.default_rng(seed)
    most = _MOST_MIXES if recipe.copies.most == "auto" else recipe.copies.most
    originals = repeated(calls, y, recipe.copies.per_event, most, seed)
    places = rng.integers(len(opened.catalogued), len(opened), len(originals))
    for _, test in folds:
        if len(windows := test[test >= len(opened.catalogued)]):
            own = np.isin(originals, test)
            places[own] = rng.choice(windows, own.sum())
    source = np.r_[np.arange(len(y)), originals]
    sides = [(np.flatnonzero(np.isin(source, a)), np.flatnonzero(np.isin(source, b))) for a, b in folds]
    mixed = opened.with_mixes(originals.tolist(), places.tolist(), seed)
    return TrainingSet(mixed, y[source], groups[source], sides, classes)


def _held_out(
    members: Iterable[EventMember], examples: TrainingSet, chosen: np.ndarray, run: RunSettings
) -> np.ndarray:
    """Return all scores (member, event, class), each after training on the `chosen` events of other folds."""
    events, y, members = examples.events, examples.y, list(members)
    frozen = [member for member in members if member.recipe.classifier["name"] != "network"]
    fill_cache(events, [member.representation for member in frozen], run.device)
    scores = np.full((len(members), len(y), len(examples.classes)), np.nan)
    for m, member in enumerate(members):
        rows = member.rows(events.subset(chosen), run.device) if type(member) is EventMember else None
        for train, test in examples.folds:
            if len(np.unique(y[train := np.intersect1d(train, chosen)])) < 2:
                continue
            if rows is None:  # a network, or an earlier model's member
                own = copy.deepcopy(member)
                own.fit(replace(examples, folds=[]).subset(train), replace(run, folder=None))
            else:
                own, among = copy.copy(member), np.intersect1d(np.searchsorted(chosen, train), rows.event)
                table = TableClassifier(member.recipe, member.n_classes, run)
                own.table = table.fit(rows, y[chosen], examples.groups[chosen], among, quiet=True)
            batches = own.representation.batches(events.subset(test), run.device, own.pooled)
            scores[m, test] = np.concatenate([own.scores(some) for some in batches])
    return scores


def _mined(
    scores: np.ndarray, breaks: np.ndarray, calls: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the windows to train on as background, the peaks to take for calls, and how many may be calls.

    Stretches start at `breaks`. The highest peaks are calls only as far as they stand out of the
    background's tail, so a recording with none gives few or none.
    """
    spaced = np.insert(scores, breaks, np.nan)
    window = np.insert(np.arange(len(scores)), breaks, -1)
    highest = peaks(spaced, HOPS - 1)
    likely = Tail.of(spaced[highest], calls).calls
    suspects = highest[: round(max(_SUSPECT_SHARE * _lengths(len(scores), breaks), _SUSPECT * likely))]
    near = maximum_filter1d(np.isin(np.arange(len(spaced)), suspects), 2 * HOPS - 1)
    free = window[~near & ~np.isnan(spaced)]
    ranked, hard = free[np.argsort(-scores[free], kind="stable")], round(_HARD * count)
    negatives = np.r_[ranked[:hard], rng.permutation(ranked[hard:])[: count - hard]]
    return negatives, window[highest[: min(round(_SURE * likely), _MOST_SURE)]], len(suspects)


def _lengths(n: int, breaks: np.ndarray) -> float:
    """Return the time that `n` overlapping windows cover, in lengths of one. Stretches start at `breaks`."""
    return (n + (HOPS - 1) * len(breaks)) / HOPS


def _with_neighbours(places: np.ndarray, breaks: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `places` among `n` windows and those next to them in a stretch, and the place of each."""
    own, near = np.repeat(places, 3), (places[:, None] + [-1, 0, 1]).ravel()
    together = np.searchsorted(breaks, near, "right") == np.searchsorted(breaks, own, "right")
    kept = together & (near >= 0) & (near < n)
    return near[kept], own[kept]


def _count_only(model: EventModel, counts: np.ndarray) -> None:
    """Give the card `counts` without mixes or found calls, and move the probabilities to their shares."""
    change = counts / np.array(model.card.counts)
    model.fusion.offset_[-1] += np.log(change)
    model.held_out = model.held_out * change / (model.held_out @ change)[:, None]
    model.card = replace(model.card, counts=counts.tolist())
