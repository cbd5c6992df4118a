"""A frames model as an ONNX graph."""

import json

import torch
from torch import Tensor

from tremora.nn.onnx import Graph
from tremora.tasks.frames.model import FrameModel


class FrameGraph(Graph):
    """Samples (station, component, time) to probabilities (class, frame)."""

    input, axes, outputs = "samples", ("station", "component", "time"), ("probabilities",)

    def forward(self, samples: Tensor) -> tuple[Tensor]:
        return ((self.gain * self.network.whole(samples) + self.offset).sigmoid(),)


def graph(model: FrameModel) -> Graph:
    step, thresholds = model.member.net.step, model.thresholds.clip(0, 2)
    graph = FrameGraph(model.network(), model.member.gain[:, None], model.member.offset[:, None])
    graph.metadata = {"step_samples": str(step), "thresholds": json.dumps(thresholds.tolist())}
    n_samples = 75 * step + 1
    example = torch.randn(4, 3, n_samples, generator=torch.Generator().manual_seed(0))
    example[..., n_samples // 4 : n_samples // 2] *= torch.arange(1, 5)[:, None, None] ** 2
    example[0, :, -n_samples // 10 :] = torch.nan
    graph.example, graph.traced = example, example[:3, :2, 99:].clone()
    return graph
