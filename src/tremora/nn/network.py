"""The whole classifier as one module: images or feature tensors, backbone, fusion over stations, head."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from tremora.config.build import build, settings_of
from tremora.config.groups import MULTICHANNEL_RANKS, OWN_BACKBONE, option, options
from tremora.config.pretrained import TREMORNET
from tremora.data.augment import Augment
from tremora.data.traces import EventBatch, Needs
from tremora.errors import TremoraError, log
from tremora.features.base import FeatureSet, Rows
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import Backbone, BackboneSettings, restored_backbone
from tremora.nn.backbones.registered import ModuleBackbone
from tremora.nn.deep_features import DeepFeatures, sized, waveform_size
from tremora.nn.heads import Head, HeadSettings
from tremora.nn.maps import FeatureMaps, Pooling
from tremora.nn.multichannel import MultichannelFeatures
from tremora.signal.passes import full_precision
from tremora.signal.preprocess import Conditioned, Preprocess
from tremora.waveforms import DataSummary, Waveforms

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
        multichannel: keep stations and components as modes of the features, instead of averaging them.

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
        multichannel: bool = False,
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
            summary = data.preprocess.summary(data.summary)
            blank = (MultichannelFeatures if multichannel else DeepFeatures)(
                sampling_rate=summary.sampling_rate, spectrogram=self.features, pooling=pooling or Pooling()
            )
            self.features = _with_backbone(blank, backbone, summary).adapted(summary)
        elif backbone is not None or pooling is not None or multichannel:
            raise TremoraError("A backbone takes images. Use a SpectrogramDataset, or leave it out.")
        self.maps, self.shape = self._first_stage()
        self.head_settings: HeadSettings | None = None
        self.head = head if isinstance(head, Head) else self._new_head(head)
        self.train()

    @property
    def backbone(self) -> Backbone | None:
        return None if self.maps is None else self.maps.backbone

    @property
    def needs(self) -> Needs:
        """Which traces a training batch must hold."""
        return getattr(self.maps, "needs", Needs())

    def forward(self, events: Events, augment: Augment | None = None) -> Tensor:
        """Return scores (event, class), which are NaN for an event with no usable trace.

        Args:
            events: `Waveforms` as they were read, or a list of them; a batch of an `EventDataModule`; or one
                event's preprocessed traces, NaN in gaps, as `Model.traces` yields them.
            augment: random changes to the traces and their images, for training.
        """
        return self.score(self.rows(events, augment))

    def embed(self, events: Events) -> Tensor:
        """Return what the head is given, before standardisation: (event, *shape)."""
        return self.rows(events).pooled()

    def rows(self, events: Events, augment: Augment | None = None) -> Rows:
        """Return the features of each trace, station or event, with its event and its weight there."""
        if isinstance(events, Tensor):
            return self._one_event(events, augment)
        if isinstance(events, EventBatch):
            rows = Rows(events.values, events.event, len(events.target), events.weight)
            return rows if self.maps is None else self.maps.rows(events, augment)
        singles, device = [one for some in events for one in some], self.head.mean.device
        if self.preprocess:
            batch: Waveforms = Conditioned(singles, self.preprocess, device).windows(self.preprocess)
        else:
            batch = Waveforms.concat(singles).to(device)
        return self.features.describe(batch) if self.maps is None else self.maps.rows(batch, augment)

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

    def _one_event(self, traces: Tensor, augment: Augment | None) -> Rows:
        if self.maps is None or self.preprocess is None:
            raise TremoraError(f"Expected Waveforms but got a tensor of shape {tuple(traces.shape)}.")
        axes, n_samples = self.maps.axes, self.preprocess.n_samples
        if traces.ndim != len(axes) + 1 or traces.shape[-1] != n_samples:
            raise TremoraError(
                f"Expected one event's traces, ({', '.join(axes)}, {n_samples}), but got a tensor of shape "
                f"{tuple(traces.shape)}."
            )
        return self.maps.of_event(traces, self.preprocess.rate, augment)

    def _new_head(self, head: nn.Module | HeadSettings | str) -> Head:
        if isinstance(head, str):  # the group's ranks are chosen for feature maps
            known = option("head", head) if self.maps is not None else None
            if isinstance(self.features, MultichannelFeatures) and head in MULTICHANNEL_RANKS:
                known = {"kind": head, "rank": MULTICHANNEL_RANKS[head]}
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
        if isinstance(self.features, DeepFeatures):
            return self.features.head(layer)
        return Head(layer, self.shape, by_channel=self.maps is not None)


@torch.no_grad()
def settle_norms(network: EventNetwork, batches: Iterable[EventBatch]) -> None:
    """Give batch norms that are to learn and have never seen data their first statistics."""
    if network.backbone is not None:
        with network.backbone.settling() as unsettled:
            for batch in batches if unsettled else ():
                network.rows(batch.on(network.head.mean.device))


def _around(features: DeepFeatures, backbone: Backbone, data: DataSummary) -> DeepFeatures:
    """Return `features` with another network's backbone, rebuilt if these images have another size."""
    settings = sized(backbone.settings, data) if backbone.takes_waveforms else backbone.settings
    features = replace(features, backbone=settings)
    if (backbone.image_size, backbone.channels) == features.image:
        return features.using(backbone)
    log.warning("The backbone was trained on other images. To keep them, make the dataset with like=network.")
    try:
        weights, architecture = backbone.state_dict(), backbone.architecture
        return features.using(restored_backbone(settings, *features.image, weights, architecture))
    except RuntimeError as error:
        raise TremoraError(
            "The backbone cannot take these images. Make the dataset with like=network."
        ) from error


def _with_backbone(
    features: DeepFeatures, backbone: nn.Module | BackboneSettings | str | None, data: DataSummary
) -> DeepFeatures:
    if isinstance(backbone, Backbone):
        return _around(features, backbone, data)
    if isinstance(backbone, nn.Module):
        settings, size = (
            build(BackboneSettings, OWN_BACKBONE | {"name": type(backbone).__name__}, ""),
            features.image,
        )
        if getattr(backbone, "takes", None) == "waveforms":
            size = waveform_size(settings := sized(settings, data))
        return replace(features, backbone=settings).using(ModuleBackbone(settings, *size, backbone))
    if not isinstance(backbone, BackboneSettings):
        known = option("backbone", backbone or "resnet18") or {"name": backbone}
        backbone = build(BackboneSettings, {"normalize": True} | known, "backbone")
    if (backbone.name, backbone.weights) == (TREMORNET, "pretrained"):
        learned = options("backbone")[TREMORNET]["spectrogram"]
        if any(settings_of(features.spectrogram)[key] != value for key, value in learned.items()):
            words = ", ".join(f"{key}={value}" for key, value in learned.items())
            log.warning(f"{TREMORNET} was pretrained on other images. Give the dataset Spectrogram({words}).")
    return replace(features, backbone=backbone)
