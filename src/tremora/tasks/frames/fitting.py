"""From a frames recipe and stretches of recording to a `FrameModel`."""

import copy
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit

from tremora.data.events import EventSet, Record, spread
from tremora.data.frame_module import FrameDataModule
from tremora.data.mixing import Crops, Packed, PowerCrops, SampleCrops, boxes_of, known_at, pack
from tremora.data.presence import FRAMES_PER_CLIP, FRAMES_PER_EVENT, Presence
from tremora.data.splits import event_groups, validation_events
from tremora.errors import TremoraError, log
from tremora.io.atomic import temporary_file
from tremora.model.card import Card
from tremora.model.model import Model
from tremora.model.recipe import MAIN, Recipe, RunSettings
from tremora.nn.devices import seeded
from tremora.nn.frame_classifier import FrameClassifier, FrameLoss
from tremora.nn.frame_maps import FrameMaps
from tremora.nn.frames import best_mean, with_gaps
from tremora.nn.targets import optimizer_of, schedule_of
from tremora.nn.trainer import run_trainer
from tremora.state import State
from tremora.tasks.frames.model import FrameMember, FrameModel
from tremora.tasks.frames.runs import MAX_MIN_FRAMES, found_events
from tremora.tasks.task import Call
from tremora.tasks.training import training_summary, warn_of_small_classes

_VALIDATION_SHARE = 0.12
_CALIBRATING_STEPS = 24
_FAR_LONGER = 30  # times the longest training event
_MEASURED_CLIPS, _FILLED = 8, 0.9


def fit(
    call: Call, recipe: Recipe, stretches: EventSet, run: RunSettings, parent: Model | None
) -> FrameModel:
    """Train an adapted recipe on a set of `Stretch`. A `parent` lends its backbone's weights."""
    began, rate, data = time.perf_counter(), stretches.sampling_rate, stretches.summary()
    boxes = [box for r in stretches.records for box in boxes_of(r) if box.known >= Presence.WEAK_LABEL]
    counts = Counter(label for record in stretches.records for label in _starting(record))
    classes = sorted({str(box.label) for box in boxes})
    if not classes:
        raise TremoraError("No labelled event is left to train on. Add some, or hold out fewer.")
    warn_of_small_classes({name: counts[name] for name in classes})
    member = FrameMember(recipe.members[MAIN], len(classes))
    with seeded(run.seed):
        member.build()
    if parent is not None:
        parent.check_unit(data.unit)
        _borrow_backbone(member, parent)
    member.net.min_frames = torch.tensor(
        [_min_frames(boxes, name, member.net.step / rate) for name in classes]
    )
    held = _validating(stretches.records, classes, run)
    sizes = np.array([max(counts[name], 1) for name in classes])
    with temporary_file() as path:
        crops, validation = _crops(member, stretches, classes, held, run, path)
        progress = _train(member, FrameDataModule(crops, validation, run.trainer.workers), sizes, run)
        _calibrate(member, FrameDataModule(crops, validation, 0), run)
    length = float(np.median([box.end - box.start for box in boxes]))
    card = Card.of(
        data,
        classes=classes,
        counts=sizes.tolist(),
        background=None,
        cut_s=(0.0, round(length, 6)),
        around_s=(round(length / 4, 6), round(1.5 * length, 6)),
        training=training_summary(stretches, int(sizes.sum()), run.seed),
    )
    nothing = np.empty((0, len(classes)))
    model = FrameModel(
        recipe=recipe,
        card=card,
        members={MAIN: member},
        held_out=nothing,
        held_out_y=nothing,
        device=run.device,
    )
    member.max_frames = np.array([_max_frames(model, stretches, k) for k in range(len(classes))])
    tested = stretches.subset(np.flatnonzero(held))
    model.held_out, model.held_out_y, listed = judged_events(model, tested, classes)
    member.summary = {"validation_events": int(listed.sum()), "calibrated_on": "validation", **progress}
    card.training.update(
        held_out_events=listed.tolist(),
        step_s=member.net.step / rate,
        networks={MAIN: member.summary},
        seconds=round(time.perf_counter() - began, 1),
    )
    return model


def scan_attachments(call: Call, stretches: EventSet, card: Card) -> dict[str, State]:
    """A frames model finds events by itself, and needs none."""
    return {}


