"""Export a model's deep member as ONNX."""

import json
from pathlib import Path

import numpy as np
import torch

from tremora.api.invocation import check_output
from tremora.api.prediction import load
from tremora.config.build import settings_of
from tremora.errors import TremoraError, import_extra, log
from tremora.io.atomic import atomic_path
from tremora.model.model import Model
from tremora.nn.onnx import write_onnx
from tremora.tasks.task import task_of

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
    graph = task_of(model.recipe).graph(model)
    metadata = {
        "tremora_format_version": str(_VERSION),
        "classes": json.dumps(model.classes),
        "unit": model.card.unit,
        "preprocess": json.dumps(settings_of(member.recipe.preprocess)),
    }
    with atomic_path(output) as temporary:
        write_onnx(graph, temporary, metadata)
        session = runtime.InferenceSession(temporary)
        theirs = session.run(None, {graph.input: graph.example.numpy()})
        with torch.no_grad():
            for ours, value in zip(graph(graph.example), theirs, strict=True):
                allowed = _TOLERANCE * float(ours.nan_to_num().abs().max())
                if not np.allclose(ours, value, 0, allowed, equal_nan=True):
                    raise TremoraError(
                        "ONNX Runtime computes other values than PyTorch for this backbone, so "
                        "nothing was written. Upgrade the onnx extra, or use another backbone."
                    )
    if others:
        left_out = ", ".join(other for other, _ in others)
        log.warning(
            f'The file holds the member "{name}" alone, without {left_out}, and gives its probabilities.'
        )
