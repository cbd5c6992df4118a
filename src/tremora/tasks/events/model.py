"""The model that gives each event one class: members, their fusion, and the decision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import torch

from tremora.config.build import build, settings_of
from tremora.errors import log
from tremora.learn.fusion import Fusion
from tremora.model.batches import Batch
from tremora.model.decision import NO_SIGNAL, Priors, decide
from tremora.model.model import Model
from tremora.model.readme import Performance
from tremora.model.recipe import MemberRecipe
from tremora.model.representation import in_batches
from tremora.model.scores import Scores
from tremora.model.storage import LIMITS, Stored
from tremora.nn.deep_features import DeepFeatures
from tremora.tasks.events.false_alarms import priors_for_rate
from tremora.tasks.events.members import EventMember, InheritedMember
from tremora.tasks.events.presence import SizeAllowance, level_of
from tremora.waveforms import Waveforms


@dataclass(eq=False, repr=False, kw_only=True)
class EventModel(Model):
    """A model whose classes exclude each other. `held_out_y` holds class numbers.

    Attributes:
        faintest_db: for each class, the level above the noise below which a record holds no signal.
    """

    members: dict[str, EventMember]
    fusion: Fusion
    faintest_db: np.ndarray
    size_allowance: SizeAllowance

    @property
    def held_out_caveat(self) -> str | None:
        """Why the held-out accuracy and the thresholds do not describe the saved weights, if that is so."""
        training, lead = self.card.training, "The held-out accuracy and thresholds do not describe the saved"
        if not len(self.held_out_y):
            return None
        if training.get("model_labelled_events"):
            return f"{lead} model: they are those before self-training."
        for name, member in self.recipe.members.items():
            done = training.get("networks", {}).get(name, member.classifier)
            if done.get("calibrated_on", done.get("calibrate_on")) == "probe" and done.get("kept_epoch") != 0:
                return (
                    f"{lead} network: they come from its frozen start. Rows marked dev, "
                    "trainer.validation_share=0.2 or classifier.calibrate_on=refit give the network's own."
                )
        return None

    def reweighted(self, probabilities: np.ndarray) -> np.ndarray:
        decision = replace(self.recipe.decision, priors=self.priors)
        return decision.reweighted(probabilities, self.classes, self.card.shares)

    @cached_property
    def priors(self) -> Priors:
        return (
            priors_for_rate(self)
            if self.recipe.decision.false_alarms_per_hour
            else self.recipe.decision.priors
        )

    def decide(self, probabilities: np.ndarray, novelty: np.ndarray) -> tuple[list[str], list[str]]:
        return decide(probabilities, novelty, self.classes, self.thresholds, self.recipe.decision.novelty)

    def stored(self) -> Stored:
        stored = super().stored()
        for name, member in self.members.items():
            if isinstance(member, InheritedMember):
                stored.inherited[name] = {
                    "recipe": settings_of(member.recipe),
                    "n_classes": member.source.n_classes,
                }
        stored.state.update(
            fusion=self.fusion.export_state(),
            faintest_db=self.faintest_db,
            size_allowance=settings_of(self.size_allowance),
        )
        return stored

    def _score(self, events: Sequence[Waveforms]) -> Scores:
        members, level = list(self.members.values()), level_of(self._preprocess)

        def judged(batch: Batch) -> np.ndarray:
            level_db = level.of_batch(batch).values[:, 0]
            scores, novelties = zip(*(member.judge(batch, level_db) for member in members), strict=True)
            *novelty, levels = torch.stack([*novelties, level_db.double()]).cpu().numpy()  # one wait for all
            pairs = zip(scores, novelty, strict=True)
            columns = [(own, np.where(np.isnan(own).all(1), np.nan, strange)) for own, strange in pairs]
            return np.column_stack([*chain(*columns), levels])

        representations, width = [*(m.representation for m in members), level], len(self.classes) + 1
        batches = in_batches(judged, events, representations, self.device, "Classifying", self.can_fork)
        table = np.concatenate([np.empty((0, len(members) * width + 1)), *batches])
        by_member = table[:, :-1].reshape(-1, len(members), width).swapaxes(0, 1)
        raw, novelty, levels = by_member[..., :-1], by_member[..., -1], table[:, -1]
        alone = self.reweighted(np.exp(self.fusion.member_log_proba(raw)))
        probabilities = self.reweighted(self.fusion.predict_proba(raw))
        strangest = np.fmax.reduce(novelty, axis=0, initial=0) / self.size_allowance(levels)
        best = np.nan_to_num(probabilities).argmax(1)
        strangest[np.isin(best, self.fusion.kept_)] = 0  # no training event was like them, and none need be
        strangest[levels < self.faintest_db[best]] = NO_SIGNAL
        return Scores(probabilities, strangest, dict(zip(self.members, alone, strict=True)))

    def _thresholds(self) -> np.ndarray:
        decision = self.recipe.decision
        if decision.target_precision is not None and self.held_out_caveat:
            log.warning(self.held_out_caveat)
        return decision.class_thresholds(self.classes, self.reweighted(self.held_out), self.held_out_y)

    def _graph_input(self, event: Waveforms | None) -> np.ndarray:
        if event is None:
            return np.empty((0, self._preprocess.n_samples or 0), np.float32)
        features = next(iter(self.members.values())).representation.features
        if isinstance(features, DeepFeatures) and features.per != "trace":
            maps = features.maps(self._preprocess.n_samples or 1)
            return maps.arranged(self._preprocess(event)).cpu().numpy()
        samples, real, _ = self._preprocess(event).traces()
        return samples.where(real, torch.nan).cpu().numpy()

    def _performance(self) -> Performance:
        y, best = self.held_out_y, self.reweighted(self.held_out).argmax(1)
        held, right, named = (np.bincount(k, minlength=len(self.classes)) for k in (y, y[best == y], best))
        remarks = ["No event was held out, so there are no scores, and the probabilities are not calibrated."]
        if len(y):
            balanced = np.mean(right[held > 0] / held[held > 0])
            networks = self.card.training.get("networks", {}).values()
            source = (
                "These are the saved network's scores on validation events, which may have chosen its epoch."
                if any(network["calibrated_on"] == "validation" for network in networks)
                else "Each event was scored by a model trained in the same way, without that event's group."
            )
            remarks = [
                f"Held-out accuracy is {right.sum() / len(y):.1%}, and balanced accuracy {balanced:.1%}.",
                self.held_out_caveat or self.card.training.get("held_out_on") or source,
            ]
        return Performance(self.fusion.weights_, held, right, named, remarks, overlapping=False)


def make_member(recipe: MemberRecipe, n_classes: int) -> EventMember:
    """Return an untrained member of the kind that `recipe` asks for."""
    if recipe.classifier["name"] != "network":
        return EventMember(recipe, n_classes)
    from tremora.tasks.events.network_member import NetworkMember

    return NetworkMember(recipe, n_classes)


def restore(stored: Stored) -> EventModel:
    recipe, state, n_classes = stored.recipe, stored.state, len(stored.card.classes)
    members: dict[str, EventMember] = {}
    for name in stored.member_order:
        if earlier := stored.inherited.get(name):
            n_earlier = int(min(earlier["n_classes"], LIMITS["classes"]))
            source = make_member(build(MemberRecipe, earlier["recipe"], name), n_earlier)
            members[name] = InheritedMember(source, n_classes)
        else:
            members[name] = make_member(recipe.members[name], n_classes)
        members[name].restore_state(state["members"][name])
    weights = [member.recipe.weight for member in members.values()]
    fusion = Fusion(weights, recipe.calibration.fuse, recipe.calibration.bias).restore_state(state["fusion"])
    if not fusion.offset_.shape[1:] == state["faintest_db"].shape == (n_classes,):
        raise ValueError("the number of classes differs between them")
    return EventModel(
        **stored.fields(),
        members=members,
        fusion=fusion,
        faintest_db=state["faintest_db"],
        size_allowance=build(SizeAllowance, state["size_allowance"], "size_allowance"),
    )
