"""The whole classifier as one module: images or feature tensors, backbone, fusion over stations, head."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from tremora.config.build import build, settings_of
from tremora.config.groups import OWN_BACKBONE, option, options
from tremora.config.pretrained import TREMORNET
from tremora.data.augment import Augment
from tremora.data.traces import EventBatch
from tremora.errors import TremoraError, log
from tremora.features.base import FeatureSet, Rows
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import Backbone, BackboneSettings, restored_backbone
from tremora.nn.backbones.registered import ModuleBackbone
from tremora.nn.deep_features import DeepFeatures, FeatureMaps, Pooling
from tremora.nn.heads import Head, HeadSettings
from tremora.signal.conditioned import live_traces
from tremora.signal.onset import trace_weight
from tremora.signal.passes import full_precision
from tremora.signal.preprocess import Conditioned, Preprocess
from tremora.waveforms import Waveforms

Events = Waveforms | Sequence[Waveforms] | EventBatch | Tensor


class Layout(NamedTuple):
    """What a network needs to know of its data. A dataset has the same attributes."""

    preprocess: Preprocess | None
    features: FeatureSet
    classes: Sequence[str]


class EventNetwork(nn.Module):
    """Takes events to a score for each class.

    Each live trace becomes a spectrogram image, which one backbone turns into a feature map. An event is the
    mean of its traces' maps, weighted by how clear each signal is, and the head scores that. With a
    `FeatureTensorDataset` there is no backbone, and the head scores the feature tensor.

    Args:
        data: a labelled dataset or an `EventDataModule`. It gives the window, the images and the classes.
        backbone: a module from images to maps (batch, channel, frequency, time), such as another network's
            `backbone`; or `BackboneSettings`; or the name of a registered backbone, of an option of the
            `backbone` group, of a timm model or of a hub encoder. By default a pretrained ResNet-18.
        head: a module from an event's features to scores; or `HeadSettings`; or "tucker", "cp", "tt",
            "linear" or a registered name.
        pooling: how each map is shrunk; by default to at most 8 frequencies and 4 times.
        fusion: "scores" scores each trace and takes the mean of the scores instead.
        standardize: centre and scale the head's input by statistics taken when training starts.

    Attributes:
        maps: traces to pooled feature maps, as `renderer`, `backbone` and `pooling`; None for tensors.
        head: the standardisation, and its `layer`.
        shape: that of one event's features.
    """

    maps: FeatureMaps | None
    _FEWEST_CLASSES = 2

    def __init__(
        self,
        data: Any,
        backbone: nn.Module | BackboneSettings | str | None = None,
        head: nn.Module | HeadSettings | str = "tucker",
        *,
        pooling: Pooling | None = None,
        fusion: Literal["features", "scores"] = "features",
        standardize: bool = True,
    ) -> None:
        super().__init__()
        data = getattr(data, "dataset", data)
        if len(getattr(data, "classes", ())) < self._FEWEST_CLASSES:
            raise TremoraError(
                "A network needs a dataset or a data module with labels of two or more classes."
            )
        if fusion not in ("features", "scores"):
            raise TremoraError(f'fusion must be "features" or "scores", not {fusion!r}.')
        self.preprocess: Preprocess | None = data.preprocess
        self.features: FeatureSet = data.features
        self.classes, self.fusion, self.standardize = list(data.classes), fusion, standardize
        if isinstance(self.features, Spectrogram) and not isinstance(data, Layout):
            self.features = _deep_features(self.features, backbone, pooling or Pooling())
        elif backbone is not None or pooling is not None:
            raise TremoraError("A backbone takes images. Use a SpectrogramDataset, or leave it out.")
        self.maps, self.shape = self._first_stage()
        self.head_settings: HeadSettings | None = None
        self.head = head if isinstance(head, Head) else self._new_head(head)
        self.train()

    @property
    def backbone(self) -> Backbone | None:
        return None if self.maps is None else self.maps.backbone

    def forward(self, events: Events, augment: Augment | None = None) -> Tensor:
        """Return scores (event, class), which are NaN for an event with no usable trace.

        Args:
            events: `Waveforms` as they were read, or a list of them; a batch of an `EventDataModule`; or one
                event's preprocessed traces (trace, time), NaN in gaps, as `Model.traces` yields them.
            augment: random changes to the traces and their images, for training.
        """
        return self.score(self.rows(events, augment))

    def embed(self, events: Events) -> Tensor:
        """Return what the head is given, before standardisation: (event, *shape)."""
        return self.rows(events).pooled()

    def rows(self, events: Events, augment: Augment | None = None) -> Rows:
        """Return the features of each trace, with its event and its weight there."""
        if isinstance(events, EventBatch):
            rows = Rows(events.values, events.event, len(events.target), events.weight)
        elif isinstance(events, Tensor):
            rows = self._one_event(events)
        else:
            singles, device = [one for some in events for one in some], self.head.mean.device
            if self.preprocess:
                batch: Waveforms = Conditioned(singles, self.preprocess, device).windows(self.preprocess)
            else:
                batch = Waveforms.concat(singles).to(device)
            if self.maps is None:
                return self.features.describe(batch)
            if not len(traces := live_traces(batch)):
                return Rows(traces.samples.new_zeros(0, *self.shape), traces.event, len(batch))
            rows = Rows(traces.samples.where(traces.real, torch.nan), traces.event, len(batch), traces.weight)
        if self.maps is None:
            return rows
        real = ~rows.values.isnan()
        return replace(rows, values=self.maps(rows.values.where(real, 0), real, augment))

    def score(self, rows: Rows) -> Tensor:
        """Fuse each event's rows and score them."""
        with full_precision(rows.values):  # margins need more digits than bf16 has
            if self.fusion == "features":
                return self.head(rows.pooled())
            return replace(rows, values=self.head(rows.values)).pooled()

    @torch.no_grad()
    def adapt(self, batches: Iterable[EventBatch]) -> None:
        """Take the head's statistics from some training events, which are gone through twice."""
        settle_norms(self, batches)
        training = self.training
        self.eval()
        self.head.adapt(torch.cat([self.embed(batch.on(self.head.mean.device)) for batch in batches]))
        self.train(training)

    def extra_repr(self) -> str:
        return f"classes={self.classes}, fusion={self.fusion}"

    def _first_stage(self) -> tuple[Any, tuple[int, ...]]:
        """Return `maps`, and the `shape` of what the head scores."""
        maps = None
        if isinstance(self.features, DeepFeatures):
            if self.preprocess is None or self.preprocess.n_samples is None:
                raise TremoraError(
                    "A network needs one fixed window. Set preprocess.window_s to seconds or auto."
                )
            maps = self.features.maps(self.preprocess.n_samples)
        return maps, tuple(map(len, self.features.modes().values()))

    def _one_event(self, traces: Tensor) -> Rows:
        n_samples = self.preprocess and self.preprocess.n_samples
        if self.maps is None or self.preprocess is None or traces.ndim != 2 or traces.shape[1] != n_samples:
            expected = "Waveforms" if self.maps is None else f"one event's traces, (trace, {n_samples}),"
            raise TremoraError(f"Expected {expected} but got a tensor of shape {tuple(traces.shape)}.")
        real = ~traces.isnan()
        weight = trace_weight(traces.where(real, 0), real, self.preprocess.rate)
        return Rows(traces, torch.zeros_like(weight, dtype=torch.long), 1, weight)

    def _new_head(self, head: nn.Module | HeadSettings | str) -> Head:
        if isinstance(head, str):  # the group's ranks are chosen for feature maps
            known = option("head", head) if self.maps is not None else None
            head = build(HeadSettings, known or {"kind": head}, "head")
        if isinstance(head, HeadSettings):
            self.head_settings, head = head, head.layer(self.shape, len(self.classes))
        layer = head
        try:
            with torch.no_grad():
                example = torch.zeros(2, *self.shape)
                found = tuple(layer.eval()(example.to(next(layer.parameters(), example).device)).shape[1:])
        except (RuntimeError, ValueError, IndexError) as error:
            raise TremoraError(
                f"The head cannot take a batch of features shaped {self.shape} ({str(error)[:120]}). "
                "Build it for that shape, or register its class, which is then given the shape."
            ) from error
        if found != (len(self.classes),):
            raise TremoraError(
                f"The head must give {len(self.classes)} scores for an event, not shape {found}."
            )
        return Head(layer, self.shape, by_channel=self.maps is not None)


