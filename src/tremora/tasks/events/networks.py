"""A model of a network that was trained elsewhere."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tremora.config.build import settings_of
from tremora.config.registry import constructor_options, is_part, name_of, part_config
from tremora.config.sections import RECIPE_SECTIONS
from tremora.data.datasets import EventDataset
from tremora.data.module import EventDataModule, check_alike
from tremora.data.splits import by_turns, event_groups
from tremora.errors import TremoraError, log
from tremora.model.decision import Decision
from tremora.model.recipe import MAIN, Calibration, MemberRecipe, Recipe, RunSettings
from tremora.nn.backbones.registered import ModuleBackbone, RegisteredBackbone
from tremora.nn.deep_features import DeepFeatures, module_state
from tremora.nn.heads import head_settings
from tremora.nn.network import EventNetwork
from tremora.signal.preprocess import Preprocess
from tremora.state import Storable
from tremora.tasks.events.attachments import attachments
from tremora.tasks.events.fitting import calibrated_model
from tremora.tasks.events.model import EventModel
from tremora.tasks.events.network_member import NetworkMember, NetworkSettings
from tremora.tasks.events.settings import DetectorSettings


def from_network(network: Any, data: EventDataModule | EventDataset[Any]) -> EventModel:
    """See `Model.from_network`."""
    network = getattr(network, "network", network)
    if not isinstance(network, EventNetwork):
        raise TremoraError(
            f"Expected an EventNetwork, but got a {type(network).__name__}. Give your module to one as its "
            "backbone or its head."
        )
    data = data if isinstance(data, EventDataModule) else EventDataModule(data)
    check_alike(data.dataset, network, "network")
    if absent := [name for name, n in zip(network.classes, data.counts, strict=True) if not n]:
        raise TremoraError(f'No training event is of the class "{absent[0]}". Give the data that trained it.')
    run, training, validation = RunSettings(data.seed), data.training, data.validation
    member = _member(network, data)
    events = training.events
    some = np.sort(by_turns(np.arange(len(training)), training.y, run.seed)[: member.settings.probe_events])
    member.fit_novelty(events.subset(some), training.y[some], event_groups(events.records)[0][some], run)
    scores = np.full((len(training), len(network.classes)), np.nan)
    y = training.y
    if set(validation.y) == set(training.y):
        scores = np.concatenate([scores, member.score_all(validation.events, run.device)])
        y = np.concatenate([y, validation.y])
    else:
        log.warning("To calibrate a network, give an EventDataModule with validation events of every class.")
    member.summary = {"validation_events": len(y) - len(training), "calibrated_on": "validation"}
    # Uncalibrated scores say nothing of priors, so they are taken as they are.
    decision = Decision(priors="uniform" if len(y) > len(training) else "training")
    recipe = Recipe("network", {MAIN: member.recipe}, Calibration(bias=True), decision)
    model = calibrated_model(recipe, {MAIN: member}, scores[None], y, network.classes, events, run)
    config = {key: value for key, value in recipe.to_config().items() if key in RECIPE_SECTIONS}
    config["classifier"]["calibrate_on"] = "auto"
    model.card = replace(model.card, config=config | {"recordings": settings_of(events.reader.settings)})
    model.attachments = attachments(events, model.card, DetectorSettings(), run.seed)
    return model


def _member(network: EventNetwork, data: EventDataModule) -> NetworkMember:
    """Build the network again as loading will, and check that it is the same."""
    features = network.features
    if isinstance(features, DeepFeatures) and isinstance(features.network, ModuleBackbone):
        backbone, body = features.backbone, features.network.body
        if not isinstance(features.network, RegisteredBackbone) or not is_part("backbone", backbone.name):
            size = backbone.options if features.takes_waveforms else {}
            options = constructor_options(body, "in_channels", "image_size") | size
            backbone = replace(backbone, name=name_of("backbone", body), options=options)
        features = replace(features, backbone=backbone).using(features.network)
    rate = data.training.events.sampling_rate
    as_recorded = Preprocess.as_recorded(rate)
    settings = NetworkSettings(
        network.head_settings or head_settings(network.head.layer),
        fusion=network.fusion,
        calibrate_on="validation",
    )
    recipe = MemberRecipe(
        features=part_config(name_of("features", features), features),
        classifier=part_config("network", settings),
        preprocess=network.preprocess or as_recorded,
    )
    member, example = NetworkMember(recipe, len(network.classes)), data.training.events[:2]
    advice = (
        "Loading calls a registered class with its constructor's arguments, so keep each argument in an "
        "attribute of the same name, and do not change the layers afterwards."
    )
    try:
        if isinstance(features, Storable):
            member.representation.restore_state({"features": copy.deepcopy(features.export_state())})
        member._restore_classifier(module_state(network.head))
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise TremoraError(
            f"The network cannot be built again from its settings ({cause}). {advice}"
        ) from error
    with torch.no_grad():
        ours, theirs = member.net(example), copy.deepcopy(network).cpu().eval()(example)
    if not torch.allclose(ours, theirs, rtol=1e-3, atol=1e-3):
        raise TremoraError(f"Built again from its settings, the network gives other scores. {advice}")
    return member
