"""What a trained model relies on, and how long it takes over an event."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import logsumexp

from tremora.data.events import EventSet, spread
from tremora.evaluation.metrics import Figures
from tremora.features.base import FeatureSet, Rows
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.encoders.features import EncoderFeatures
from tremora.signal.onset import signal_level
from tremora.tasks.events.members import EventMember, InheritedMember
from tremora.tasks.events.model import EventModel

_TIMED_EVENTS = 12
_SHUFFLED_EVENTS = 48
_RANKED = 15
_MOST_FEATURES = 800
_MOST_LABELS = 64
_VALUES_AT_ONCE = 1 << 23
_CELLS = 8
"""Saliency hides patches of two by two cells, on a grid of this many each way."""


def time_per_event(model: EventModel, events: EventSet) -> Figures:
    """Time the model from decoded samples to probabilities, with no help from the cache of features."""
    sample = list(spread(events, _TIMED_EVENTS))
    model.score(sample[:1])  # kernels are compiled or loaded on first use
    began = time.perf_counter()
    model.score(sample)
    seconds = (time.perf_counter() - began) / len(sample)
    return {"per_event": seconds, "device": model.device.type, "threads": torch.get_num_threads()}


def explain(model: EventModel, events: EventSet, per_class: int) -> dict[str, Figures]:
    """Return, by member, its weight and whichever it has of ranked features, rules and saliency."""
    rules, members = model.rules(), {}
    for m, (name, member) in enumerate(model.members.items()):
        probe = _Probe(member, float(model.fusion.gain_[m]), model.device)
        found = {
            "features": probe.ranked_features(events),
            "rules": rules.get(name),
            "saliency": probe.saliency(events, model.classes, per_class),
        }
        weight = model.fusion.weights_[m] / model.fusion.weights_.sum()
        members[name] = {"weight": weight, **{key: value for key, value in found.items() if value}}
    return members


class _Probe:
    """Asks one member what it would make of altered features."""

    def __init__(self, member: EventMember, gain: float, device: torch.device) -> None:
        self.member, self.gain, self.device = member, gain, device
        self.sets = member.representation.sets
        sizes = [math.prod(map(len, features.modes().values())) for features in self.sets.values()]
        self.columns = dict(zip(self.sets, np.split(np.arange(sum(sizes)), np.cumsum(sizes)), strict=False))

    def logits(self, values: torch.Tensor) -> np.ndarray:
        scores = self.member.scores(Rows(values, torch.arange(len(values)), len(values)))
        return np.nan_to_num(self.gain * scores, nan=-np.inf)

    def probabilities(self, values: torch.Tensor) -> np.ndarray:
        logits = self.logits(values)
        return np.exp(logits - logsumexp(logits, axis=1, keepdims=True))

    def ranked_features(self, events: EventSet) -> Figures | None:
        blocks = [
            (f"{key}: {name}" if len(self.sets) > 1 else name, self.columns[key][columns])
            for key, features in self.sets.items()
            for name, columns in _blocks(features)
        ]
        if not blocks:
            return None
        method, worth = "importance", self._own_importances()
        if worth is not None:
            worth = np.array([worth[columns].sum() for _, columns in blocks])
        else:
            method, worth = "shuffling", self._shuffled(events, [columns for _, columns in blocks])
        best = [i for i in np.argsort(-worth, kind="stable")[:_RANKED] if worth[i] > 1e-9]
        ranked = [{"name": blocks[i][0], "value": worth[i]} for i in best]
        return {"method": method, "n_features": len(blocks), "ranked": ranked} if ranked else None

    def _own_importances(self) -> np.ndarray | None:
        table = getattr(self.member, "table", None)
        if table is None or isinstance(self.member, InheritedMember):
            return None
        own = getattr(table.classifier, "feature_importances_", None)
        if own is None or table.reducer is None:
            return own
        if not hasattr(table.reducer, "get_support"):
            return None
        return table.reducer.inverse_transform(own[None])[0]

    def _shuffled(self, events: EventSet, blocks: list[np.ndarray]) -> np.ndarray:
        """Return how much probability changes class, on average, when a block comes from another event."""
        rows = self.member.rows(
            events.subset(list(spread(range(len(events)), _SHUFFLED_EVENTS))), self.device
        )
        weight = np.ones(len(rows.event)) if rows.weight is None else rows.weight.numpy()
        order = np.argsort(-weight, kind="stable")
        values = rows.values[order[np.unique(rows.event.numpy()[order], return_index=True)[1]]]
        if len(values) < 2:
            return np.zeros(len(blocks))
        values = values[np.random.default_rng(0).permutation(len(values))]
        flat, before = values.flatten(1), self.probabilities(values)
        others, step, moved = flat.roll(1, 0), max(_VALUES_AT_ONCE // flat.numel(), 1), []
        for first in range(0, len(blocks), step):
            some = blocks[first : first + step]
            altered = flat.repeat(len(some), 1, 1)
            for copy, columns in zip(altered, some, strict=True):
                copy[:, columns] = others[:, columns]
            after = self.probabilities(altered.view(-1, *values.shape[1:])).reshape(len(some), *before.shape)
            moved.append(np.abs(after - before).sum(2).mean(1) / 2)
        return np.concatenate(moved)

    def saliency(self, events: EventSet, classes: list[str], per_class: int) -> Figures | None:
        """Return each class's mean spectrogram, and the log odds that it loses when a patch is silenced."""
        deep = [(key, features) for key, features in self.sets.items() if isinstance(features, DeepFeatures)]
        if not deep or deep[0][1].per != "trace":  # only then is one trace's image all that is scored
            return None
        (key, features), preprocess, found = deep[0], self.member.representation.preprocess, {}
        for k, name in enumerate(classes):
            members = [i for i, label in enumerate(events.labels) if label == name]
            views = [self._occluded(events[i : i + 1], key, features, k) for i in spread(members, per_class)]
            if shown := [view for view in views if view]:
                image, evidence = (np.mean(part, axis=0).round(3) for part in zip(*shown, strict=True))
                found[name] = {"n_events": len(shown), "spectrogram": image, "evidence": evidence}
        onset_s = float(preprocess.window_s or 0) * preprocess.lead
        axes = {
            "frequencies_hz": features.spectrogram.frequencies().round(3),
            "window_s": preprocess.window_s,
            "onset_s": onset_s if preprocess.align in ("onset", "pick") and preprocess.window_s else None,
        }
        return {**axes, "classes": found} if found else None

    @torch.no_grad()
    def _occluded(
        self, event: EventSet, key: str, features: DeepFeatures, k: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the image of an event's clearest trace, and each cell's evidence for class `k`."""
        waveforms = self.member.representation.preprocess(event[0].to(self.device))
        samples, real, _ = waveforms.traces()
        if not len(samples):
            return None
        clearest = signal_level(samples, real, waveforms.sampling_rate).argmax()[None]
        maps = features.maps(samples.shape[-1]).to(self.device).eval()
        image = maps.renderer(samples[clearest], real[clearest])
        patches = _patches()
        cell = [torch.arange(size) * _CELLS // size for size in image.shape[2:]]
        hidden = torch.from_numpy(patches)[:, cell[0]][:, None, :, cell[1]].to(self.device)
        quiet = image.quantile(0.2, dim=-1, keepdim=True)
        images = torch.cat([image, torch.where(hidden, quiet, image)])
        seen = torch.cat([maps.of_images(part).flatten(1).cpu() for part in images.split(25)])
        row = self.member.rows(event, self.device).pooled()
        values = row.flatten(1).repeat(len(seen), 1)
        values[:, self.columns[key]] = seen
        logits = self.logits(values.view(-1, *row.shape[1:]))
        odds = logits[:, k] - logsumexp(np.delete(logits, k, 1), axis=1)
        evidence = np.tensordot(odds[0] - odds[1:], patches, 1) / patches.sum(0)
        return ((image[0, 0].double().cpu().numpy() + 2) / 4, evidence) if np.isfinite(odds).all() else None


def _patches() -> np.ndarray:
    """Return (patch, cell, cell): which cells each patch hides."""
    patches = np.zeros(((_CELLS - 1) ** 2, _CELLS, _CELLS), bool)
    for patch, (row, column) in zip(patches, itertools.product(range(_CELLS - 1), repeat=2), strict=True):
        patch[row : row + 2, column : column + 2] = True
    return patches


def _blocks(features: FeatureSet) -> Iterator[tuple[str, np.ndarray]]:
    """Name what is ranked: single features where they are few, else slices along each mode."""
    if isinstance(features, DeepFeatures | EncoderFeatures):  # a channel's number tells a reader nothing
        return
    modes = features.modes()
    columns = np.arange(math.prod(map(len, modes.values()))).reshape([len(m) for m in modes.values()])
    if columns.size <= _MOST_FEATURES:
        yield from zip(features.names(), columns.reshape(-1, 1), strict=True)
        return
    for axis, (mode, labels) in enumerate(modes.items()):
        most = _MOST_FEATURES if len(labels) <= _MOST_FEATURES // 2 else _MOST_LABELS
        for run in np.array_split(np.arange(len(labels)), min(len(labels), most)) if len(labels) > 1 else ():
            name = labels[run[0]] if len(run) == 1 else f"{labels[run[0]]} to {labels[run[-1]]}"
            yield f"{mode} {name}" if mode != "feature" else name, columns.take(run, axis).ravel()
