"""Sample entropy over several scales (Costa, Goldberger and Peng 2002)."""

import numpy as np

from tremora.signal.compiled import compiled

MAX_TEMPLATES = 2048
"""Pairs of templates are compared, so a longer series gives only this many, evenly spaced."""


def multiscale_entropy(x: np.ndarray, scales: int = 5, tolerance: float = 0.15) -> np.ndarray:
    """Return the mean sample entropy (series,) of x (series, point), averaged in blocks of 1 to `scales`.

    Sample entropy is ln(B / A), where B pairs of templates agree over two points and A over three, to within
    `tolerance` times the series' standard deviation. A count of 0 is taken as 1.
    """
    std = x.std(1, keepdims=True, dtype=np.float64)
    z = (x / np.where(std > 0, std, 1)).astype(np.float32)
    total = np.zeros(len(x))
    for scale in range(1, scales + 1):
        n = z.shape[1] // scale
        if n < 4:
            break
        coarse = np.mean([z[:, k : n * scale : scale] for k in range(scale)], axis=0)
        stride = -(-(n - 2) // MAX_TEMPLATES)
        order = np.argsort(coarse[:, : n - 2 : stride], axis=1) * stride
        total += _sample_entropy(np.ascontiguousarray(coarse), order, np.float32(tolerance))
    return total / scales


@compiled()
def _sample_entropy(z: np.ndarray, order: np.ndarray, radius: np.float32) -> np.ndarray:
    """`order` lists the templates by their first point, so those that agree there lie side by side."""
    out = np.empty(len(z))
    for row in range(len(z)):
        first, second, third = z[row][order[row]], z[row][order[row] + 1], z[row][order[row] + 2]
        twos = threes = end = 0
        for i in range(len(first)):
            end = max(end, i + 1)
            while end < len(first) and first[end] - first[i] <= radius:
                end += 1
            b = a = np.int32(0)
            for j in range(np.uint64(i + 1), np.uint64(end)):
                near = abs(second[j] - second[i]) <= radius
                b = np.int32(b + near)
                a = np.int32(a + (near & (abs(third[j] - third[i]) <= radius)))
            twos, threes = twos + int(b), threes + int(a)
        out[row] = np.log(max(twos, 1) / max(threes, 1))
    return out
