"""The member that is trained end to end: backbone and factored head together."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch

from tremora.config.build import settings_of
from tremora.config.registry import build_part
from tremora.data.augment import Augment
from tremora.data.events import EventSet
from tremora.data.splits import grouped_folds
from tremora.data.traces import TraceBatches, TraceStore
from tremora.errors import TremoraError
from tremora.features.base import Rows
from tremora.io.cache import Cache, cache_folder, code_digest, digest
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.model.member import Member, TrainingSet, embedding
from tremora.model.recipe import MemberRecipe, RunSettings
from tremora.nn.deep_features import DeepFeatures, module_state, state_tensors
from tremora.nn.network import Head, HeadSettings, Network
from tremora.nn.settings import LossSettings
from tremora.state import State
from tremora.waveforms import Waveforms


@dataclass
class NetworkSettings:
    """Fine-tuning of the `deep` features' backbone under a hinge-trained head.

    Attributes:
        start: "machine" starts the head from a support tensor machine fitted on the frozen feature maps,
            so that the backbone is not pulled about by a head that knows nothing yet.
        probe_events: the most events, held in memory, that this machine is fitted on.
        calibrate_on: "probe" takes held-out scores from such machines, which is quick, but they are the
            scores of the network before fine-tuning. "refit" fine-tunes once more for each inner fold.
    """

    head: HeadSettings = field(default_factory=HeadSettings)
    loss: LossSettings = field(default_factory=LossSettings)
    augment: Augment = field(default_factory=Augment)
    start: Literal["machine", "random"] = "machine"
    probe_events: int = 2000
    calibrate_on: Literal["probe", "refit"] = "probe"


class NetworkMember(Member):
    head: Head

    def __init__(self, recipe: MemberRecipe, n_classes: int) -> None:
        super().__init__(recipe, n_classes)
        self.settings: NetworkSettings = build_part("classifier", recipe.classifier)
        if not isinstance(self.representation.features, DeepFeatures) or recipe.join or recipe.reduce:
            raise TremoraError(
                "classifier=network fine-tunes a backbone, so it takes features=deep alone, with nothing "
                "joined and reduce=none. Use classifier=stum for other features."
            )
        if recipe.preprocess.window_s is None:
            raise TremoraError(
                "A network needs one fixed window. Set preprocess.window_s to seconds or auto."
            )

    @property
    def features(self) -> DeepFeatures:
        features = self.representation.features
        assert isinstance(features, DeepFeatures)
        return features

    def fit(self, examples: TrainingSet, run: RunSettings) -> np.ndarray:
        store = self._store(examples.events)
        usable = np.flatnonzero(store.count)
        probe = np.sort(_by_turns(usable, examples.y, run.seed)[: self.settings.probe_events])
        maps = self.rows(examples.events.subset(probe), run.device).values
        held_out = np.full((len(store), self.n_classes), np.nan)
        for k, (train, test) in enumerate(examples.folds):
            inside, outside = np.isin(probe, train), np.isin(probe, test)
            shown = np.unique(examples.y[probe[inside]])
            if len(shown) < 2 or not outside.any():
                continue
            head = self._probe(maps[torch.from_numpy(inside)], examples.y[probe[inside]], run)
            seen = maps[torch.from_numpy(outside)]
            if self.settings.calibrate_on == "refit":
                among = np.intersect1d(train, usable)
                tuned = self._tuned(
                    head, store.subset(among), examples.y[among], run.inside(f"calibration{k}")
                )
                events = examples.events.subset(probe[outside])
                seen = self.representation.with_features(tuned).rows(events, run.device, pooled=True).values
            with torch.no_grad():
                held_out[np.ix_(probe[outside], shown)] = head(seen).numpy()[:, shown]
        self.head = self._probe(maps, examples.y[probe], run)
        tuned = self._tuned(self.head, store.subset(usable), examples.y[usable], run)
        self.representation = self.representation.with_features(tuned)
        rows = self.rows(examples.events.subset(probe), run.device)
        self.novelty.fit(
            embedding(rows), grouped_folds(examples.y[probe], examples.groups[probe], 4, run.seed)
        )
        return held_out

    def rows(self, events: Sequence[Waveforms], device: torch.device) -> Rows:
        return self.representation.rows(events, device, pooled=True)

    @torch.no_grad()
    def scores(self, rows: Rows) -> np.ndarray:
        return self.head(rows.pooled()).double().numpy()

    def _store(self, events: EventSet) -> TraceStore:
        whole, preprocess = events.whole or events, self.recipe.preprocess
        contents = [record.content for record in whole.records]
        key = digest(contents, settings_of(preprocess), code_digest(TraceStore.__module__))
        place = {content: i for i, content in enumerate(contents)}
        store = TraceStore.build(whole, preprocess, Cache(cache_folder() / "traces"), key)
        return store.subset(np.array([place[record.content] for record in events.records]))

    def _blank_head(self, seed: int = 0) -> Head:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return Head(self.settings.head.layer(self.features.shape, self.n_classes), self.features.shape)

    def _probe(self, maps: torch.Tensor, y: np.ndarray, run: RunSettings) -> Head:
        """Return a head whose weights are those of a support tensor machine on the frozen `maps`."""
        head, settings = self._blank_head(run.seed), self.settings
        head.adapt(maps)
        # The exact solver has no tensor train and no plain weight. Both start from the linear machine.
        exact = settings.head.kind in ("tucker", "cp")
        machine = SupportTensorMachine(
            decomposition=settings.head.kind if exact else "rank1",  # type: ignore[arg-type]
            rank=settings.head.rank if exact else 1,
            C=settings.loss.C,
            class_weight=settings.loss.class_weight,
            device=str(run.device),
            random_state=run.seed,
        )
        standard = head.standardized(maps)
        layer = machine.fit((standard if exact else standard.flatten(1)).numpy(), y).to_layer().cpu().float()
        if exact and len(machine.classes_) == self.n_classes:
            head.layer = layer
            return head
        with torch.no_grad():
            weight, bias = head.layer.full_weight() / 100, torch.full((self.n_classes,), -1.0)
            weight[machine.classes_] = layer.full_weight().reshape(-1, *maps.shape[1:])
            bias[machine.classes_] = layer.bias
            head.layer.load_weight(weight, bias)
        return head

    def _tuned(self, head: Head, store: TraceStore, y: np.ndarray, run: RunSettings) -> DeepFeatures:
        """Train `head` in place, with a copy of the backbone; return the features through that copy."""
        from tremora.nn.finetuning import FineTuning
        from tremora.nn.trainer import fit

        if self.settings.start == "random":
            head.layer = self._blank_head(run.seed).layer
        features = self.features.using(copy.deepcopy(self.features.network))
        trainer, augment = run.trainer, self.settings.augment
        batches = TraceBatches(
            store, y, trainer.batch_size, trainer.traces_per_event, augment.drop_station, run.seed
        )
        network = Network(features.maps(store.n_samples), head)
        fit(FineTuning(network, batches, self.settings.loss, augment, trainer), run.folder, _logger(run))
        return features

    def _export_classifier(self) -> State:
        return module_state(self.head)

    def _restore_classifier(self, state: State) -> None:
        self.head = self._blank_head()
        self.head.load_state_dict(state_tensors(state))


def _by_turns(events: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Shuffle events so that any first part holds every class, in proportion."""
    events = np.random.default_rng(seed).permutation(events)
    place = np.empty(len(events))
    for k in np.unique(y[events]):
        ours = y[events] == k
        place[ours] = np.arange(ours.sum()) / ours.sum()
    return events[np.argsort(place, kind="stable")]


def _logger(run: RunSettings) -> Any:
    """Build the logger that the user's own config names. No model folder is ever the source of one."""
    if not isinstance(run.trainer.logger, dict):
        return None
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate
    from lightning.pytorch.loggers import Logger

    try:
        logger = instantiate(run.trainer.logger)
    except InstantiationException as error:
        raise TremoraError(f"trainer.logger cannot be built: {' '.join(str(error).split())}") from error
    if not isinstance(logger, Logger):
        raise TremoraError("trainer.logger needs a _target_ such as lightning.pytorch.loggers.WandbLogger.")
    return logger
