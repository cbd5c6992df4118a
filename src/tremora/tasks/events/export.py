"""The first member of a model of events as an ONNX graph."""

import numpy as np
import torch
from torch import Tensor

from tremora.errors import TremoraError
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.onnx import Graph
from tremora.tasks.events.model import EventModel


class EventGraph(Graph):
    """One event's traces to its probabilities and its features."""

    input, axes, outputs = "traces", ("trace",), ("probabilities", "features")

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.network.rows(traces)
        return (self.gain * self.network.score(rows)[0] + self.offset).softmax(0), rows.pooled()[0]


def graph(model: EventModel) -> Graph:
    member = next(iter(model.members.values()))
    n_samples = member.recipe.preprocess.n_samples
    if not isinstance(member.representation.features, DeepFeatures) or member.recipe.join or not n_samples:
        raise TremoraError(
            f"This {model.recipe.name} model starts with no member of deep features alone, over a fixed "
            "window, and only those export to ONNX. Train one with recipe=finetune."
        )
    offset = model.fusion.offset_[0] + np.log(model.reweighted(np.ones(len(model.classes))))
    graph = EventGraph(model.network(), model.fusion.gain_[0], offset)
    example = torch.randn(5, n_samples, generator=torch.Generator().manual_seed(0))
    example[:, n_samples // 4 : n_samples // 2] *= torch.arange(1, 6)[:, None] ** 2
    example[0, -n_samples // 10 :] = torch.nan
    graph.example, graph.traced = example, example[:3]
    return graph
