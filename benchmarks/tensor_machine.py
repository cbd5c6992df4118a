"""A support Tucker machine fits at least 30× as fast as the same alternation on libsvm, with an objective no
worse, and its time and memory grow about linearly with the events.

The data are standardised feature tensors of simulated events, 770 × 2 × 3 × 56 in five classes, with the
rank (2, 3, 5) and C = 100 of Peixoto et al. (2021). The peer takes the same whitened steps from the same
spectral start, and stops by the same rule.

libsvm slows down where classes overlap. So there are two cases: a fifth of the labels wrong, about the share
by which routine and reviewed labels differ on Montserrat, and clean labels, which the features separate.
Both solvers run to their end on all classes. libsvm uses one core, and Tremora all that torch has.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from harness import Result, best_of, main
from sklearn.svm import SVC

from tremora.data import simulate
from tremora.features.tensor import FeatureTensor
from tremora.learn.tensor.problem import HingeProblem
from tremora.learn.tensor.steps import steps
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.nn import TuckerLayer
from tremora.waveforms import Waveforms

EVENTS, SHAPE, RANK, C, TOL = 770, (2, 3, 56), (2, 3, 5), 100.0, 1e-3
CLASSES = simulate.CLASSES[:5]


def simulated(n: int) -> tuple[np.ndarray, np.ndarray]:
    rng, rate, samples = np.random.default_rng(0), 25.0, 512
    y, rows = np.arange(n) % len(CLASSES), []
    for labels in y.reshape(-1, 110):
        motion = [simulate.ground_motion(CLASSES[k], rng, samples, rate) for k in labels]
        x = np.stack([event + simulate.noise(rng, samples, rate) for event in motion])[:, ::2]
        rows.append(FeatureTensor().fit_transform(Waveforms.from_array(x, rate)))
    X = np.concatenate(rows).astype(np.float64)
    return ((X - X.mean(0)) / X.std(0)).reshape(n, *SHAPE), y


def fit(X: np.ndarray, y: np.ndarray) -> SupportTensorMachine:
    return SupportTensorMachine("tucker", RANK, C, tol=TOL).fit(X, y)


@torch.no_grad()
def fit_with_libsvm(X: np.ndarray, y: np.ndarray) -> list[float]:
    """Return each class's objective."""
    objectives: list[float] = []
    x = torch.from_numpy(X)
    for k in range(len(CLASSES)):
        sign, layer = np.where(y == k, 1.0, -1.0), TuckerLayer(SHAPE, 1, RANK).double()
        every, ones = np.arange(len(X)), np.ones(len(X))
        problem = HingeProblem.of(X.reshape(len(X), -1), every, SHAPE, sign[None], C * ones, x.device)
        layer.load_weight(*problem.ridge())
        before, objective = np.inf, float(problem.objective(layer))
        while before - objective > TOL * objective:
            before = objective
            for step in steps(layer):
                block = step(layer.parts())
                svm = SVC(kernel="linear", C=C).fit(block.project(x)[0].flatten(1).numpy(), sign)
                layer.load_parts(block.rebuild(torch.tensor(svm.coef_)), svm.intercept_)
                objective = min(objective, float(problem.objective(layer)))
        objectives.append(objective)
    return objectives


def peak_growth(X: np.ndarray, y: np.ndarray) -> float:
    """Return the megabytes by which a fit raises the resident memory of a fresh process (Linux)."""

    def status(key: str) -> float:
        return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1024

    fit(X[:20], y[:20])
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = status("VmRSS")
    fit(X, y)
    return status("VmHWM") - before


def compare(X: np.ndarray, y: np.ndarray, case: str, at_least: float | None) -> list[Result]:
    reached = fit(X, y).objective_
    (ours,) = best_of(lambda: fit(X, y), repeats=2)
    began = time.perf_counter()
    peer_reached = fit_with_libsvm(X, y)
    peer, detail = time.perf_counter() - began, f"{reached.sum():.0f} against {sum(peer_reached):.0f}"
    speed = f"Support Tucker machine against libsvm, {case}"
    return [
        Result(speed, peer / ours, at_least=at_least, detail=f"{ours:.2f} s against {peer:.1f} s"),
        Result(
            f"Its objective over libsvm's, {case}",
            reached.sum() / sum(peer_reached),
            at_most=1,
            detail=detail,
        ),
    ]


def run() -> list[Result]:
    many, clean = simulated(10 * EVENTS)
    rng = np.random.default_rng(1)
    wrong = (clean + rng.integers(1, len(CLASSES), len(clean))) % len(CLASSES)
    labels = np.where(rng.random(len(clean)) < 0.2, wrong, clean)
    X, y = many[:EVENTS], labels[:EVENTS]
    X = (X - X.mean(0)) / X.std(0)
    results = compare(X, y, "overlapping classes", 30) + compare(X, clean[:EVENTS], "separable classes", None)
    small, large = best_of(lambda: fit(X, y), lambda: fit(many, labels), repeats=1)
    results.append(
        Result("Its time at ten times the events", large / small, at_most=15, detail=f"{large:.1f} s")
    )
    if Path("/proc/self/clear_refs").exists():
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            low, high = pool.map(peak_growth, (X, many), (y, labels))
        results.append(
            Result(
                "Its memory at ten times the events",
                high / low,
                at_most=15,
                detail=f"{high:.0f} MB against {low:.0f} MB",
            )
        )
    return results


if __name__ == "__main__":
    main(run)
