"""The members of a model of events as ONNX graphs."""

import json

import numpy as np
import torch
from torch import Tensor

from tremora.errors import TremoraError
from tremora.features.bands import BandFeatures
from tremora.features.base import Rows
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.onnx import Graph
from tremora.signal.onset import trace_weight
from tremora.tasks.events.model import EventModel


class EventGraph(Graph):
    """One event's traces to its probabilities and its features."""

    input, outputs = "traces", ("probabilities", "features")
    axes: tuple[str, ...] = ("trace",)

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.rows(traces)
        return (self.gain * self.network.score(rows)[0] + self.offset).softmax(0), rows.pooled()[0]

    def rows(self, traces: Tensor) -> Rows:
        if self.network.maps is not None:
            return self.network.rows(traces)
        real = ~traces.isnan()
        weight = trace_weight(samples := traces.where(real, 0), real, self.network.preprocess.rate)
        return Rows(self.network.features.measure(samples, real), torch.zeros_like(weight).long(), 1, weight)


def graph(model: EventModel) -> Graph:
    """Return the first member's graph, which brings those of the others if all have one."""
    first, *others = model.members
    graph = _member_graph(model, first, DeepFeatures)
    if model.fusion.kept_:
        return graph
    try:
        graph.others = [_member_graph(model, name, DeepFeatures | BandFeatures) for name in others]
    except TremoraError:
        return graph
    if others:
        fusion = model.fusion
        graph.metadata["fusion"] = json.dumps(
            {
                "rule": fusion.rule,
                "weights": fusion.weights_.tolist(),
                "gain": fusion.gain_[-1],
                "offset": fusion.offset_[-1].tolist(),
                "priors": model.reweighted(np.ones(len(model.classes))).tolist(),
            }
        )
    return graph


def _member_graph(model: EventModel, name: str, kinds: object) -> Graph:
    member, m = model.members[name], list(model.members).index(name)
    n_samples = member.recipe.preprocess.n_samples
    if member.recipe.features["name"] == "encoder":
        raise TremoraError(
            "This model runs a file of your own, which is not exported. Train one without backbone.file."
        )
    if not isinstance(member.representation.features, kinds) or member.recipe.join or not n_samples:  # type: ignore[arg-type]
        raise TremoraError(
            f"This {model.recipe.name} model starts with no member of deep features alone, over a fixed "
            "window, and only those export to ONNX. Train one with recipe=finetune."
        )
    offset = model.fusion.offset_[m] + np.log(model.reweighted(np.ones(len(model.classes))))
    graph = EventGraph(network := model.network(name), model.fusion.gain_[m], offset)
    graph.n_components, graph.stations = network.needs.components, getattr(network.maps, "stations", [])
    shape = (len(graph.stations) or 5, *([graph.n_components] if graph.n_components else []), n_samples)
    example = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    traces = example.view(-1, n_samples)
    traces[:, n_samples // 4 : n_samples // 2] *= torch.arange(1, len(traces) + 1)[:, None] ** 2
    traces[0, -n_samples // 10 :] = torch.nan
    graph.example = graph.traced = example
    if graph.n_components:
        traces[-1] = torch.nan if len(traces) > 1 else traces[-1]
        graph.axes = () if graph.stations else ("station",)
    if not graph.stations:
        graph.traced = example[:3]
    return graph
