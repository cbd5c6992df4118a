"""Export a model's deep member as ONNX."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
import torch

from tremora.api.invocation import check_output
from tremora.api.prediction import load
from tremora.config.build import settings_of
from tremora.errors import TremoraError, import_extra, log
from tremora.io.atomic import atomic_path
from tremora.model.frames import FrameModel
from tremora.model.model import Model
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.onnx import EventGraph, FrameGraph, write_onnx

_VERSION = 1
_TOLERANCE = 1e-3


def export(model: Model | str | Path, output: str | Path) -> None:
    """Write the spectrogram, backbone, fusion over traces, head and calibration as one ONNX graph.

    The graph takes one event's preprocessed traces or, of a frames model, a record of any length. It is run
    in ONNX Runtime and compared with PyTorch before the file is kept.
    """
    output = check_output(output, suffixes=[".onnx"])
    runtime = import_extra("onnxruntime", "onnx")
    model = load(model)
    (name, member), *others = model.members.items()
    graph, example = _frame_graph(model) if isinstance(model, FrameModel) else _event_graph(model)
    metadata = {
        "tremora_format_version": str(_VERSION),
        "classes": json.dumps(model.classes),
        "unit": model.card.unit,
        "preprocess": json.dumps(settings_of(member.recipe.preprocess)),
    }
    if isinstance(model, FrameModel):
        metadata |= {
            "step_samples": str(model.step),
            "thresholds": json.dumps(model.thresholds.clip(0, 2).tolist()),
        }
    with atomic_path(output) as temporary:
        write_onnx(
            graph, example[:3] if example.ndim == 2 else example[:3, :2, 99:].clone(), temporary, metadata
        )
        session = runtime.InferenceSession(temporary)
        theirs = session.run(None, {session.get_inputs()[0].name: example.numpy()})
        with torch.no_grad():
            for ours, value in zip(graph(example), theirs, strict=True):
                allowed = _TOLERANCE * float(ours.nan_to_num().abs().max())
                if not np.allclose(ours, value, 0, allowed, equal_nan=isinstance(graph, FrameGraph)):
                    raise TremoraError(
                        "ONNX Runtime computes other values than PyTorch for this backbone, so "
                        "nothing was written. Upgrade the onnx extra, or use another backbone."
                    )
    if others:
        left_out = ", ".join(other for other, _ in others)
        log.warning(
            f'The file holds the member "{name}" alone, without {left_out}, and gives its probabilities.'
        )


def _event_graph(model: Model) -> tuple[EventGraph, torch.Tensor]:
    member = next(iter(model.members.values()))
    features, preprocess = member.representation.features, member.recipe.preprocess
    if not isinstance(features, DeepFeatures) or member.recipe.join or not preprocess.window_s:
        raise TremoraError(
            f"This {model.recipe.name} model starts with no member of deep features alone, over a fixed "
            "window, and only those export to ONNX. Train one with recipe=finetune."
        )
    n_samples = preprocess.n_samples or 0
    example = torch.randn(5, n_samples, generator=torch.Generator().manual_seed(0))
    example[:, n_samples // 4 : n_samples // 2] *= torch.arange(1, 6)[:, None] ** 2
    example[0, -n_samples // 10 :] = torch.nan
    offset = model.fusion.offset_[0] + np.log(model.reweighted(np.ones(len(model.classes))))
    return EventGraph(model.network(), float(model.fusion.gain_[0]), torch.tensor(offset)), example


def _frame_graph(model: FrameModel) -> tuple[FrameGraph, torch.Tensor]:
    member, n_samples = model.member, 75 * model.step + 1
    example = torch.randn(4, 3, n_samples, generator=torch.Generator().manual_seed(0))
    example[..., n_samples // 4 : n_samples // 2] *= torch.arange(1, 5)[:, None, None] ** 2
    example[0, :, -n_samples // 10 :] = torch.nan
    return FrameGraph(
        member.network(model.classes).eval(), *map(torch.tensor, (member.gain, member.offset))
    ), example
