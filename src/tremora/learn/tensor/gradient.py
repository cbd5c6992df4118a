"""The gradient solver of a support tensor machine: Adam on a weight layer, a batch of events at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from tremora.learn.tensor.problem import HingeProblem, Outcome
from tremora.nn.heads import WeightLayer

_FEWEST_STEPS = 25  # between two looks at the objective, however few the events
_PATIENCE = 2  # looks without progress, after which the rate is lowered
_DECAY, _DECAYS = 0.3, 4


def fit_gradient(
    problem: HingeProblem,
    layer: WeightLayer,
    max_iter: int,
    tol: float,
    learning_rate: float,
    batch_size: int,
    random: np.random.RandomState,
) -> Outcome:
    """Improve a layer in place, leaving each machine at the lowest objective that it reached.

    The rate falls whenever the objective stops falling by the share `tol`, and the fit ends when lower rates
    no longer help.
    """
    n = len(problem.rows)
    parameters = [*layer.parts(), layer.bias]
    # Adam's steps have the size of its rate, so each part gets a rate in proportion to its own values.
    sizes = [float(part.detach().square().mean().sqrt()) or 1e-3 for part in layer.parts()] + [1.0]
    groups = [{"params": [p], "lr": learning_rate * s} for p, s in zip(parameters, sizes, strict=True)]
    optimizer = torch.optim.Adam(groups, eps=1e-12)
    best = [parameter.detach().clone() for parameter in parameters]
    history = [problem.objective(layer)]
    per_pass = math.ceil(n / batch_size)
    stalled = decays = 0
    while len(history) <= max_iter and decays <= _DECAYS:
        for _ in range(math.ceil(_FEWEST_STEPS / per_pass)):
            for index in np.array_split(random.permutation(n), per_pass):
                index.sort()  # a mapped file is read fastest in order
                x, weight = problem.read(index), problem.weight[index] / problem.weight.mean()
                strength = 1 / problem.cost.sum()
                descend(layer, optimizer, x, problem.sign[:, index], weight, strength)
        objective = problem.objective(layer)
        lower = objective < history[-1]
        for kept, parameter in zip(best, parameters, strict=True):
            kept[lower] = parameter.detach()[lower]
        history.append(torch.fmin(objective, history[-1]))
        stalled = 0 if (1 - history[-1] / history[-2]).mean() > tol else stalled + 1
        if stalled >= _PATIENCE:
            stalled, decays = 0, decays + 1
            for group in optimizer.param_groups:
                group["lr"] *= _DECAY
    layer.load_parts(best[:-1], best[-1])
    each = np.ones(layer.n_outputs, int)
    return Outcome(torch.stack(history).cpu().numpy(), each * (len(history) - 1), each * decays > _DECAYS)


@torch.enable_grad()
def descend(
    layer: WeightLayer,
    optimizer: torch.optim.Optimizer,
    x: Tensor,
    sign: Tensor,
    weight: Tensor,
    strength: Tensor,
) -> None:
    """Take one step on the mean weighted hinge plus `strength` × ½‖W‖². `sign` is (machine, row)."""
    hinge = (1 - sign * layer(x.to(layer.bias.dtype)).T).relu()
    optimizer.zero_grad()
    ((hinge * weight).mean(1) + strength * layer.squared_norm() / 2).sum().backward()
    optimizer.step()
