"""The leading eigenpairs of a symmetric operator, from its products with blocks of vectors alone."""

import math
import warnings
from collections.abc import Callable

import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

_DIRECT = 400  # the largest size at which forming the matrix is quicker
_KRYLOV_DEPTH = 6
_MAX_DEGREE = 80
_MAX_ROUNDS = 60


def leading_eigenpairs(
    operator: Operator, n: int, k: int, device: torch.device, tol: float = 1e-9
) -> tuple[Tensor, Tensor]:
    """Return the k largest eigenvalues, falling, and their eigenvectors (n, k). None may lie below −1.

    A short block Krylov run settles the fast-falling spectrum of a wide kernel. Chebyshev-filtered subspace
    iteration (Zhou and Saad) then parts the crowded one of a sparse graph. Working on a block finds repeated
    eigenvalues, which a graph in several pieces has. Each vector's largest entry is positive.
    """
    width = k + max(8, k // 2)
    if n <= max(_DIRECT, 2 * _KRYLOV_DEPTH * width):
        values, vectors = torch.linalg.eigh(operator(torch.eye(n, dtype=torch.float64, device=device)))
        return values.flip(0)[:k], _signed(vectors.flip(1)[:, :k])
    start = torch.randn(n, width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    basis = _krylov(operator, start.to(device))
    for _ in range(_MAX_ROUNDS):
        values, vectors, residuals = rayleigh_ritz(operator, basis, width)
        error = float(residuals[:k].max())
        if error <= tol:
            break
        cut = max(float(values[-1]), -0.5)
        highest, wanted = (
            math.acosh(max((2 * float(v) + 1 - cut) / (1 + cut), 1) + 1e-9) for v in values[[0, k - 1]]
        )
        # Enough to converge, but not so much that the leading vector swamps the others in rounding.
        degree = min(_MAX_DEGREE, 18 / highest, 2 + math.log(4 * error / tol) / wanted)
        basis = chebyshev_filter(operator, vectors, cut, max(int(degree), 2))
    else:
        if error > 1e-5:
            warnings.warn(
                f"The eigenvectors are accurate only to {error:.1g}. Try more neighbours.",
                ConvergenceWarning,
                stacklevel=2,
            )
    return values[:k], _signed(vectors[:, :k])


def rayleigh_ritz(operator: Operator, basis: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the k best eigenvalues and eigenvectors within a subspace, and the norms of their residuals."""
    basis = torch.linalg.qr(basis).Q.contiguous()
    image = operator(basis)
    values, rotation = torch.linalg.eigh(basis.T @ image)
    values, rotation = values.flip(0)[:k], rotation.flip(1)[:, :k]
    vectors = basis @ rotation
    return values, vectors, (image @ rotation - vectors * values).square().sum(0).sqrt()


def chebyshev_filter(operator: Operator, block: Tensor, cut: float, degree: int) -> Tensor:
    """Apply the polynomial that stays within ±1 on [−1, cut] and grows fastest above it."""
    centre, radius = (cut - 1) / 2, (cut + 1) / 2
    before, block = block, (operator(block) - centre * block) / radius
    for _ in range(degree - 1):
        before, block = block, operator(block).sub_(block, alpha=centre).mul_(2 / radius).sub_(before)
    return block


def _krylov(operator: Operator, block: Tensor) -> Tensor:
    basis = block = torch.linalg.qr(operator(block)).Q
    for _ in range(_KRYLOV_DEPTH - 1):
        block = operator(block.contiguous())
        block = torch.linalg.qr(block - basis @ (basis.T @ block)).Q
        basis = torch.cat([basis, block], 1)
    return basis


def _signed(vectors: Tensor) -> Tensor:
    return vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