def judged_events(
    model: FrameModel, stretches: EventSet, classes: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Search stretches for events, and judge each by the labels. A clip is judged as a whole.

    Returns:
        The probabilities (row, class), NaN where a row says nothing of a class; which of them are right; and
        how many events of each class there were to find. A found event is right if it is the first to overlap
        a box of its class. One that lies mostly in unlabelled time is left out.
    """
    sliding = model.sliding
    step_s, columns = sliding.step / model.sampling_rate, [classes.index(name) for name in model.classes]
    rows, listed = [np.empty((0, 2, len(classes)))], np.zeros(len(classes), int)
    for record, stretch in zip(stretches.records, stretches, strict=True):
        scores, boxes = model.member.frames(with_gaps(stretch), model.device), boxes_of(record)
        listed += [_starting(record).count(name) for name in classes]
        if any(box.known == Presence.WEAK_LABEL for box in boxes):
            row = np.array([[np.zeros(len(classes)), [name in record.event.labels for name in classes]]])
            pooled = best_mean(torch.from_numpy(scores)[None], sliding.min_frames.tolist())[0].numpy()
            row[0, 0, columns] = model.member.calibrated(pooled)
            rows.append(row)
            continue
        known = known_at(record, model.classes, (np.arange(scores.shape[1]) + 0.5) * step_s, step_s)
        found, confidence = found_events(model.member.calibrated(scores.T).T, sliding.min_frames)
        free = [box for box in boxes if box.known == Presence.PRESENT]
        for i in np.argsort(-confidence, kind="stable"):
            (k, first, last), row = found[i], np.full((1, 2, len(classes)), np.nan)
            own = (b for b in free if b.label == model.classes[k])
            if hit := next((b for b in own if b.start < last * step_s and b.end > first * step_s), None):
                free.remove(hit)
            if hit.start >= -step_s if hit else (known[k, first:last] == Presence.UNSURE).mean() < 0.5:
                row[0, :, columns[k]] = confidence[i], hit is not None
                rows.append(row)
    judged = np.concatenate(rows)
    return judged[:, 0], judged[:, 1] == 1, listed


def _starting(record: Record) -> list[str]:
    """Return the class of each event that begins in a stretch."""
    boxes = record.event.boxes  # type: ignore[attr-defined]
    return [box.label for box in boxes if box.known >= Presence.WEAK_LABEL and box.start >= 0]


def _min_frames(boxes: list, name: str, step_s: float) -> int:
    """Return the frames of a brief event of a class. Of a clip, a quarter is taken to show its class."""
    lengths = [
        (box.end - box.start) / step_s * (0.75 if box.known == Presence.PRESENT else 0.25)
        for box in boxes
        if box.label == name
    ]
    clips = all(box.known == Presence.WEAK_LABEL for box in boxes if box.label == name)
    return int(
        np.clip(round(np.quantile(lengths, 0.1)), 1, FRAMES_PER_CLIP // 4 if clips else MAX_MIN_FRAMES)
    )


def _max_frames(model: FrameModel, stretches: EventSet, k: int) -> float:
    """Return the length that is far beyond a class's events. Tremor has none, nor what fills clips."""
    own = [[box for box in boxes_of(record) if box.label == model.classes[k]] for record in stretches.records]
    rate = model.sampling_rate / model.sliding.step
    lengths = [
        (box.end - box.start) * rate for boxes in own for box in boxes if box.known == Presence.PRESENT
    ]
    clips = [i for i, boxes in enumerate(own) if any(box.known == Presence.WEAK_LABEL for box in boxes)]
    for clip in stretches.subset(
        list(spread(clips, _MEASURED_CLIPS))
    ):  # a clip's label does not say how long
        p = model.frames(with_gaps(clip))[k : k + 1]
        found, confidence = found_events(p, model.sliding.min_frames[k : k + 1])
        frames = np.diff(found[confidence.argmax(), 1:])[0] if len(found) else p.size
        lengths.append(p.size if frames < _FILLED * p.size else np.inf)
    longest = max(lengths, default=np.inf)
    return (
        _FAR_LONGER * max(longest, FRAMES_PER_EVENT)
        if stretches.sound or longest <= MAX_MIN_FRAMES
        else np.inf
    )


def rarest_class(records: Sequence[Record], classes: Sequence[str]) -> np.ndarray:
    """Return a number for each stretch, for splits to keep in proportion. Background comes last."""
    seen = Counter(label for record in records for label in record.event.labels)
    rarest = (min(record.event.labels, key=seen.__getitem__, default=None) for record in records)
    return np.array([len(classes) if name is None else classes.index(name) for name in rarest])


def _validating(records: Sequence[Record], classes: list[str], run: RunSettings) -> np.ndarray:
    """Return which stretches validate: those marked dev, or a share in whole groups. Every class trains."""
    groups = event_groups(records)[0]
    dev, share = np.array([record.event.split == "dev" for record in records]), run.trainer.validation_share
    if share is None and not dev.any():
        share = _VALIDATION_SHARE
    share = share if share is None or len(np.unique(groups)) > 1 else 0.0
    held = validation_events(dev, rarest_class(records, classes), groups, share, run.seed)
    has = np.array([[name in record.event.labels for name in classes] for record in records])
    for own in has.T:
        if held[own].all():
            held[np.isin(groups, groups[own])] = False
    if not held.any():
        log.warning("No events could be held out, so the probabilities are not calibrated.")
    elif lacking := list(np.compress(~has[held].any(0), classes)):
        log.warning(f"No validation event is of the class {', '.join(lacking)}, so the others calibrate it.")
    return held


def _borrow_backbone(member: FrameMember, parent: Model) -> None:
    def network(features: dict) -> list:
        return [
            features["name"],
            *(features.get("backbone", {}).get(k) for k in ("name", "layer", "options")),
        ]

    if not isinstance(parent, FrameModel) or network(parent.member.recipe.features) != network(
        member.recipe.features
    ):
        raise TremoraError(
            "--from: a frames model can only start from another with the same backbone. Leave out --from."
        )
    member.net.maps.backbone.load_state_dict(parent.member.net.maps.backbone.state_dict())


def _crops(
    member: FrameMember,
    stretches: EventSet,
    classes: list[str],
    held: np.ndarray,
    run: RunSettings,
    path: Path,
) -> tuple[Crops, list[Packed]]:
    maps, settings = copy.deepcopy(member.net.maps).to(run.device), member.settings
    packed = pack(
        stretches,
        classes,
        lambda w: maps.columns(with_gaps(w).to(run.device)),
        maps.renderer,
        maps.step,
        path,
    )
    kind: Callable[..., Crops] = SampleCrops
    if not maps.backbone.takes_waveforms:
        kind = partial(PowerCrops, hiss=_hiss(member.net.maps), emphasis=maps.renderer.emphasis)
    crops = kind(
        path,
        [own for own, out in zip(packed, held, strict=True) if not out],
        maps.stride,
        1,
        settings.mixing,
        settings.augment,
        run.trainer.traces_per_event,
        settings.loss.class_weight == "balanced",
        run.seed,
    )
    if run.device.type == "cpu":
        size = run.trainer.events_per_step(run.device)
    else:
        stations = run.trainer.traces_per_event or max(len(record.stations) for record in stretches.records)
        size = run.trainer.events_per_step(run.device, len(crops), stations * crops.frames * maps.frame_bytes)
    return replace(crops, batch_size=size), [own for own, out in zip(packed, held, strict=True) if out]


def _hiss(maps: FrameMaps) -> np.ndarray:
    """Return white noise's power over its median: (column, statistic, band)."""
    n = 256 * maps.step + 4 * maps.renderer.window
    hiss = maps.columns(torch.randn(1, 1, n, generator=torch.Generator().manual_seed(0)))[0].permute(2, 0, 1)
    hiss = hiss[~hiss.isnan().flatten(1).any(1)]
    return (hiss / hiss[:, 0].median(0).values).numpy()


def _train(member: FrameMember, data: FrameDataModule, counts: np.ndarray, run: RunSettings) -> dict:
    trainer, settings = run.trainer, member.settings
    module = FrameClassifier(
        *(member.net, settings.loss, settings.augment, counts),
        learning_rate=trainer.learning_rate,
        optimizer=optimizer_of(trainer),
        schedule=schedule_of(trainer),
    )
    return run_trainer(
        module, data, trainer, run.inside(MAIN).folder, seed=run.seed, validates=bool(data.validation)
    )


@torch.no_grad()
def _calibrate(member: FrameMember, data: FrameDataModule, run: RunSettings) -> None:
    """Fit each class's log odds to validation crops, lone and mixed, as the loss judges them."""
    net, n = member.net.to(run.device).eval(), member.n_classes
    usual = 4.0 if member.settings.loss.hinge else 1.0
    member.gain, member.offset = np.full(n, usual), np.zeros(n)
    if not data.validation:
        return
    crops, loss = data.validating(), FrameLoss(member.settings.loss, net)

    def judged() -> Iterator[tuple[torch.Tensor, ...]]:
        for step in range(_CALIBRATING_STEPS):
            batch = crops[step].on(run.device)
            yield loss.judged(net.frames(batch), batch.target)

    scores, there, weight = (
        torch.cat(x).transpose(0, 1).flatten(1).cpu().numpy() for x in zip(*judged(), strict=True)
    )
    events = sum(len(own.events) for own in data.validation)
    # Crops repeat the same few events, and must not count for more than those.
    member.gain, member.offset = fit_log_odds(
        scores, there, weight * n * max(events, 1) / weight.sum(), usual
    )


def fit_log_odds(
    scores: np.ndarray, there: np.ndarray, weight: np.ndarray, usual: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each class's gain and offset by weighted logistic regression, of arrays (class, example).

    The classes share a gain and an offset, from which each departs only as far as its own examples show.
    """
    n = len(scores)
    precision = np.array([0.1, *[1.0] * n])

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        changes = theta.reshape(2, n + 1)
        log_gain, offset = changes[:, :1] + changes[:, 1:] / 2
        scaled = usual * np.exp(log_gain)[:, None] * scores
        odds = scaled + offset[:, None]
        error = weight * (expit(odds) - there)
        slopes = np.stack([(error * scaled).sum(1), error.sum(1)])
        gradient = np.column_stack([slopes.sum(1), slopes / 2]) + precision * changes
        value = (weight * (np.logaddexp(0, odds) - there * odds)).sum() + (precision * changes**2).sum() / 2
        return value, gradient.ravel()

    found = minimize(
        objective, np.zeros(2 * n + 2), jac=True, method="L-BFGS-B", bounds=[(-3, 3)] * (2 * n + 2)
    )
    changes = found.x.reshape(2, n + 1)
    log_gain, offset = changes[:, :1] + changes[:, 1:] / 2
    return usual * np.exp(log_gain), offset
