"""The exact solver of a support tensor machine: alternating SVMs, with all classes in one batch."""

import math

import numpy as np
import torch
from torch import Tensor

from tremora.learn.tensor.problem import HingeProblem, Outcome
from tremora.learn.tensor.qp import scores, solve_svms
from tremora.learn.tensor.steps import Block, steps
from tremora.nn.heads import WeightLayer, allowed_rank

_CONVEX_GAP = 1e-12
_STEP_GAP = 0.03  # of `tol`, so that a step's own error cannot pass for convergence
_BATCH_VALUES = 1 << 26  # in one step's design; beyond it the machines are solved in several batches
_CONVEX_VALUES = 1 << 22  # likewise where a step takes whole rows, of which the solver holds four copies


def is_convex(layer: WeightLayer) -> bool:
    """Tell whether the layer can hold any weight at all, which makes the machine a linear SVM."""
    highest = allowed_rank(layer.kind, layer.shape, math.prod(layer.shape))
    return layer.rank == highest and (layer.kind != "cp" or sum(size > 1 for size in layer.shape) <= 2)


@torch.no_grad()
def fit_exact(problem: HingeProblem, layer: WeightLayer, max_iter: int, tol: float) -> Outcome:
    """Improve a float64 layer in place, until a sweep lowers each objective by less than the share `tol`."""
    convex = is_convex(layer)
    width = math.prod(layer.shape) if convex else max(part[0].numel() for part in layer.parts())
    size = max((_CONVEX_VALUES if convex else _BATCH_VALUES) // (len(problem.rows) * width), 1)
    batches = [slice(first, first + size) for first in range(0, layer.n_outputs, size)]
    slack = 1 - problem.sign * problem.scores(layer)
    objective = layer.squared_norm() / 2 + slack.relu() @ problem.cost
    if convex:
        return _fit_convex(problem, layer, slack, objective, batches, tol)

    parts, cost = layer.parts(), problem.cost
    alpha = None
    history = [objective.clone()]
    sweeps = torch.zeros_like(objective, dtype=torch.long)
    moving = torch.ones_like(objective, dtype=torch.bool)
    for _ in range(max_iter):
        before = objective.clone()
        for step in steps(layer):
            found = torch.zeros_like(slack) if alpha is None else alpha
            for these in moving.nonzero()[:, 0].split(size):
                block, sign = step([part[these] for part in parts]), problem.sign[these]
                design = _design(problem, block)
                warm = None if alpha is None else alpha[these]
                svm = solve_svms(design, sign, cost, slack[these], warm, max(_STEP_GAP * tol, _CONVEX_GAP))
                found[these] = svm.alpha
                new_slack = 1 - sign * scores(design, svm.weight, svm.bias)
                value = svm.weight.square().sum(1) / 2 + new_slack.relu() @ cost
                lower = value < objective[these]  # false only where the part was optimal to within the gap
                results = [*block.rebuild(svm.weight), svm.bias, new_slack, value]
                for kept, new in zip([*parts, layer.bias, slack, objective], results, strict=True):
                    kept[these[lower]] = new[lower]
            alpha = found
            history.append(objective.clone())
        sweeps += moving
        moving &= before - objective > tol * objective
        if not moving.any():
            break
    return Outcome(*(t.cpu().numpy() for t in (torch.stack(history), sweeps, ~moving)))


def _fit_convex(
    problem: HingeProblem,
    layer: WeightLayer,
    slack: Tensor,
    objective: Tensor,
    batches: list[slice],
    tol: float,
) -> Outcome:
    design = problem.read(slice(None)).flatten(1)
    solved = [solve_svms(design, problem.sign[b], problem.cost, slack[b], None, _CONVEX_GAP) for b in batches]
    weight, bias, _, gap = (torch.cat(values) for values in zip(*solved, strict=True))
    layer.load_weight(weight.view(-1, *layer.shape), bias)
    history = torch.stack([objective, problem.objective(layer)]).cpu().numpy()
    return Outcome(history, np.ones(layer.n_outputs, int), (gap <= max(tol, 1e-6)).cpu().numpy())


def _design(problem: HingeProblem, block: Block) -> Tensor:
    """Return the rows of the step's SVM: (machine, row, d)."""
    design = None
    for run, x in problem.runs():
        projected = block.project(x)
        if design is None:
            design = x.new_empty(len(projected), len(problem.rows), *projected.shape[2:])
        design[:, run] = projected
    assert design is not None
    return design.flatten(2)
