"""The 102 shape descriptors are at least 100 times faster than a plain per-trace NumPy version."""

from collections.abc import Callable

import numpy as np
import torch
from harness import Result, best_of, main
from scipy import fft

from tremora.features.shape import ShapeFeatures
from tremora.signal.shape import DESCRIPTORS, fft_length, shape_descriptors
from tremora.waveforms import Waveforms

RATE = 100.0


def plain_descriptors(z: np.ndarray, step: float, thresholds: tuple[float, ...]) -> dict[str, float]:
    """State each descriptor of one series as its definition reads. The tests hold the kernel to this."""
    n, energy, position = len(z), z**2, np.arange(len(z)) * step

    def moment(v: np.ndarray, order: int) -> float:
        return np.mean(((v - v.mean()) / v.std(ddof=1)) ** order)

    centroid = np.average(position, weights=energy)
    bandwidth = np.sqrt(np.average((position - centroid) ** 2, weights=energy))
    lean = np.average((position - centroid) ** 3, weights=energy) / bandwidth**3
    values = {
        "length": n,
        "mean": z.mean(),
        "std": z.std(ddof=1),
        "skewness": moment(z, 3),
        "kurtosis": moment(z, 4),
        "centroid": centroid,
        "bandwidth": bandwidth,
        "mean_skewness": np.sign(lean) * np.sqrt(abs(lean)),
        "mean_kurtosis": np.sqrt(np.average((position - centroid) ** 4, weights=energy) / bandwidth**4),
        "attack": np.diff(z).max() / n,
        "decay": np.diff(z).min() / n,
        "min_over_mean": z.min() / abs(z).mean(),
        "max_over_mean": z.max() / abs(z).mean(),
        "energy": energy.sum(),
        "energy_max": energy.max(),
        "energy_mean": energy.mean(),
        "energy_std": energy.std(ddof=1),
        "energy_skewness": moment(energy, 3),
        "energy_kurtosis": moment(energy, 4),
        "min": z.min(),
        "max": z.max(),
        "argmin": position[z.argmin()],
        "argmax": position[z.argmax()],
    }
    for bins in (5, 30, 500):
        p = np.histogram(z, bins)[0] / n
        values[f"shannon_{bins}"] = -np.sum(p[p > 0] * np.log2(p[p > 0]))
        values[f"renyi_2_{bins}"] = -np.log2(np.sum(p**2))
        values[f"renyi_inf_{bins}"] = -np.log2(p.max())
    for threshold in thresholds:
        below = z / z.max() < threshold
        values[f"crossings_{threshold}"] = np.count_nonzero(np.diff(below)) / n
        values[f"silence_{threshold}"] = below.mean()
    return values


def plain_trace(x: np.ndarray, rate: float, thresholds: tuple[float, ...] = (0.2,)) -> list[dict[str, float]]:
    x, n_fft = x.astype(np.float64), fft_length(len(x))
    spectrum = abs(np.fft.fft(x, n_fft))
    domains = [
        (x, 1 / rate),
        (spectrum[: n_fft // 2 + 1], rate / n_fft),
        (abs(np.fft.rfft(spectrum)), 1 / rate),
    ]
    return [plain_descriptors(z, step, thresholds) for z, step in domains]


def on_threads(threads: int, work: Callable[[], object]) -> Callable[[], None]:
    def limited() -> None:
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        try:
            work()
        finally:
            torch.set_num_threads(before)

    return limited


def run() -> list[Result]:
    threads, n, few = torch.get_num_threads(), 2000, 50
    t = np.arange(6000) / RATE
    x = (np.random.default_rng(0).normal(size=(n, len(t))) * (0.05 + t * np.exp(-t / 5))).astype(np.float32)
    waveforms, features = Waveforms.from_array(x, RATE), ShapeFeatures(weighting="equal")
    shape_descriptors(x[:2], RATE)

    def transforms() -> None:
        for block in np.split(x, n // 16):
            fft.dct(fft.rfft(block).real, 1)

    plain, ours, single, ffts, whole = best_of(
        lambda: [plain_trace(trace, RATE) for trace in x[:few]],
        lambda: shape_descriptors(x, RATE, names=DESCRIPTORS[:34]),
        on_threads(1, lambda: shape_descriptors(x, RATE, names=DESCRIPTORS[:34])),
        transforms,
        lambda: features.describe(waveforms),
        repeats=7,
    )
    plain *= n / few

    def detail(seconds: float, used: int, peer: float) -> str:
        ms = 1e3 / n
        return f"{seconds * ms:.3f} ms per 6,000 samples, threads: {used}; against {peer * ms:.3f} ms on one"

    return [
        Result(
            "Shape descriptors against plain NumPy",
            plain / ours,
            at_least=100,
            detail=detail(ours, threads, plain),
        ),
        Result("The same, on one thread", plain / single, detail=detail(single, 1, plain)),
        Result("The same, from Waveforms to rows", plain / whole, detail=detail(whole, threads, plain)),
        Result(
            "Shape descriptors' cost over that of their two FFTs",
            single / ffts,
            detail=detail(single, 1, ffts),
        ),
    ]


if __name__ == "__main__":
    main(run)
