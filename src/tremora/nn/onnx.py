"""A deep classifier of one event as an ONNX graph."""

import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from tremora.errors import import_extra
from tremora.nn.deep_features import FeatureMaps
from tremora.signal.onset import trace_weight


class EventGraph(nn.Module):
    """An event's traces (trace, time), NaN where not real, to its probabilities and its feature map.

    `weight` (class, feature) and `bias` take the flattened, fused feature map to calibrated logits.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, maps: FeatureMaps, sampling_rate: float, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.maps, self.sampling_rate = maps, sampling_rate
        self.register_buffer("weight", weight.float())
        self.register_buffer("bias", bias.float())

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        real = ~traces.isnan()
        samples = traces.where(real, 0)
        say = trace_weight(samples, real, self.sampling_rate)
        fused = (self.maps(samples, real) * (say / say.sum())[:, None, None, None]).sum(0)
        return (self.weight @ fused.flatten() + self.bias).softmax(0), fused


def write_onnx(graph: EventGraph, example: Tensor, path: Path, metadata: dict[str, str]) -> None:
    """Export `graph` for any number of traces, as one file."""
    optimizer = import_extra("onnxscript.optimizer", "onnx")
    chatter = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    for logger in chatter:
        logger.setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.simplefilter("ignore")
        program = torch.onnx.export(
            graph.eval(),
            (example,),
            input_names=["traces"],
            output_names=["probabilities", "features"],
            dynamic_shapes=[{0: "trace"}],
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
