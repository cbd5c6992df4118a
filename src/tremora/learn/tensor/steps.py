"""The steps of the alternation: each frees one part of a factored weight, and is an ordinary SVM.

With the other parts fixed, W = B θ for a matrix B with orthonormal columns. Then ‖W‖ = ‖θ‖ and
<W, x> = <θ, Bᵀx>, so θ is the weight of a linear SVM on Bᵀx. Making B orthonormal is the whitening by the
other parts' Gram matrix; a QR decomposition does it without inverting that matrix, which may be singular.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tremora.nn import multilinear as ml
from tremora.nn.heads import WeightLayer

_SINGULAR = 1e-12  # CP terms whose Gram matrix has an eigenvalue below this share are dependent

Parts = list[Tensor]


class Block(NamedTuple):
    """`project` maps x (row, *shape) to Bᵀx (machine, row, …), and `rebuild` θ (machine, d) to new parts."""

    project: Callable[[Tensor], Tensor]
    rebuild: Callable[[Tensor], Parts]


def steps(layer: WeightLayer) -> list[Callable[[Parts], Block]]:
    """Return the steps of one sweep, the smallest first: its solution is the warm start of the larger."""
    sizes = [part.numel() for part in layer.parts()]
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    if layer.kind == "tucker":
        # A square factor only rotates the core, so the core's step covers it.
        modes = [k for k in order if k == len(layer.shape) or layer.rank[k] < layer.shape[k]]
        return [_tucker_core if k == len(layer.shape) else partial(_tucker_factor, k) for k in modes]
    step = _cp_factor if layer.kind == "cp" else _tt_core
    return [partial(step, k) for k in order if layer.shape[k] > 1]


def _tucker_core(parts: Parts) -> Block:
    factors = [torch.linalg.qr(factor)[0] for factor in parts[:-1]]
    return Block(
        lambda x: ml.tucker_project(x, [factor.to(x.dtype) for factor in factors]),
        lambda theta: [*factors, theta.view_as(parts[-1])],
    )


def _tucker_factor(k: int, parts: Parts) -> Block:
    *factors, core = parts
    for j, factor in enumerate(factors):
        factors[j], triangle = torch.linalg.qr(factor)
        core = core if j == k else ml.mode_product(core, triangle, j)
    moved = core.movedim(k + 1, 1)
    core = basis = torch.linalg.qr(moved.flatten(2).mT)[0].mT.reshape(moved.shape).movedim(1, k + 1)
    for j, factor in enumerate(factors):
        basis = basis if j == k else ml.mode_product(basis, factor, j)

    def rebuild(theta: Tensor) -> Parts:
        return [*factors[:k], theta.view_as(factors[k]), *factors[k + 1 :], core]

    return Block(partial(_along_mode, k, ml.unfold(basis, k).mT), rebuild)


def _cp_factor(k: int, parts: Parts) -> Block:
    # A term that has vanished gets a direction again, or no later step could use it.
    others = [part.where(part.norm(dim=1, keepdim=True) > 1e-150, 1.0) for part in parts[:k] + parts[k + 1 :]]
    others = [part / part.norm(dim=1, keepdim=True) for part in others]
    values, vectors = torch.linalg.eigh(ml.cp_gram(others))
    whiten = vectors * values.rsqrt().where(values > _SINGULAR * values[:, -1:], 0)[:, None]
    return Block(
        partial(_along_mode, k, ml.khatri_rao(others) @ whiten),
        lambda theta: [*others[:k], theta.view_as(parts[k]) @ whiten.mT, *others[k:]],
    )


def _tt_core(k: int, parts: Parts) -> Block:
    cores = list(parts)
    for j in range(k):
        basis, triangle = torch.linalg.qr(cores[j].flatten(1, 2))
        cores[j], cores[j + 1] = basis.reshape(cores[j].shape), ml.mode_product(cores[j + 1], triangle, 0)
    for j in range(len(cores) - 1, k, -1):
        basis, triangle = torch.linalg.qr(cores[j].flatten(2).mT)
        cores[j], cores[j - 1] = basis.mT.reshape(cores[j].shape), ml.mode_product(cores[j - 1], triangle, 2)
    one = cores[0].new_ones(len(cores[0]), 1, 1)
    left = ml.tt_chain(cores[:k])[:, 0] if k else one
    right = ml.tt_chain(cores[k + 1 :])[..., 0].mT if k + 1 < len(cores) else one

    def project(x: Tensor) -> Tensor:
        x = x.reshape(len(x), left.shape[1], cores[k].shape[2], right.shape[1])
        before, after = left.to(x.dtype), right.to(x.dtype)
        if (
            before.shape[1] * after.shape[2] > after.shape[1] * before.shape[2]
        ):  # the side that shrinks x most
            return torch.einsum("obqij,ojr->obqir", torch.einsum("bhij,ohq->obqij", x, before), after)
        return torch.einsum("obhir,ohq->obqir", torch.einsum("bhij,ojr->obhir", x, after), before)

    return Block(project, lambda theta: [*cores[:k], theta.view_as(cores[k]), *cores[k + 1 :]])


def _along_mode(k: int, basis: Tensor, x: Tensor) -> Tensor:
    """Multiply x's mode-k unfolding by basis (machine, other modes, R), as one product for all machines."""
    n, *shape = x.shape
    unfolded = x.movedim(k + 1, 1).reshape(n * shape[k], math.prod(shape) // shape[k])
    product = basis.to(x.dtype).mT.flatten(0, 1) @ unfolded.T
    return product.view(len(basis), -1, n, shape[k]).permute(0, 2, 3, 1)
