"""The settings that `recipe=frames` has no use for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from tremora.config.build import parameters
from tremora.config.registry import part_class

if TYPE_CHECKING:
    from tremora.model.recipe import MemberRecipe
    from tremora.nn.settings import TrainerSettings


def frame_rules(member: MemberRecipe, trainer: TrainerSettings) -> Iterator[tuple[str, object, str]]:
    """Yield rules as `model/idle.py` has them."""
    head, loss = member.classifier["head"]["kind"], member.classifier["loss"]["kind"]
    conditioning = " ".join(f"preprocess.{key}" for key in vars(member.preprocess) if key != "sampling_rate")
    yield (
        conditioning,
        True,
        "frames takes recordings as they are; spectrogram and recordings choose its input",
    )
    images = " ".join(f"spectrogram.{key}" for key in ("width", "channels", "max_snr_db", "taper"))
    yield images, True, "frames draws its own images"
    yield "spectrogram.sampling_rate features.sampling_rate", True, "features follow preprocess.sampling_rate"
    yield "pooling", True, "frames keeps every frame"
    yield (
        "stack fusion scale max_per_class keep_per_class weight",
        True,
        "frames is one network, which sees all events",
    )
    yield "calibration", True, "frames calibrates each class on the validation events"
    yield "self_training", True, "frames does not train on its own guesses"
    yield "decision.priors decision.novelty", True, "frames judges each class by its threshold alone"
    yield "trainer.monitor", trainer.average_epochs, "trainer.average_epochs keeps the last epochs"
    yield "augment.shift", True, "crops are drawn at any time"
    yield "head.rank", "rank" not in parameters(part_class("head", head)), f"the {head} head has no rank"
    yield "head.options", head in ("tucker", "cp", "tt", "linear"), "a weight layer takes none"
    yield (
        "loss.C",
        not hasattr(part_class("head", head), "squared_norm"),
        f"the {head} head has no squared_norm",
    )
    yield "loss.squared", loss == "cross_entropy", "it belongs to the hinge"
    yield "loss.options", True, "the losses of frames take none"
