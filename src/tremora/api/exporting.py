"""Export a model's deep member as ONNX."""

from __future__ import annotations

import copy
import json
import math
from pathlib import Path

import numpy as np
import torch

from tremora.api.invocation import check_output
from tremora.api.prediction import load
from tremora.config.build import settings_of
from tremora.errors import TremoraError, import_extra, log
from tremora.features.base import Rows
from tremora.io.atomic import atomic_path
from tremora.model.member import Member
from tremora.model.model import Model
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.onnx import EventGraph, write_onnx

_VERSION = 1
_TOLERANCE = 1e-3


def export(model: Model | str | Path, output: str | Path) -> None:
    """Write the spectrogram, backbone, fusion over traces, head and calibration as one ONNX graph.

    The graph takes one event's preprocessed traces. It is run in ONNX Runtime and compared with PyTorch
    before the file is kept.
    """
    output = check_output(output, suffixes=[".onnx"])
    runtime = import_extra("onnxruntime", "onnx")
    model = load(model)
    (name, member), *others = model.members.items()
    features = member.representation.features
    if not isinstance(features, DeepFeatures) or member.recipe.join or not member.recipe.preprocess.window_s:
        raise TremoraError(
            f"This {model.recipe.name} model starts with no member of deep features alone, over a fixed "
            "window, and only those export to ONNX. Train one with recipe=finetune."
        )
    preprocess = member.recipe.preprocess
    n_samples = preprocess.n_samples or 0
    maps = copy.deepcopy(features.maps(n_samples)).cpu().eval()
    example = torch.randn(5, n_samples, generator=torch.Generator().manual_seed(0))
    example[:, n_samples // 4 : n_samples // 2] *= torch.arange(1, 6)[:, None] ** 2
    example[0, -n_samples // 10 :] = torch.nan
    with torch.no_grad():
        typical = maps(example.nan_to_num(), ~example.isnan())
    weight, bias = _affine(member, typical)
    gain, offset = model.fusion.gain_[0], model.fusion.offset_[0]
    priors = np.log(model.reweighted(np.ones(len(model.classes))))
    graph = EventGraph(maps, preprocess.rate, weight * gain, bias * gain + torch.tensor(offset + priors))
    metadata = {
        "tremora_format_version": str(_VERSION),
        "classes": json.dumps(model.classes),
        "unit": model.card.unit,
        "preprocess": json.dumps(settings_of(preprocess)),
    }
    with atomic_path(output) as temporary:
        write_onnx(graph, example[:3], temporary, metadata)
        theirs = runtime.InferenceSession(temporary).run(None, {"traces": example.numpy()})
        with torch.no_grad():
            for ours, value in zip(graph(example), theirs, strict=True):
                if not np.abs(ours.numpy() - value).max() <= _TOLERANCE * float(ours.abs().max()):
                    raise TremoraError(
                        f"ONNX Runtime computes other values than PyTorch for {features.backbone.name}, so "
                        "nothing was written. Upgrade the onnx extra, or use another backbone."
                    )
    if others:
        left_out = ", ".join(other for other, _ in others)
        log.warning(
            f'The file holds the member "{name}" alone, without {left_out}, and gives its probabilities.'
        )


def _affine(member: Member, typical: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the weight and bias of a member's classifier, read off its answers, or refuse if it has none.

    Factored heads, linear machines and the scaling before them are all one affine map of the feature map.
    """
    shape, size = typical.shape[1:], math.prod(typical.shape[1:])

    def scores(flat: torch.Tensor) -> torch.Tensor:
        return torch.tensor(member.scores(Rows(flat.view(-1, *shape), torch.arange(len(flat)), len(flat))))

    centre, step = typical[0].flatten(), 1024 * float(typical.abs().max())  # far above float32's rounding
    base = scores(centre[None])
    slopes = [
        (scores(centre + step * torch.nn.functional.one_hot(block, size)) - base) / step
        for block in torch.arange(size).split(512)
    ]
    weight = torch.cat(slopes).T
    bias = base[0] - weight @ centre.double()
    expected = scores(typical.flatten(1))
    error = (typical.flatten(1).double() @ weight.T + bias - expected).abs().max()
    if not error <= _TOLERANCE * expected.abs().max():
        raise TremoraError(
            f"The classifier {member.recipe.classifier['name']} is not linear in the deep features, "
            "so it does not export. Train with recipe=finetune, classifier=stum or classifier=linear_svm."
        )
    return weight, bias
