"""Using a general model at one volcano: at a given scale of frequency, or as the first labels teach it.

Each member of such a model gives several sets of logits: one for volcanoes at large, and one for each of a
few scales. A linear bridge turns them into the scores of the classes, and only that bridge is ever changed.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from tremora.config.unused import reporter
from tremora.data.events import EventSet
from tremora.errors import TremoraError, some, suggest
from tremora.learn.fusion import Fusion
from tremora.model.model import Model
from tremora.model.representation import fill_cache
from tremora.tasks.events.members import EventMember, InheritedMember, TrainingSet
from tremora.tasks.events.model import EventModel
from tremora.tasks.events.settings import VolcanoSettings
from tremora.tasks.task import Call

ATTACHMENT = "general"

_USUAL_SCALE, _SCALE_SPREAD = 1.3, 0.35
_TRIED_SCALES = 13
_EVIDENCE = 12.0  # labels share their volcano's oddities, so all of them count as at most this many
_PRIOR = 2.0  # how firmly the corrections are held to zero, in events
_STAND_INS = 10.0  # the most labels that a kept class's simulated events count as
_HEAD_START = 1.0  # of a new class over the textbook one that it resembles, which nobody has seen here
_FEW = 30.0  # with so many labels, held-out scores have half the say in how the members are weighed
_SHARPER = 2.0
_LOGIT = 3.0  # the usual size of one

Bridge = tuple[np.ndarray, np.ndarray]
"""A matrix (class, a member's output) and an offset (class,)."""


def scale_weights(scale: np.ndarray | float, scales: Sequence[float]) -> np.ndarray:
    """Return (..., set): weights that interpolate between the sets of logits. The first has none."""
    unit = np.eye(len(scales) + 1)[:, 1:]
    return np.stack([np.interp(np.log(scale), np.log(scales), own) for own in unit], -1)


def usual_scales(scale: np.ndarray) -> np.ndarray:
    """Return how common volcanoes of each scale are taken to be, with 1 for the commonest."""
    return np.exp(-0.5 * (np.log(scale / _USUAL_SCALE) / _SCALE_SPREAD) ** 2)


def picking(sets: np.ndarray, n_classes: int) -> Bridge:
    """Return the bridge that mixes the sets of logits by these weights."""
    return np.kron(sets, np.eye(n_classes)), np.zeros(n_classes)


def at_scale(model: Model, scale: float | None) -> Model:
    """Return a general model for a volcano whose scale of frequency is known, if it is."""
    if scale is None:
        return model
    if not is_general(model):
        raise TremoraError(
            "volcano.frequency_scale is for tremora:volcano. Leave it out: this model knows its volcano."
        )
    bridge = picking(scale_weights(scale, _scales(model, scale)), len(model.classes))
    return replace(model, members={k: InheritedMember.bridged(m, *bridge) for k, m in model.members.items()})


def is_general(model: Model | None) -> TypeGuard[EventModel]:
    return isinstance(model, EventModel) and ATTACHMENT in model.attachments


def _scales(model: Model, given: float | None) -> list[float]:
    scales = model.attachments[ATTACHMENT]["scales"]
    if given is not None and not scales[0] <= given <= scales[-1]:
        raise TremoraError(
            f"volcano.frequency_scale is {given:g}, and the model knows {scales[0]:g} to {scales[-1]:g}. "
            "Give the nearer end."
        )
    return scales


@dataclass(frozen=True, eq=False)
class Pupil:
    """A general model, and how a catalogue's classes relate to its own.

    Attributes:
        matched: the general model's class for each of the catalogue's that has one.
        kept: its classes that the catalogue lacks, and that the new model goes on naming.
    """

    model: EventModel
    matched: dict[str, str]
    kept: list[str]
    scale: float | None

    @classmethod
    def of(cls, call: Call, events: EventSet) -> Pupil | None:
        """Return None unless the call adapts a general model. All folds of `events` get the same classes."""
        if not is_general(model := call.parent):
            return None
        settings: VolcanoSettings = call.settings("volcano")
        labels = sorted(set(filter(None, (events.whole or events).labels)))
        _scales(model, settings.frequency_scale)
        for name, own in settings.classes.items():
            if own is not None and own not in model.classes:
                raise TremoraError(
                    f'volcano.classes.{name}: there is no class "{own}". {suggest(own, model.classes)}'
                )
        known = {
            _plain(name): own
            for name, own in [*zip(*[model.classes] * 2, strict=True), *settings.classes.items()]
        }
        matched = {label: own for label in labels if (own := known.get(_plain(label)))}
        shared = settings.keep_classes and set(matched.values()) - {model.card.background}
        kept = [name for name in model.classes if shared and name not in [*matched.values(), *labels]]
        pupil = cls(model, matched, kept, settings.frequency_scale)
        reporter().say(" ".join(pupil._account(labels)), logging.INFO)
        return pupil

    def _account(self, labels: Sequence[str]) -> list[str]:
        parts = {
            "Matched classes": [f"{label} as {own}" for label, own in self.matched.items()],
            "New classes (volcano.classes matches one)": [n for n in labels if n not in self.matched],
            "Kept from the general model, with no labels": self.kept,
        }
        return [f"{what}: {some(names, 12)}." for what, names in parts.items() if names]

    def taught(
        self, examples: TrainingSet, device: torch.device
    ) -> tuple[dict[str, EventMember], np.ndarray, float | None]:
        """Return the members, their held-out scores (member, event, class), and the scale that they take."""
        members: Mapping[str, InheritedMember] = self.model.members  # type: ignore[assignment]
        fill_cache(examples.events, [m.representation for m in members.values()], device)
        outputs = np.stack([m.source.scores(m.rows(examples.events, device)) for m in members.values()])
        mean = outputs.mean(0).reshape(len(examples.y), -1, len(self.model.classes))
        # An event and its copies count as one.
        _, event, copies = np.unique(
            [r.position for r in examples.events.records], return_inverse=True, return_counts=True
        )
        weight = np.where(np.isnan(mean).any((1, 2)), 0, 1 / copies[event])

        def learned(among: np.ndarray) -> tuple[Bridge, float | None]:
            among = among[weight[among] > 0]
            return self.bridge(mean[among], examples.y[among], weight[among], examples.classes)

        held_out = np.full((len(members), len(examples.y), len(examples.classes)), np.nan)
        for train, test in examples.folds:
            (matrix, offset), _ = learned(train)
            held_out[:, test] = outputs[:, test] @ matrix.T + offset
        bridge, scale = learned(np.arange(len(examples.y)))
        return (
            {f"general {k}": InheritedMember.bridged(m, *bridge) for k, m in members.items()},
            held_out,
            scale,
        )

    def steady(self, fusion: Fusion, y: np.ndarray, classes: Sequence[str], calibrated: bool) -> None:
        """Lean on the general members for the matched classes: a few labels `y` cannot weigh the members."""
        counts, weights = np.bincount(y, minlength=len(classes)), np.array(fusion.weights)
        known = counts[np.isin(classes, list(self.matched))].sum() / len(y)
        share = known * _FEW / (len(y) + _FEW) if calibrated else 1.0
        fusion.draw_towards(weights / weights[-len(self.model.members) :].sum(), share)
        # The general members count all classes alike, and the decision's priors must not do so again.
        fusion.offset_[-1] += share * np.log(counts.clip(1))

    def complete(self, model: EventModel, scale: float | None) -> None:
        """Give the new model what it must know and say of the classes that no label has checked."""
        for name in self.kept:
            model.faintest_db[model.classes.index(name)] = self.model.faintest_db[
                self.model.classes.index(name)
            ]
        if scale:
            model.card.training["frequency_scale"] = scale
            reporter().say(f"Taking the volcano's scale of frequency to be {scale:g}.", logging.INFO)
        if self.kept:
            model.card.training["caution"] = (
                f"No label has checked these textbook classes at this volcano: {', '.join(self.kept)}. "
                "Check some of their events with `tremora review`."
            )

    def bridge(
        self, logits: np.ndarray, y: np.ndarray, weight: np.ndarray, classes: Sequence[str]
    ) -> tuple[Bridge, float | None]:
        """Choose the scale from logits (event, set, class), and then correct the scores."""
        own = self.model.classes
        source = np.array(
            [own.index(n) if (n := self.matched.get(c, c in self.kept and c)) else -1 for c in classes]
        )
        per_class = weight.sum() / max(len(set(y)), 1)
        weight = weight * per_class / np.bincount(y, weight)[y]
        sets, scale = self._sets(logits, source[y], weight)
        centre = np.eye(len(own)) - 1 / len(own)
        z = np.tensordot(logits, sets, (1, 0)) @ centre
        start = np.eye(len(own))[source] * (source >= 0)[:, None]
        for k in set(y[source[y] < 0]):  # a new class starts as what its events are taken for
            start[k] = softmax(_SHARPER * np.average(z[y == k], 0, weight[y == k]))
        # Nobody looked for the kept classes, so simulated events stand in for their labels, unless a new
        # class takes their place.
        left = 1 - start[source < 0].max(0, initial=0)
        lent = self.model.attachments[ATTACHMENT]
        for name in self.kept:
            stand_ins = lent["logits"][lent["y"] == own.index(name)] @ centre
            each = np.full(len(stand_ins), min(per_class, _STAND_INS) * left[own.index(name)]) / len(
                stand_ins
            )
            z, y, weight = (
                np.r_[z, stand_ins],
                np.r_[y, [classes.index(name)] * len(each)],
                np.r_[weight, each],
            )
        matrix, offset = _corrected(z, y, weight, start, (source < 0) * _HEAD_START)
        return (matrix @ centre @ picking(sets, len(own))[0], offset), scale

    def _sets(self, logits: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, float | None]:
        """Return the weight of each set of logits, averaged over the scales by how well they fit `y`."""
        scales = _scales(self.model, None)
        if self.scale is not None:
            return scale_weights(self.scale, scales), self.scale
        if not (known := y >= 0).any():
            return np.eye(len(scales) + 1)[0], None
        tried = np.geomspace(scales[0], scales[-1], _TRIED_SCALES)
        sets = scale_weights(tried, scales)
        log_p = log_softmax(np.einsum("ts,esc->tec", sets, logits[known]), -1)
        fit = log_p[:, np.arange(known.sum()), y[known]] @ weight[known]
        chance = softmax(fit / (1 + weight[known].sum() / _EVIDENCE))
        return chance @ sets, round(float(np.exp(chance @ np.log(tried))), 2)


def _corrected(
    z: np.ndarray, y: np.ndarray, weight: np.ndarray, start: np.ndarray, lead: np.ndarray
) -> Bridge:
    """Return the logistic regression of `y` on `z`, held near the matrix `start` and the offset `lead`."""
    x, base, target = np.c_[z / _LOGIT, np.ones(len(z))], z @ start.T + lead, np.eye(len(start))[y]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(len(start), -1)
        log_p = log_softmax(base + x @ change.T, 1)
        gradient = (weight[:, None] * (np.exp(log_p) - target)).T @ x + _PRIOR * change
        return _PRIOR * flat @ flat / 2 - weight @ (target * log_p).sum(1), gradient.ravel()

    best = minimize(loss, np.zeros(len(start) * x.shape[1]), jac=True, method="L-BFGS-B")
    change = best.x.reshape(len(start), -1)
    return start + change[:, :-1] / _LOGIT, lead + change[:, -1]


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()