@torch.no_grad()
def settle_norms(network: EventNetwork, batches: Iterable[EventBatch]) -> None:
    """Give batch norms that are to learn and have never seen data their first statistics."""
    if network.backbone is not None:
        with network.backbone.settling() as unsettled:
            for batch in batches if unsettled else ():
                network.rows(batch.on(network.head.mean.device))


def _around(features: DeepFeatures, backbone: Backbone) -> DeepFeatures:
    """Return `features` with another network's backbone, rebuilt if these images have another size."""
    features = replace(features, backbone=backbone.settings)
    if (backbone.image_size, backbone.channels) == features.image:
        return features.using(backbone)
    log.warning("The backbone was trained on other images. To keep them, make the dataset with like=network.")
    try:
        weights, architecture = backbone.state_dict(), backbone.architecture
        return features.using(restored_backbone(backbone.settings, *features.image, weights, architecture))
    except RuntimeError as error:
        raise TremoraError(
            "The backbone cannot take these images. Make the dataset with like=network."
        ) from error


def _deep_features(
    images: Spectrogram, backbone: nn.Module | BackboneSettings | str | None, pooling: Pooling
) -> DeepFeatures:
    features = DeepFeatures(sampling_rate=images.sampling_rate, spectrogram=images, pooling=pooling)
    if isinstance(backbone, Backbone):
        return _around(features, backbone)
    if isinstance(backbone, nn.Module):
        settings = build(BackboneSettings, OWN_BACKBONE | {"name": type(backbone).__name__}, "")
        return replace(features, backbone=settings).using(ModuleBackbone(settings, *features.image, backbone))
    if not isinstance(backbone, BackboneSettings):
        known = option("backbone", backbone or "resnet18") or {"name": backbone}
        backbone = build(BackboneSettings, {"normalize": True} | known, "backbone")
    if (backbone.name, backbone.weights) == (TREMORNET, "pretrained"):
        learned = options("backbone")[TREMORNET]["spectrogram"]
        if any(settings_of(images)[key] != value for key, value in learned.items()):
            words = ", ".join(f"{key}={value}" for key, value in learned.items())
            log.warning(f"{TREMORNET} was pretrained on other images. Give the dataset Spectrogram({words}).")
    return replace(features, backbone=backbone)
