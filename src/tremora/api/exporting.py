"""Export a model's members as ONNX, with a NumPy file that runs them from raw samples."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tremora.api.invocation import check_output
from tremora.api.prediction import load
from tremora.compat.recordings import as_stored
from tremora.config.build import settings_of
from tremora.errors import TremoraError, import_extra, log
from tremora.io.atomic import atomic_path, write_text
from tremora.model.model import Model
from tremora.nn import standalone
from tremora.nn.onnx import Graph, write_onnx
from tremora.signal import filters
from tremora.signal.preprocess import Preprocess
from tremora.tasks.task import task_of

_VERSION = 1
_TOLERANCE = 1e-3
_STEPS = 0.02  # band features count whole frames, so rounding moves a few of them by a step


def export(model: Model | str | Path, output: str | Path) -> list[Path]:
    """Write each member as an ONNX graph, and beside them a NumPy file. Return the files.

    A graph holds the features, the fusion over traces, the head and the calibration. It takes one event's
    preprocessed traces or, of a frames model, a record of any length, and is run in ONNX Runtime and compared
    with PyTorch before it is kept. The NumPy file preprocesses raw samples, and combines the members.
    """
    output = check_output(output, suffixes=[".onnx"])
    script, code = output.with_name(f"{output.stem}_onnx.py"), Path(standalone.__file__).read_text("utf-8")
    if script.exists() and not script.read_bytes().startswith(code.partition(".")[0].encode()):
        raise TremoraError(
            f"{script} is not from an export, and this would overwrite it. Choose another output."
        )
    import_extra("onnxruntime", "onnx")
    model = load(model)
    first = task_of(model.recipe).graph(model)
    graphs = {output.with_suffix(f".{k}.onnx"): graph for k, graph in enumerate(first.others, 2)}
    members = list(model.members.values())
    try:
        with ExitStack() as files:  # all further members are kept, or none
            for (path, graph), member in zip(graphs.items(), members[1:], strict=False):
                _write(model, member.recipe.preprocess, graph, files.enter_context(atomic_path(path)), _STEPS)
    except TremoraError as error:
        log.warning(f"A further member cannot be exported. {error}")
        graphs = {}
        del first.metadata["fusion"]
    with atomic_path(output) as temporary:
        _write(model, members[0].recipe.preprocess, first, temporary)
    write_text(script, code)
    name, *others = model.members
    if others and not graphs:
        log.warning(
            f'The file holds the member "{name}" alone, without {", ".join(others)}, and gives its '
            "probabilities."
        )
    elif others:
        log.warning(f'{output.name} holds the member "{name}" alone. {script.name} combines all members.')
    return [output, *graphs, script]


def input_of(graph: Graph, preprocess: Preprocess) -> dict[str, Any]:
    """Return what the NumPy file needs beside the preprocessing's settings, and cannot work out itself."""
    taps = (
        [filters.savgol_taps(preprocess.savgol_window, preprocess.savgol_order)]
        if preprocess.savgol_window
        else []
    )
    low, high = (None if f is None else float(f) for f in (preprocess.low_hz, preprocess.high_hz))
    if preprocess.filter == "fir" and (low or high):
        taps.append(filters.fir_taps(preprocess.rate, low, high, preprocess.order or 128))
    layout = {"axes": graph.axes, "n_components": graph.n_components, "stations": graph.stations}
    return layout | {"taps": [own.tolist() for own in taps]}


def _write(model: Model, preprocess: Preprocess, graph: Graph, file: Path, slack: float = 0.0) -> None:
    """Write a graph and check it. A share `slack` of its features may differ, and probabilities by that."""
    split = model.card.sound and as_stored(model.card.config)["split_channels"]
    metadata = {
        "tremora_format_version": str(_VERSION),
        "classes": json.dumps(model.classes),
        "unit": model.card.unit,
        "preprocess": json.dumps(settings_of(preprocess)),
        "input": json.dumps(input_of(graph, preprocess) | {"split_channels": split}),
    }
    write_onnx(graph, file, metadata)
    session = import_extra("onnxruntime", "onnx").InferenceSession(file)
    theirs = session.run(None, {graph.input: graph.example.numpy()})
    with torch.no_grad():
        for name, ours, value in zip(graph.outputs, graph(graph.example), theirs, strict=True):
            allowed = max(
                _TOLERANCE * float(ours.nan_to_num().abs().max()), slack * (name == "probabilities")
            )
            differing = ~np.isclose(ours, value, 0, allowed, equal_nan=True)
            if differing.mean() > slack * (name == "features"):
                raise TremoraError(
                    f"ONNX Runtime computes other {name} than PyTorch for this network, so it was not "
                    "written. Upgrade the onnx extra, or use another backbone."
                )
