"""The member that is an `EventNetwork`, trained end to end."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import numpy as np
import torch
from pydantic import Field

from tremora.config.registry import build_part
from tremora.config.unused import Rule
from tremora.data.augment import Augment
from tremora.data.events import EventSet, spread
from tremora.data.splits import by_turns, grouped_folds
from tremora.errors import TremoraError, log
from tremora.features.base import Rows
from tremora.model.member import embedding
from tremora.model.recipe import MemberRecipe, RunSettings
from tremora.nn.deep_features import DeepFeatures, module_state, state_tensors
from tremora.nn.devices import seeded
from tremora.nn.heads import Head, HeadSettings, WeightLayer
from tremora.nn.heads.base import Notify, Shape
from tremora.nn.network import EventNetwork, Layout, settle_norms
from tremora.nn.settings import LossSettings
from tremora.state import State
from tremora.tasks.events.members import EventMember, TrainingSet

if TYPE_CHECKING:
    from tremora.data.module import EventDataModule


@dataclass
class NetworkSettings:
    """Training of a head, together with the backbone if the features are `deep`.

    Attributes:
        start: "machine" starts a weight layer from a support tensor machine fitted on the frozen features,
            so that the backbone is not pulled about by a head that knows nothing yet.
        fusion: "scores" takes the mean of the traces' scores, in place of scoring their mean features.
        probe_events: the most events, held in memory, that this machine is fitted on.
        calibrate_on: where the held-out scores for calibration and thresholds come from. "validation": the
            saved network scores the validation events. "probe": such machines in inner folds, which is
            quick, but they are not the trained network. "refit": training once more for each inner fold.
            "auto" is "validation" if every class has validation events. Otherwise it is "probe" if a
            pretrained network starts from the machine and keeps its hinge loss, and else "refit".
    """

    head: HeadSettings = field(default_factory=HeadSettings)
    loss: LossSettings = field(default_factory=LossSettings)
    augment: Augment = field(default_factory=Augment)
    start: Literal["machine", "random"] = "machine"
    fusion: Literal["features", "scores"] = "features"
    probe_events: Annotated[int, Field(ge=2)] = 2000
    calibrate_on: Literal["auto", "validation", "probe", "refit"] = "probe"

    def unused_settings(self) -> Iterator[Rule]:
        yield "/scale", True, "a network's head scales its own input"
        yield "/fusion", True, "a network has classifier.fusion for this"
        yield "fusion", self.head.factored, "a weight layer scores alike whichever is pooled"
        yield "start", not self.head.factored, "only a weight layer can start from a machine"

    def fitted_to(self, shape: Shape, notify: Notify) -> dict[str, Any]:
        return {"head": self.head.fitted_to(shape, notify)}


class NetworkMember(EventMember):
    """Its representation holds the network's first stage, so that features are cached as any others are."""

    net: EventNetwork

    def __init__(self, recipe: MemberRecipe, n_classes: int) -> None:
        super().__init__(recipe, n_classes)
        self.settings: NetworkSettings = build_part("classifier", recipe.classifier)
        if recipe.join or recipe.reduce:
            raise TremoraError(
                "classifier=network takes one feature set, with nothing joined and reduce=none. "
                "Use classifier=stum for those."
            )

    @classmethod
    def untrained(cls, recipe: MemberRecipe, n_classes: int) -> NetworkMember:
        """Return a member with a new `net`, for a caller that trains it in place."""
        member = cls(recipe, n_classes)
        member.net = member._network(member.features, member.settings.head)
        return member

    @property
    def features(self) -> Any:
        return self.representation.features

    @property
    def head(self) -> Head:
        return self.net.head

    def fit(self, examples: TrainingSet, run: RunSettings) -> np.ndarray:
        from tremora.data.module import training_on

        data, y = self.data(examples, run), examples.y
        with seeded(run.seed):
            self.net = self._network(self.features, self.settings.head)
            if self.net.backbone is not None and not self.net.backbone.settings.freeze_norm:
                settle_norms(self.net, data.sample(256))
                self._adopt(self.net)
        probe = np.sort(by_turns(data.training.indices, y, run.seed)[: self.settings.probe_events])
        rows = self.representation.rows(examples.events.subset(probe), run.device, pooled=True)
        probe, frozen = probe[rows.event.numpy()], rows.values
        source = self._calibration_source(data)
        held_out = np.full((len(y), self.n_classes), np.nan)
        for k, (train, test) in enumerate(examples.folds if source != "validation" else ()):
            inside, outside = np.isin(probe, train), np.isin(probe, test)
            shown = np.unique(y[probe[inside]])
            if len(shown) < 2 or not outside.any():
                continue
            head = self.start(frozen[torch.from_numpy(inside)], y[probe[inside]], run, source == "probe")
            if source == "probe":
                scores = head(frozen[torch.from_numpy(outside)]).detach().numpy()
            else:
                inner = copy.copy(self)
                inner._train(head, training_on(data, train), run.inside(f"calibration{k}"))
                scores = inner.scores(inner.rows(examples.events.subset(probe[outside]), run.device))
            held_out[np.ix_(probe[outside], shown)] = scores[:, shown]
        progress = self._train(self.start(frozen, y[probe], run), data, run)
        if source == "validation":
            held_out[data.validation.indices] = self.score_all(data.validation.events, run.device)
        self.fit_novelty(examples.events.subset(probe), y[probe], examples.groups[probe], run)
        self.summary = {"validation_events": len(data.validation), "calibrated_on": source, **progress}
        return held_out

    def data(self, examples: TrainingSet, run: RunSettings) -> EventDataModule:
        """Return the data module that trains this member."""
        from tremora.data.images import SpectrogramDataset
        from tremora.data.module import EventDataModule, training_on
        from tremora.data.tensors import FeatureTensorDataset

        events, preprocess, trainer = examples.events, self.recipe.preprocess, run.trainer
        labels: dict[str, Any] = {"labels": examples.y, "classes": examples.classes}
        if isinstance(self.features, DeepFeatures):
            images, augment = self.features.spectrogram, self.settings.augment
            dataset: Any = SpectrogramDataset(events, images, preprocess, augment, **labels)
        elif self.settings.fusion == "features":
            dataset = FeatureTensorDataset(
                events, features=self.features, preprocess=preprocess, device=run.device, **labels
            )
        else:
            raise TremoraError("Only deep features train with classifier.fusion=scores. Leave that out.")
        data = EventDataModule(
            dataset,
            trainer.validation_share,
            groups=examples.groups,
            batch_size=self._events_per_step(examples, run),
            traces_per_event=trainer.traces_per_event,
            workers=trainer.workers,
            seed=run.seed,
        )
        if isinstance(self.features, DeepFeatures):
            data.feed(self.features.maps(preprocess.n_samples or 1).needs)
        return training_on(data, examples.kept(self.recipe, run.seed, data.training.indices))

    def _events_per_step(self, examples: TrainingSet, run: RunSettings) -> int:
        trainer, needed = run.trainer, 1
        if (
            trainer.batch_size == "auto"
            and run.device.type != "cpu"
            and isinstance(self.features, DeepFeatures)
        ):
            records = examples.events.records
            if examples.events.streams:
                records = list(spread(records, self.settings.probe_events))
            most = max(len(record.stations) * record.components for record in records)
            maps = self.features.maps(n_samples := self.recipe.preprocess.n_samples or 1)
            needed = maps.training_bytes(n_samples) * min(trainer.traces_per_event or most, most)
        size = trainer.events_per_step(run.device, len(examples.y), needed)
        if trainer.batch_size == "auto" and run.device.type != "cpu":
            log.info(f"Training on {size} events a step.")
        return size

    def start(self, features: torch.Tensor, y: np.ndarray, run: RunSettings, probing: bool = False) -> Head:
        """Return the head that training starts from: a support tensor machine on the frozen `features`."""
        from tremora.learn.tensor.stm import SupportTensorMachine

        settings, shape = self.settings, features.shape[1:]
        with seeded(run.seed):
            layer = settings.head.layer(shape, self.n_classes)
        head = (
            self.features.head(layer)
            if isinstance(self.features, DeepFeatures)
            else Head(layer, shape, False)
        )
        head.adapt(features)
        if not settings.head.factored or (settings.start == "random" and not probing):
            return head
        # The exact solver has no tensor train and no plain weight. Both start from the linear machine.
        exact, blank = settings.head.kind in ("tucker", "cp"), cast(WeightLayer, head.layer)
        machine = SupportTensorMachine(
            decomposition=settings.head.kind if exact else "rank1",  # type: ignore[arg-type]
            rank=blank.rank if exact else 1,
            C=settings.loss.C,
            class_weight=settings.loss.class_weight,
            device=str(run.device),
            random_state=run.seed,
        )
        standard = head.standardized(features)
        layer = machine.fit((standard if exact else standard.flatten(1)).numpy(), y).to_layer().cpu().float()
        if exact and len(machine.classes_) == self.n_classes:
            head.layer = layer
            return head
        with torch.no_grad():
            weight, bias = blank.full_weight() / 100, torch.full((self.n_classes,), -1.0)
            weight[machine.classes_] = layer.full_weight().reshape(-1, *shape)
            bias[machine.classes_] = layer.bias
            blank.load_weight(weight, bias)
        return head

    def fit_novelty(self, events: EventSet, y: np.ndarray, groups: np.ndarray, run: RunSettings) -> None:
        rows = self.representation.rows(events, run.device, pooled=True)
        self.novelty.fit(embedding(rows), grouped_folds(y, groups, 4, run.seed))

    def score_all(self, events: EventSet, device: torch.device) -> np.ndarray:
        """Return the scores of any number of events, a few at a time."""
        batches = self.representation.batches(events, device, self.pooled)
        return np.concatenate([np.empty((0, self.n_classes)), *map(self.scores, batches)])

    @property
    def pooled(self) -> bool:
        return self.settings.fusion == "features"

    @torch.no_grad()
    def scores(self, rows: Rows) -> np.ndarray:
        self.head.to(rows.values.device)
        return self.net.score(rows).cpu().double().numpy()

    def network(self, classes: Sequence[str]) -> EventNetwork:
        network = copy.deepcopy(self.net).cpu()
        network.classes = list(classes)
        return network

    def _network(self, features: Any, head: Head | HeadSettings) -> EventNetwork:
        layout = Layout(self.recipe.preprocess, features, [str(k) for k in range(self.n_classes)])
        return EventNetwork(layout, head=head, fusion=self.settings.fusion, standardize=False).eval()

    def _adopt(self, network: EventNetwork) -> None:
        self.net, self.representation = network, self.representation.with_features(network.features)

    def _train(self, head: Head, data: EventDataModule, run: RunSettings) -> dict[str, Any]:
        """Train `head` with a copy of the backbone, and make them this member's own."""
        from tremora.nn.classifier import EventClassifier
        from tremora.nn.targets import optimizer_of, schedule_of
        from tremora.nn.trainer import run_trainer

        network, trainer = self._network(copy.deepcopy(self.features), head), run.trainer
        network.classes = data.dataset.classes
        module = EventClassifier(
            network,
            self.settings.loss,
            learning_rate=trainer.learning_rate,
            optimizer=optimizer_of(trainer),
            schedule=schedule_of(trainer),
            counts=data.counts,
        )
        progress = run_trainer(
            module, data, trainer, run.folder, seed=run.seed, validates=len(data.validation) > 0
        )
        self._adopt(network)
        return progress

    def _calibration_source(self, data: EventDataModule) -> str:
        settings, chosen = self.settings, self.settings.calibrate_on
        covers = set(data.validation.y) >= set(data.training.y)
        if chosen == "validation" and not covers:
            raise TremoraError(
                "classifier.calibrate_on=validation needs validation events of every class. "
                "Mark more rows dev, or set trainer.validation_share."
            )
        if chosen == "probe" and not settings.head.factored:
            raise TremoraError(
                f"No support tensor machine stands in for the head {settings.head.kind}. "
                "Set classifier.calibrate_on to auto, validation or refit."
            )
        if chosen != "auto":
            return chosen
        if covers:
            return "validation"
        if len(data.validation):
            log.warning("Some classes have no validation event, so calibration uses inner folds instead.")
        backbone = self.net.backbone
        # The machines' scores are on the network's scale only if it starts from them and keeps the hinge.
        if (
            settings.head.factored
            and settings.start == "machine"
            and settings.loss.hinge
            and not (backbone and backbone.untrained)
        ):
            return "probe"
        log.info("Calibrating by training again in each inner fold. trainer.validation_share=0.2 is quicker.")
        return "refit"

    def _export_classifier(self) -> State:
        return module_state(self.head)

    def _restore_classifier(self, state: State) -> None:
        with seeded(0):
            self.net = self._network(self.features, self.settings.head)
        self.head.restore(state_tensors(state))
