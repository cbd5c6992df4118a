"""How a support tensor machine's weights enter and leave the layer in which they are fitted."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tremora.nn import multilinear as ml
from tremora.nn.heads import WeightLayer, make_layer


def seeded_layer(kind: str, shape: Sequence[int], n: int, rank: Sequence[int], seed: int = 0) -> WeightLayer:
    """Return a random float64 layer, leaving torch's own random state as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return make_layer(kind, shape, n, rank).double()


@torch.no_grad()
def start_from(layer: WeightLayer, source: WeightLayer) -> None:
    """Give `layer` the weight of `source`, which has an output per class, or its closest fit."""
    classes = max(layer.n_outputs, 2)
    if not isinstance(source, WeightLayer) or (source.shape, source.n_outputs) != (layer.shape, classes):
        raise ValueError(f"init must be a machine or a layer of shape {layer.shape} with {classes} outputs.")
    if not all(parameter.isfinite().all() for parameter in source.parameters()):
        raise ValueError("init holds NaN or infinity.")
    weight, bias = source.full_weight().double(), source.bias.double()
    if layer.n_outputs == 1 and not (torch.equal(weight[0], -weight[1]) and bias[0] == -bias[1]):
        layer.load_weight(weight.diff(dim=0) / 2, bias.diff() / 2)  # two outputs decide by their difference
    elif (source.kind, source.rank) == (layer.kind, layer.rank):
        layer.load_parts([part[-layer.n_outputs :] for part in source.parts()], bias[-layer.n_outputs :])
    else:
        layer.load_weight(weight[-layer.n_outputs :], bias[-layer.n_outputs :])


@torch.no_grad()
def rescale(layer: WeightLayer, gain: float, offset: np.ndarray) -> None:
    """Make the layer score x as it used to score gain · x + offset. `offset` is flat."""
    shift = torch.tensor(offset, dtype=layer.bias.dtype, device=layer.bias.device)
    layer.bias.add_(layer.full_weight().flatten(1) @ shift)
    layer.parts()[-1].mul_(gain)


@torch.no_grad()
def canonical_parts(layer: WeightLayer) -> list[np.ndarray]:
    """Return the same weight's parts in a form that can be read, and that suits gradient descent.

    Tucker factors are the weight's singular vectors, CP terms are balanced and sorted by size, and a train is
    left-orthonormal. In all factors but the one that carries the sign, a column's largest entry is positive.
    """
    parts = [part.detach().cpu() for part in layer.parts()]
    if layer.kind == "cp":
        parts = ml.cp_balance(parts)
        for k in range(len(parts) - 1):
            flip = _orientation(parts[k])
            parts[k], parts[-1] = parts[k] * flip, parts[-1] * flip
    elif layer.kind == "tucker":
        weight = ml.tucker_full(parts[-1], parts[:-1])
        factors = [f * _orientation(f) for f in ml.tucker_decompose(weight, layer.rank, sweeps=0)[1]]
        parts = [*factors, ml.tucker_full(weight, [factor.mT for factor in factors])]
    else:
        parts = ml.tt_decompose(layer.full_weight().cpu(), layer.rank)
    return [np.ascontiguousarray(part.numpy()) for part in parts]


def _orientation(factor: Tensor) -> Tensor:
    largest = factor.take_along_dim(factor.abs().argmax(1, keepdim=True), 1)
    return torch.ones_like(largest).copysign(largest)
