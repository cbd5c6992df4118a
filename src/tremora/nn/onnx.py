"""A deep classifier of one event as an ONNX graph."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor, nn

from tremora.errors import TremoraError, import_extra
from tremora.nn.frames import FrameNetwork
from tremora.nn.network import EventNetwork


class EventGraph(nn.Module):
    """One event's traces to its probabilities and its features. Logits are `gain` × scores + `offset`."""

    offset: Tensor

    def __init__(self, network: EventNetwork, gain: float, offset: Tensor) -> None:
        super().__init__()
        self.network, self.gain = network, gain
        self.register_buffer("offset", offset.float())

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.network.rows(traces)
        return (self.gain * self.network.score(rows)[0] + self.offset).softmax(0), rows.pooled()[0]


class FrameGraph(nn.Module):
    """Samples (station, component, time) to probabilities (class, frame), with `gain` and `offset`."""

    gain: Tensor
    offset: Tensor

    def __init__(self, network: FrameNetwork, gain: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("gain", gain.float()[:, None])
        self.register_buffer("offset", offset.float()[:, None])

    def forward(self, samples: Tensor) -> tuple[Tensor]:
        return ((self.gain * self.network.whole(samples) + self.offset).sigmoid(),)


def write_onnx(graph: EventGraph | FrameGraph, example: Tensor, path: Path, metadata: dict[str, str]) -> None:
    """Export `graph` for any number of traces, or any size of record, as one file."""
    frames = isinstance(graph, FrameGraph)
    optimizer = import_extra("onnxscript.optimizer", "onnx")
    chatter = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    for logger in chatter:
        logger.setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.no_grad(), _explained():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            graph.eval(),
            (example,),
            input_names=["samples" if frames else "traces"],
            output_names=["probabilities"] if frames else ["probabilities", "features"],
            dynamic_shapes=[{0: "station", 1: "component", 2: "time"} if frames else {0: "trace"}],
            dynamo=True,
            optimize=False,  # its rewrites may take the tiny constants that guard logarithms for zero
            verbose=False,
        )
    assert program is not None
    optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    for node in program.model.graph.all_nodes():  # each holds a stack trace, with this machine's paths
        node.metadata_props.clear()
    program.model.metadata_props.update(metadata)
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
