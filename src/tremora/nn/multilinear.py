"""Tucker, CP and tensor-train algebra on a stack of weight tensors, one per output.

Shapes throughout: data x is (batch, I₁, …, Iₙ) and a full weight (output, I₁, …, Iₙ). A Tucker core is
(output, R₁, …, Rₙ), factor k is (output, Iₖ, Rₖ), and tensor-train core k is (output, Rₖ₋₁, Iₖ, Rₖ).
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_MODES = "cdefghijklmnpqstuvwxyz"  # einsum letters; b is the batch, o the output and r a rank


def unfold(weight: Tensor, mode: int) -> Tensor:
    """Return each output's unfolding along `mode`: (output, I_mode, the product of the other sizes)."""
    return weight.movedim(mode + 1, 1).reshape(weight.shape[0], weight.shape[mode + 1], -1)


def mode_product(weight: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Return weight ×_mode matrix, for a matrix shaped (output, new size, old size)."""
    axes = _MODES[: weight.ndim - 1]
    return torch.einsum(f"o{axes},or{axes[mode]}->o{axes.replace(axes[mode], 'r')}", weight, matrix)


def tucker_project(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return x ×₁ U₁ᵀ … ×ₙ Uₙᵀ for each output: (output, batch, R₁, …, Rₙ)."""
    axes = _MODES[: len(factors)]
    lead = "b"
    # The mode that shrinks x most goes first, as one matrix product shared by all outputs.
    for k in sorted(range(len(factors)), key=lambda k: factors[k].shape[2] / factors[k].shape[1]):
        x = torch.einsum(f"{lead}{axes},o{axes[k]}r->ob{axes.replace(axes[k], 'r')}", x, factors[k])
        lead = "ob"
    return x


def tucker_score(x: Tensor, core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return <W, x> for W = core ×₁ U₁ … ×ₙ Uₙ, without forming W: (batch, output)."""
    return (tucker_project(x, factors).flatten(2) * core.flatten(1)[:, None]).sum(2).T


def cp_score(x: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Return <W, x> for W = Σᵣ u₁ᵣ ∘ … ∘ uₙᵣ, without forming W: (batch, output)."""
    axes = left = _MODES[: len(factors)]
    lead = "b"
    for k in sorted(range(len(factors)), key=lambda k: -factors[k].shape[1]):
        before, left = left, left.replace(axes[k], "")
        x = torch.einsum(f"{lead}{before},o{axes[k]}r->bor{left}", x, factors[k])
        lead = "bor"
    return x.sum(2)


def tt_score(x: Tensor, cores: Sequence[Tensor]) -> Tensor:
    """Return <W, x> for the tensor train W of `cores`, without forming W: (batch, output)."""
    if cores[-1].shape[2] > cores[0].shape[2]:  # start from the end that shrinks x most
        x = x.permute(0, *range(x.ndim - 1, 0, -1))
        cores = [core.transpose(1, 3) for core in reversed(cores)]
    x = torch.einsum("bi...,oir->obr...", x, cores[0][:, 0])
    for core in cores[1:]:
        x = torch.einsum("obqi...,oqir->obr...", x, core)
    return x[..., 0].T


def tucker_full(core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    for k, factor in enumerate(factors):
        core = mode_product(core, factor, k)
    return core


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """Return the column-wise Kronecker product, (output, ΠIₖ, R); the last factor's index runs fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None]).flatten(1, 2)
    return product


def cp_gram(factors: Sequence[Tensor]) -> Tensor:
    """Return the Gram matrix of `khatri_rao(factors)`, without forming that: (output, R, R)."""
    return torch.stack([factor.mT @ factor for factor in factors]).prod(0)


def tt_chain(cores: Sequence[Tensor]) -> Tensor:
    """Return consecutive cores as one: (output, first rank, ΠIₖ, last rank)."""
    chain = cores[0]
    for core in cores[1:]:
        chain = torch.einsum("opiq,oqjr->opijr", chain, core).flatten(2, 3)
    return chain


def tucker_decompose(weight: Tensor, rank: Sequence[int], sweeps: int = 8) -> tuple[Tensor, list[Tensor]]:
    """Return (core, orthonormal factors): a truncated HOSVD, refined by orthogonal iteration."""
    factors = [_leading(unfold(weight, k), r) for k, r in enumerate(rank)]
    truncated = [k for k, r in enumerate(rank) if r < weight.shape[k + 1]]
    for _ in range(sweeps if len(truncated) > 1 else 0):
        for k in truncated:
            partial = weight
            for j in truncated:
                partial = partial if j == k else mode_product(partial, factors[j].mT, j)
            factors[k] = _leading(unfold(partial, k), rank[k])
    return tucker_full(weight, [factor.mT for factor in factors]), factors


def cp_decompose(weight: Tensor, rank: int, sweeps: int = 60) -> list[Tensor]:
    """Return CP factors by alternating least squares, started from the unfoldings' singular vectors."""
    shape = weight.shape[1:]
    if len(shape) == 1:
        return [weight[..., None].repeat(1, 1, rank) / rank]
    unfolded = [unfold(weight, k) for k in range(len(shape))]
    factors = []
    for k, size in enumerate(shape):
        known = min(rank, *unfolded[k].shape[1:])
        # Columns beyond the singular vectors need only be generic, and a chirp is so without a seed.
        index = torch.arange(1, size * (rank - known) + 1, device=weight.device, dtype=weight.dtype)
        spare = torch.sin((index + 7 * k) ** 2).view(1, size, rank - known).expand(len(weight), -1, -1)
        factors.append(torch.cat([_leading(unfolded[k], known), spare], 2))
    ridge = 100 * torch.finfo(weight.dtype).eps * torch.eye(rank, device=weight.device, dtype=weight.dtype)
    for _ in range(sweeps if len(shape) > 2 else 1):
        for k in sorted(range(len(shape)), key=lambda k: -shape[k]):
            factors = [torch.nn.functional.normalize(factor, dim=1, eps=1e-30) for factor in factors]
            others = factors[:k] + factors[k + 1 :]
            target = unfolded[k] @ khatri_rao(others)
            factors[k] = torch.linalg.solve_ex(cp_gram(others) + ridge, target.mT)[0].mT
    return cp_balance(factors)


def cp_balance(factors: Sequence[Tensor]) -> list[Tensor]:
    """Return the same weight with each term's size shared equally among its modes, largest term first."""
    norms = torch.stack([factor.norm(dim=1, keepdim=True) for factor in factors])
    size = norms.prod(0) ** (1 / len(factors))
    order = size.argsort(dim=2, descending=True)
    return [
        (factor * (size / norm.clamp_min(1e-30))).take_along_dim(order, 2)
        for factor, norm in zip(factors, norms, strict=True)
    ]


def tt_decompose(weight: Tensor, rank: Sequence[int]) -> list[Tensor]:
    """Return tensor-train cores by TT-SVD. All but the last are left-orthonormal."""
    n, *shape = weight.shape
    cores, bond, rest = [], 1, weight
    for k, r in enumerate(rank):
        rest = rest.reshape(n, bond * shape[k], math.prod(shape[k + 1 :]))
        basis = _leading(rest, r)
        cores.append(basis.reshape(n, bond, shape[k], r))
        bond, rest = r, basis.mT @ rest
    return [*cores, rest.reshape(n, bond, shape[-1], 1)]


def _leading(matrix: Tensor, count: int) -> Tensor:
    return torch.linalg.svd(matrix, full_matrices=False)[0][..., :count]
