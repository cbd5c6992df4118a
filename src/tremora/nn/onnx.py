"""A calibrated network as an ONNX graph."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tremora.errors import TremoraError, import_extra


class Graph(nn.Module):
    """A network with its calibration: its logits are `gain` × scores + `offset`.

    Attributes:
        input, axes, outputs: the names of the graph's input, of its axes of any size, and of its outputs.
        traced, example: the input that it is exported with, and one of another size to check it with.
        n_components, stations: what the axes of its input hold, where they are fixed.
        others: the graphs of the model's other members.
        metadata: what the file says besides the classes, the unit and the preprocessing.
    """

    input: str
    axes: tuple[str, ...]
    outputs: tuple[str, ...]
    traced: Tensor
    example: Tensor
    gain: Tensor
    offset: Tensor

    def __init__(self, network: nn.Module, gain: np.ndarray, offset: np.ndarray) -> None:
        super().__init__()
        self.network: Any = network
        self.metadata: dict[str, str] = {}
        self.n_components: int | None = None
        self.stations: list[str] = []
        self.others: list[Graph] = []
        self.register_buffer("gain", torch.tensor(gain).float())
        self.register_buffer("offset", torch.tensor(offset).float())


def write_onnx(graph: Graph, path: Path, metadata: dict[str, str]) -> None:
    """Export `graph` as one file."""
    optimizer = import_extra("onnxscript.optimizer", "onnx")
    chatter = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    for logger in chatter:
        logger.setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.no_grad(), _explained():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            graph.eval(),
            (graph.traced,),
            input_names=[graph.input],
            output_names=list(graph.outputs),
            dynamic_shapes=[dict(enumerate(graph.axes))] if graph.axes else None,
            dynamo=True,
            optimize=False,  # its rewrites may take the tiny constants that guard logarithms for zero
            verbose=False,
        )
    assert program is not None
    optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    for node in program.model.graph.all_nodes():  # each holds a stack trace, with this machine's paths
        node.metadata_props.clear()
    program.model.metadata_props.update(metadata | graph.metadata)
    program.save(path, external_data=False)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except torch.onnx.OnnxExporterError as error:
        cause = " ".join(str(error.__cause__ or error).split())[:200]
        raise TremoraError(
            f"PyTorch cannot write this network as ONNX ({cause}). Use another backbone or head."
        ) from error
