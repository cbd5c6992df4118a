"""A start for the exact solver: all factors moved at once, on a hinge whose corner is rounded.

Alternation stalls where rows sit exactly on the margin, because leaving such a point takes a joint move of
several factors. With the corner rounded there are no such points.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController

from tremora.learn.tensor.problem import HingeProblem
from tremora.learn.tensor.weights import canonical_parts
from tremora.nn.heads import WeightLayer

_WIDTHS = (1.0, 0.3, 0.1)  # of the corner, in margins
_MOST_STEPS = 200


def smooth_start(problem: HingeProblem, layer: WeightLayer, tol: float) -> None:
    """Run L-BFGS on ever sharper corners, and keep the result for each machine that it improves."""
    parameters = [*layer.parts(), layer.bias]
    before, objective = [p.detach().clone() for p in parameters], problem.objective(layer)
    for width in _WIDTHS:
        layer.load_parts(canonical_parts(layer))
        _descend(problem, layer, width, tol)
    worse = ~(problem.objective(layer) < objective)
    for parameter, value in zip(parameters, before, strict=True):
        parameter.data[worse] = value[worse]


@torch.enable_grad()
def _descend(problem: HingeProblem, layer: WeightLayer, width: float, tol: float) -> None:
    parameters = [*layer.parts(), layer.bias]
    cost = problem.cost
    scale = 1e-9 * float(cost.sum())  # SciPy's tolerance is relative only for values above 1
    # In units of its own size, a change to any part moves the scores about as much.
    units = [
        p.detach().flatten(1).norm(dim=1).clamp_min(1e-12).view(-1, *[1] * (p.ndim - 1))
        for p in layer.parts()
    ]
    unit = torch.cat([u.expand_as(p).flatten() for u, p in zip(units, layer.parts(), strict=True)])
    unit = torch.cat([unit, torch.ones_like(layer.bias)])

    def place(vector: np.ndarray) -> None:
        values = (torch.tensor(vector, device=unit.device) * unit).split([p.numel() for p in parameters])
        for parameter, value in zip(parameters, values, strict=True):
            parameter.data.copy_(value.view_as(parameter))

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        place(vector)
        full = layer.full_weight().flatten(1)
        weight, bias = full.detach(), layer.bias.detach()
        value, d_weight, d_bias = weight.square().sum() / 2, weight.clone(), torch.zeros_like(bias)
        for run, x in problem.runs():
            flat, sign = x.flatten(1), problem.sign[:, run]
            slack = 1 - sign * (weight.to(x.dtype) @ flat.T + bias[:, None])
            share = (slack / width + 0.5).clamp(0, 1)
            value += ((share * (slack + width * (1 - share) / 2)) @ cost[run]).sum()
            pull = share * cost[run] * sign
            d_weight -= pull.to(x.dtype) @ flat
            d_bias -= pull.sum(1)
        gradients = [*torch.autograd.grad((full * d_weight).sum(), layer.parts()), d_bias]
        gradient = torch.cat([g.flatten() for g in gradients]) * unit
        return float(value) / scale, gradient.cpu().numpy() / scale

    start = (torch.cat([p.detach().flatten() for p in parameters]) / unit).cpu().numpy()
    steps = min(math.ceil(1.5 / math.sqrt(tol or 1e-12)), _MOST_STEPS)  # the error falls as 1 / steps²
    options = {"maxiter": steps, "ftol": tol / 100, "gtol": 0}
    with _scipy_blas().limit(limits=1):  # its idle threads spin, and would take the cores from torch's
        place(minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options).x)


@cache
def _scipy_blas() -> ThreadpoolController:
    return ThreadpoolController().select(prefix="libscipy_openblas")
