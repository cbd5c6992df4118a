"""10,000 events embed faster than with scikit-learn's SpectralEmbedding, and 50,000 stay under 4 GB.

Both methods find the same 15 neighbours and 8 coordinates. The events are simulated: a curved sheet of two
hidden variables, which suits scikit-learn's sparse factorisation, and one of five, which is more like a
catalogue. The memory is a fresh process's peak, imports and data included.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from harness import Result, best_of, main
from sklearn.manifold import SpectralEmbedding

from tremora.learn.manifold.diffusion import DiffusionMap
from tremora.learn.manifold.multiview import MultiViewMap


def simulated(n: int, hidden: int, width: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    X = np.sin(rng.uniform(-1, 1, (n, hidden)) @ rng.normal(size=(hidden, width))).astype(np.float32)
    return X + np.float32(0.1) * rng.standard_normal(X.shape, dtype=np.float32)


def large_map() -> tuple[float, float]:
    X = simulated(50_000, 5, 3 * 256).reshape(-1, 3, 256)
    began = time.perf_counter()
    MultiViewMap(8, n_neighbors=15).fit(X).transform(X[:1000])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return peak / 1e9, time.perf_counter() - began


def run() -> list[Result]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        gigabytes, seconds = pool.submit(large_map).result()
    results = []
    for hidden in 2, 5:
        X = simulated(10_000, hidden, 256)
        peer = SpectralEmbedding(8, n_neighbors=16, n_jobs=-1, random_state=0)  # it counts the event itself
        ours, theirs = best_of(partial(DiffusionMap(8, 15).fit, X), partial(peer.fit, X), repeats=2)
        claim = f"Diffusion map of 10,000 events ({hidden} hidden variables), speed over SpectralEmbedding"
        results.append(
            Result(claim, theirs / ours, at_least=1, detail=f"{ours:.2f} s against {theirs:.2f} s")
        )
    claim = "Peak memory of a three-view map of 50,000 events"
    return [*results, Result(claim, gigabytes, "GB", at_most=4, detail=f"{seconds:.0f} s")]


if __name__ == "__main__":
    main(run)
