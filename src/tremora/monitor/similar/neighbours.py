"""Near neighbours among many unit vectors, in n log n time."""

import torch
from torch import Tensor

_LEAF = 2048
_TREES = 4


def neighbour_pairs(vectors: Tensor, k: int, seed: int) -> Tensor:
    """Return (pair, 2), the lower index first: each vector with the `k` that have the largest dot product.

    Up to 2,048 vectors the search is exact. More are halved again and again, each time across the direction
    in which a few random ones differ most, and searched within the parts; several such trees are merged.
    """
    n, generator = len(vectors), torch.Generator().manual_seed(seed)
    k = min(k, n - 1, _LEAF // 2 - 1)
    best = vectors.new_full((n, k), -torch.inf)
    nearest = torch.arange(n, device=vectors.device)[:, None].repeat(1, k)
    for _ in range(_TREES if n > _LEAF else 1):
        parts = [torch.arange(n, device=vectors.device)]
        while parts:
            part = parts.pop()
            own = vectors[part]
            if len(part) > _LEAF:
                some = own[torch.randint(len(part), (16,), generator=generator).to(own.device)]
                direction = torch.linalg.svd(some - some.mean(0), full_matrices=False).Vh[0]
                parts += part[(own @ direction).argsort()].chunk(2)
                continue
            values, indices = (own @ own.T).fill_diagonal_(-torch.inf).topk(k)
            found = part[indices]
            values[(found[:, :, None] == nearest[part][:, None]).any(-1)] = -torch.inf  # an earlier tree's
            best[part], kept = torch.cat([best[part], values], 1).topk(k)
            nearest[part] = torch.cat([nearest[part], found], 1).gather(1, kept)
    own = torch.arange(n, device=vectors.device)[:, None]
    keys = (own.minimum(nearest) * n + own.maximum(nearest))[own != nearest].unique()
    return torch.stack([keys // n, keys % n], 1)
