"""A batch of linear SVMs with the exact hinge, by a primal-dual interior-point method.

Each machine minimises ½‖w‖² + Σᵢ cᵢ max(0, 1 − yᵢ(<w, zᵢ> + b)). Its dual variables α lie in [0, c], with
w = Σᵢ αᵢ yᵢ zᵢ and Σᵢ αᵢ yᵢ = 0. Unlike coordinate methods, the work hardly depends on c or on conditioning.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ITERATIONS = 80
_TO_BOUNDARY = 0.995  # the share of the way to a bound that a step may go
_RIDGE = 1e-14  # of a row's squared norm: keeps the Newton system definite when rows repeat
_ROUNDING = 1e-7  # a gap below this is no reason to enlarge the working set
_AT_BOUND = 1e-3  # α this close to 0 or c, relative to its range, counts as lying there
_FEW_ROWS, _FEW_COLUMNS = 200, 40  # below either, choosing a working set costs more than it saves


class Solution(NamedTuple):
    """weight (machine, d), bias (machine,), α (machine, row), and `gap` (machine,): a bound on how far the
    objective lies above its minimum, relative to Σα, which is one to two times that minimum."""

    weight: Tensor
    bias: Tensor
    alpha: Tensor
    gap: Tensor


class Iterate(NamedTuple):
    """`box` is (4, machine, row), all positive: α, c − α, and the multipliers of those two bounds."""

    box: Tensor
    primal: Tensor


Direction = Callable[[Tensor], tuple[Tensor, Tensor]]


class _Program:
    """The quadratic programme over some rows. `offset` (machine, d + 1) is Σ αᵢ yᵢ (zᵢ, 1) of all others."""

    def __init__(self, design: Tensor, sign: Tensor, cost: Tensor, offset: Tensor) -> None:
        self.sign, self.cost, self.offset = sign, cost, offset
        self.rows = design.new_ones(*sign.shape, design.shape[-1] + 1, dtype=sign.dtype)
        self.rows[..., :-1] = design
        self.rows *= sign[..., None]
        self.row_size = torch.linalg.vector_norm(self.rows, dim=2).square().mean(1, keepdim=True)

    def start(self, slack: Tensor) -> Iterate:
        """Return the point with these slacks at which every bound times its multiplier is the same."""
        product = (self.cost * (slack.relu() + 0.1)).mean(1, keepdim=True)
        tilt = torch.tanh(torch.asinh(slack * self.cost / (2 * product)) / 2)
        bounds = self.cost * torch.stack([1 + tilt, 1 - tilt]).clamp_min(1e-12) / 2
        return Iterate(torch.cat([bounds, product / bounds]), torch.zeros_like(self.offset))

    def advance(self, at: Iterate, slack: Tensor, residual: Tensor) -> Iterate:
        """Take one of Mehrotra's predictor-corrector steps."""
        bounds, multipliers = at.box[:2], at.box[2:]
        ratio = multipliers / bounds
        direction = self.factor(ratio.sum(0) + _RIDGE * self.row_size, residual)

        def move(rhs: Tensor, pull: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
            d_alpha, d_primal = direction(rhs)
            d_bounds = torch.stack([d_alpha, -d_alpha])
            d_box = torch.cat([d_bounds, pull - multipliers - ratio * d_bounds])
            reach = -1 / (d_box / at.box).amin((0, 2)).clamp_max(-_TO_BOUNDARY)
            return d_box, d_primal, _TO_BOUNDARY * reach[:, None]

        d_box, _, length = move(slack, 0.0)
        trial = at.box + length * d_box
        now, then = ((box[:2] * box[2:]).mean((0, 2))[:, None] for box in (at.box, trial))
        pull = (now * (then / now) ** 3 - d_box[:2] * d_box[2:]) / bounds
        d_box, d_primal, length = move(slack + pull[0] - pull[1], pull)
        return Iterate(at.box + length * d_box, at.primal + length * d_primal)

    def measure(self, at: Iterate) -> tuple[Tensor, Tensor]:
        """Return 1 − margin (machine, row), and the residual of the equality conditions, the bias's last."""
        raise NotImplementedError

    def factor(self, diagonal: Tensor, residual: Tensor) -> Direction:
        """Factor the Newton system, and return the map from its right-hand side to (Δα, Δprimal)."""
        raise NotImplementedError

    def weight(self, at: Iterate) -> Tensor:
        raise NotImplementedError


class PrimalProgram(_Program):
    """Newton systems of the size of w: the cheaper form when rows outnumber columns."""

    def measure(self, at: Iterate) -> tuple[Tensor, Tensor]:
        residual = self.offset + _combine(at.box[0], self.rows)
        residual[:, :-1] -= at.primal[:, :-1]
        return 1 - _apply(self.rows, at.primal), residual

    def factor(self, diagonal: Tensor, residual: Tensor) -> Direction:
        system = self.rows.mT @ (self.rows / diagonal[..., None])
        system.diagonal(dim1=1, dim2=2)[:, :-1] += 1
        solve = _cholesky(system)

        def direction(rhs: Tensor) -> tuple[Tensor, Tensor]:
            d_primal = solve(_combine(rhs / diagonal, self.rows) + residual)
            return (rhs - _apply(self.rows, d_primal)) / diagonal, d_primal

        return direction

    def weight(self, at: Iterate) -> Tensor:
        return at.primal[:, :-1]


class DualProgram(_Program):
    """Newton systems of the size of α. The only primal variable is the bias."""

    def __init__(self, design: Tensor, sign: Tensor, cost: Tensor, offset: Tensor) -> None:
        super().__init__(design, sign, cost, offset)
        self.rows = self.rows[..., :-1]
        self.gram = self.rows @ self.rows.mT
        self.room = 1 - _apply(self.rows, offset[:, :-1])

    def start(self, slack: Tensor) -> Iterate:
        box, primal = super().start(slack)
        return Iterate(box, primal[:, -1:])

    def measure(self, at: Iterate) -> tuple[Tensor, Tensor]:
        slack = self.room - _combine(at.box[0], self.gram) - self.sign * at.primal
        return slack, self.offset[:, -1:] + (self.sign * at.box[0]).sum(1, keepdim=True)

    def factor(self, diagonal: Tensor, residual: Tensor) -> Direction:
        system = self.gram.clone()
        system.diagonal(dim1=1, dim2=2).add_(diagonal)
        solve = _cholesky(system)
        along = solve(self.sign)
        curvature = (self.sign * along).sum(1, keepdim=True)

        def direction(rhs: Tensor) -> tuple[Tensor, Tensor]:
            d_bias = ((along * rhs).sum(1, keepdim=True) + residual) / curvature
            return solve(rhs) - d_bias * along, d_bias

        return direction

    def weight(self, at: Iterate) -> Tensor:
        return self.offset[:, :-1] + _combine(at.box[0], self.rows)


def solve_svms(
    design: Tensor, sign: Tensor, cost: Tensor, slack: Tensor, alpha: Tensor | None, tol: float
) -> Solution:
    """Solve every machine to a relative duality gap of `tol`.

    Rows far from the margin keep their α while the others are solved for, until none of them is out of place.
    So the work follows the number of rows near the margin, and a good start saves most of it.

    Args:
        design: (machine, row, d), or (row, d) if all machines share it.
        sign: float64 (machine, row), ±1.
        cost: float64 (row,), positive.
        slack: (machine, row), 1 − margin at a good guess of the solution.
        alpha: the dual solution of a similar problem with the same signs and costs, if there is one.
    """
    (count, n), d = sign.shape, design.shape[-1]
    if n <= _FEW_ROWS or d <= _FEW_COLUMNS:
        none = sign.new_zeros(count, d + 1)
        return _interior_point(design, sign, cost.expand(count, n), slack, none, none[:, 0], tol)
    alpha = torch.zeros_like(sign) if alpha is None else alpha.clone()
    weight, bias, gap = sign.new_zeros(count, d), sign.new_zeros(count), sign.new_ones(count)
    todo = torch.arange(count, device=sign.device)
    guess, size, seen = slack, 0, torch.zeros_like(sign, dtype=torch.bool)
    while len(todo) and size < n:
        near = _AT_BOUND * torch.minimum(cost, alpha.amax(1, keepdim=True))
        low, high = alpha <= near, alpha >= cost - near
        urgency = _urgency(low, high, slack, guess, sign).masked_fill(seen, torch.inf)[todo]
        size = _next_size(size, int((urgency > 0).sum(1).max()), n, d)
        chosen = todo[:, None], urgency.topk(size, sorted=False).indices
        seen[chosen] = True
        held = cost * (high & ~seen)
        pull = held * sign
        offset = torch.cat([_combine(pull.to(design.dtype), design), pull.sum(1, keepdim=True)], 1)[todo]
        rows = design[chosen] if design.ndim == 3 else design[chosen[1]]
        part = _interior_point(
            rows, sign[chosen], cost[chosen[1]], guess[chosen], offset, held.sum(1)[todo], tol / 2
        )
        alpha[todo] = held[todo]
        weight[todo], bias[todo], alpha[chosen] = part.weight, part.bias, part.alpha
        slack = 1 - sign * scores(design, weight, bias)
        outside = (cost * slack.relu() - alpha * slack).masked_fill(seen, 0)
        gap[todo] = part.gap + (outside.sum(1) / alpha.sum(1))[todo]
        todo = todo[gap[todo] > max(tol, _ROUNDING)]
    return Solution(weight, bias, alpha, gap)


def scores(design: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Return <w, zᵢ> + b: (machine, row)."""
    return _apply(design, weight.to(design.dtype)) + bias[:, None]


def _next_size(size: int, needed: int, n: int, d: int) -> int:
    """Return how many of n rows to solve for, after a round of `size` (0 at first) left `needed` urgent."""
    if size == 0:
        size = max(needed + needed // 3 + 32, min(d, n // 3))  # up to d + 1 rows can lie on the margin
    else:  # an overshoot puts many rows out of place, of which few matter
        size = min(max(needed + (needed - size) // 2, size + size // 8 + 16), 2 * size)
    return n if size > 0.6 * n else size


def _urgency(low: Tensor, high: Tensor, slack: Tensor, guess: Tensor, sign: Tensor) -> Tensor:
    """Rank rows for the working set. A row whose α is at neither bound, or at the wrong one, is positive.

    Of the latter, those lead that cross the margin first on the way from `guess` to `slack`.
    """
    wrong = slack.where(low, -slack)
    urgency = (wrong / (wrong + guess.abs())).where(wrong > 0, wrong).where(low | high, torch.inf)
    # Σ αᵢ yᵢ = 0 leaves room to move only if one chosen term can rise and another can fall.
    for stuck in (high.where(sign > 0, low), low.where(sign > 0, high)):
        urgency = urgency.scatter(
            1, urgency.masked_fill(stuck, -torch.inf).argmax(1, keepdim=True), torch.inf
        )
    return urgency


def _interior_point(
    design: Tensor, sign: Tensor, cost: Tensor, guess: Tensor, offset: Tensor, held: Tensor, tol: float
) -> Solution:
    """Solve for the given rows, starting from the slacks `guess`.

    `held` (machine,) is the sum of the other rows' α."""
    form = DualProgram if sign.shape[1] < 2 * design.shape[-1] else PrimalProgram
    program = form(design, sign, cost, offset)
    at = best = program.start(guess)
    best_gap = torch.full_like(held, torch.inf)
    for _ in range(_MOST_ITERATIONS):
        slack, residual = program.measure(at)
        alpha, scale = at.box[0], at.box[0].sum(1) + held
        gap = (cost * slack.relu() - alpha * slack).sum(1) + residual[:, :-1].square().sum(1) / 2
        gap = (gap + residual[:, -1].abs() * (1 + at.primal[:, -1].abs())) / scale
        better = (gap < best_gap)[:, None]
        best = Iterate(at.box.where(better, best.box), at.primal.where(better, best.primal))
        best_gap = torch.fmin(gap, best_gap)
        # Once complementarity is far below the tolerance, or NaN, only rounding is left.
        improvable = (at.box[:2] * at.box[2:]).sum((0, 2)) > 1e-4 * tol * scale
        if not ((best_gap > tol) & improvable).any():
            break
        at = program.advance(at, slack, residual)
    return Solution(program.weight(best), best.primal[:, -1], best.box[0], best_gap)


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector[:, None] @ matrix.mT)[:, 0]


def _combine(vector: Tensor, matrix: Tensor) -> Tensor:
    return (vector[:, None] @ matrix)[:, 0]


def _cholesky(system: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a solver of the symmetric system. It gives NaN for a machine whose system is not definite."""
    lower, info = torch.linalg.cholesky_ex(system.mT)  # column-major, which spares LAPACK a transposed copy

    def solve(rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, rhs[..., None], upper=False)
        whole = torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]
        return whole.masked_fill(info[:, None] != 0, torch.nan)

    return solve
