"""The general shape descriptors of Malfante (2018), of a signal, its spectrum and the spectrum of that."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import fft

from tremora.signal.compiled import compiled
from tremora.signal.threads import in_blocks

Domain = Literal["time", "spectrum", "cepstrum"]
DOMAINS: tuple[Domain, ...] = ("time", "spectrum", "cepstrum")

# fmt: off
DESCRIPTORS = (
    "length", "mean", "std", "skewness", "kurtosis",
    "centroid", "bandwidth", "mean_skewness", "mean_kurtosis",
    "shannon_5", "shannon_30", "shannon_500",
    "renyi_2_5", "renyi_2_30", "renyi_2_500", "renyi_inf_5", "renyi_inf_30", "renyi_inf_500",
    "attack", "decay", "min_over_mean", "max_over_mean",
    "energy", "energy_max", "energy_mean", "energy_std", "energy_skewness", "energy_kurtosis",
    "min", "max", "argmin", "argmax",
    "crossings_0.2", "silence_0.2", "crossings_0.4", "silence_0.4",
    "crossings_0.6", "silence_0.6", "crossings_0.8", "silence_0.8",
)
"""The first 34 are the thesis's Table 9, in its order. The rest are the further thresholds of its Table 3."""
# fmt: on

_POSITIONS = [DESCRIPTORS.index(name) for name in ("centroid", "bandwidth", "argmin", "argmax")]
_AMPLITUDES = [DESCRIPTORS.index(name) for name in ("mean", "std", "attack", "decay", "min", "max")]
_ENERGIES = [DESCRIPTORS.index(name) for name in ("energy", "energy_max", "energy_mean", "energy_std")]

_BINS = 1500  # one histogram, whose bins merge into 5, 30 and 500
_CHUNK = 2048  # samples summed in float32 before the sum moves to float64
_FLAT = 1e-6  # of the peak: anything smaller is float32 rounding
_C_LOG_C = np.arange(1024) * np.log2(np.arange(1024).clip(1))

_kernel = compiled(fastmath=True, error_model="numpy")
f32 = np.float32


def shape_descriptors(
    x: Any, sampling_rate: float, domains: Sequence[Domain] = DOMAINS, names: Sequence[str] = DESCRIPTORS
) -> np.ndarray:
    """Return (trace, domain, descriptor) for finite traces (trace, time).

    The spectrum is the modulus of the Fourier transform, at `fft_length` points, and the cepstrum the modulus
    of the transform of that. Both are symmetric, so their first halves are described. Positions are in
    seconds, and in the spectrum in Hz.
    """
    x, scale = unit_peak(x) if np.asarray(x).dtype != f32 else (np.ascontiguousarray(x), np.ones(len(x)))
    n_traces, n = x.shape
    n_fft = fft_length(n)
    out = np.empty((len(domains), n_traces, len(DESCRIPTORS)))
    gain, columns = np.empty(n_traces), [DESCRIPTORS.index(name) for name in names]
    thresholds = max(max(columns) // 2 - 15, 0)  # each costs a pass, so only those asked for are counted

    def describe(rows: slice) -> None:
        padded = np.empty((len(x[rows]), n_fft), f32)
        _to_unit_peak(x[rows], padded, gain[rows])
        series = {"time": padded if n == n_fft else np.ascontiguousarray(padded[:, :n])}
        if set(domains) != {"time"}:
            series["spectrum"] = _modulus(fft.rfft(padded).view(f32))
        if "cepstrum" in domains:  # the transform of a symmetric sequence is the DCT-I of its first half
            cepstrum = fft.dct(series["spectrum"], 1)
            series["cepstrum"] = np.abs(cepstrum, out=cepstrum)
        for domain, target in zip(domains, out, strict=True):
            _describe(series[domain], thresholds, target[rows])

    in_blocks(describe, n_traces, traces_per_block(n))
    for domain, values in zip(domains, out, strict=True):
        _to_units(values, gain * scale, sampling_rate / n_fft if domain == "spectrum" else 1 / sampling_rate)
    return out.swapaxes(0, 1)[..., columns]


def describe_series(z: Any, step: float = 1.0) -> dict[str, np.ndarray]:
    """Return each descriptor, by name, of series (series, point) whose points lie `step` apart."""
    return dict(zip(DESCRIPTORS, shape_descriptors(z, 1 / step, ["time"])[:, 0].T, strict=True))


def fft_length(n: int) -> int:
    """Return the least even number from n up that has no prime factor above 5."""
    return 2 * fft.next_fast_len((n + 1) // 2, real=True)


def traces_per_block(n: int) -> int:
    """Return how many traces of n samples, with their transforms, make one thread's share of the cache."""
    count = max(2**17 // n, 1)
    return count // 8 * 8 or count  # the FFT takes up to eight traces at once


def unit_peak(x: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return traces (trace, time) as float32 with a peak of 1, and the peaks. A silent trace's is 1."""
    x = np.asarray(x, dtype=np.float64)
    peak = np.abs(x).max(-1)
    peak[peak == 0] = 1
    return (x / peak[:, None]).astype(f32, order="C"), peak


def _to_units(values: np.ndarray, gain: np.ndarray, step: float) -> None:
    values[:, _POSITIONS] *= step
    values[:, _AMPLITUDES] *= gain[:, None]
    values[:, _ENERGIES] *= gain[:, None] ** 2


@_kernel
def _ordered(bits: np.int32) -> np.int32:
    """Map a float32's bits to an integer of the same order, or back. Only integer extremes run in SIMD."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@_kernel
def _range(z: np.ndarray) -> tuple[f32, f32]:
    bits = z.view(np.int32)
    low = high = _ordered(bits[0])
    for i in range(len(bits)):
        low, high = min(low, _ordered(bits[i])), max(high, _ordered(bits[i]))
    return np.int32(_ordered(low)).view(f32), np.int32(_ordered(high)).view(f32)


@compiled()  # no fastmath, which could move the scaling to float32 and overflow
def _to_unit_peak(x: np.ndarray, padded: np.ndarray, gain: np.ndarray) -> None:
    for row in range(len(x)):
        z, target = x[row], padded[row]
        low, high = _range(z)
        gain[row] = max(-low, high) or 1.0
        factor = 1 / gain[row]
        for i in range(len(z)):
            target[i] = z[i] * factor
        target[len(z) :] = 0


@_kernel
def _modulus(pairs: np.ndarray) -> np.ndarray:
    out = np.empty((len(pairs), pairs.shape[1] // 2), f32)
    for row in range(len(pairs)):
        z, target = pairs[row], out[row]
        for i in range(len(target)):
            target[i] = np.sqrt(z[2 * i] * z[2 * i] + z[2 * i + 1] * z[2 * i + 1])
    return out


@_kernel
def _describe(series: np.ndarray, thresholds: int, out: np.ndarray) -> None:
    """Fill `out` (series, descriptor), with positions in points."""
    scratch, bins = np.empty(series.shape[1], f32), np.empty(_CHUNK, np.uint32)
    counts = np.empty((4, _BINS + 4), np.int32)
    for row in range(len(series)):
        z, values = series[row], out[row]
        low, high = _range(z)
        values[:] = 0
        values[0], values[28], values[29] = len(z), low, high
        if low == 0 and high == 0:
            continue
        _moments(z, low, high, values)
        _steps(z, low, high, thresholds, scratch, values)
        if high > low:
            _entropies(z, low, high, bins, counts, values)


@_kernel
def _moments(z: np.ndarray, low: f32, high: f32, out: np.ndarray) -> None:
    """Two passes: the means, then the central moments of the values, of their energy and of position."""
    n = len(z)
    peak = np.float64(max(-low, high))
    unit, per_point = f32(1 / peak), f32(1 / n)  # values and positions within ±1: no power overflows
    total = size = energy = moment = 0.0
    for start in range(0, n, _CHUNK):
        part = z[start : start + _CHUNK]
        a = b = c = d = f32(0)
        for i in range(len(part)):
            v = part[i] * unit
            a += v
            b += abs(v)
            c += v * v
            d += v * v * f32(np.int32(i))
        total, size, energy = total + np.float64(a), size + np.float64(b), energy + np.float64(c)
        moment += np.float64(d) + start * np.float64(c)
    mean, mean_energy, centroid = f32(total / n), f32(energy / n), moment / energy

    sums = np.zeros(9)
    for start in range(0, n, _CHUNK):
        part, origin = z[start : start + _CHUNK], f32(centroid - start)
        v2 = v3 = v4 = e2 = e3 = e4 = p2 = p3 = p4 = f32(0)
        for i in range(len(part)):
            v = part[i] * unit
            dv, de, dp = v - mean, v * v - mean_energy, (f32(np.int32(i)) - origin) * per_point
            a, b, c = dv * dv, de * de, dp * dp * v * v
            v2, v3, v4 = v2 + a, v3 + a * dv, v4 + a * a
            e2, e3, e4 = e2 + b, e3 + b * de, e4 + b * b
            p2, p3, p4 = p2 + c, p3 + c * dp, p4 + c * dp * dp
        for k, value in enumerate((v2, v3, v4, e2, e3, e4, p2, p3, p4)):
            sums[k] += value

    out[1] = total / n * peak if abs(mean) > 0.1 * _FLAT else 0
    out[2], out[3], out[4] = _standardised(sums[0], sums[1], sums[2], n, peak)
    out[5] = centroid
    spread = np.sqrt(sums[6] / energy)
    if spread * n > 1e-2:  # else all the energy is in one point
        skewness = sums[7] / energy / spread**3
        out[6] = spread * n
        out[7] = np.sign(skewness) * np.sqrt(abs(skewness))
        out[8] = np.sqrt(sums[8] / energy) / spread**2
    out[20], out[21] = low / (size / n * peak), high / (size / n * peak)
    out[22], out[23], out[24] = energy * peak**2, peak**2, energy / n * peak**2
    out[25], out[26], out[27] = _standardised(sums[3], sums[4], sums[5], n, peak**2)


@_kernel
def _standardised(m2: float, m3: float, m4: float, n: int, unit: float) -> tuple[float, float, float]:
    """Return the standard deviation, skewness and kurtosis from central sums; zeros for a constant."""
    std = np.sqrt(m2 / max(n - 1, 1))
    if std < 10 * _FLAT:
        return 0.0, 0.0, 0.0
    return std * unit, m3 / n / std**3, m4 / n / std**4


@_kernel
def _steps(z: np.ndarray, low: f32, high: f32, thresholds: int, scratch: np.ndarray, out: np.ndarray) -> None:
    """The steepest steps, the places of the extremes, and the counts at each threshold."""
    n = len(z)
    before, after = z[:-1], z[1:]
    if n > 1:
        for i in range(n - 1):
            scratch[i] = after[i] - before[i]
        fall, rise = _range(scratch[: n - 1])
        out[18], out[19] = rise / n, fall / n
    out[30], out[31] = _first(z, low), _first(z, high)
    for k in range(thresholds):
        # Just below the threshold, so that a value exactly on it stays on its side when the gain changes.
        threshold = f32(high * (0.2 * (k + 1)) - abs(high) * _FLAT * 0.2)
        crossings, silent = np.int32(0), np.int32(z[0] < threshold)
        for i in range(n - 1):
            silent = np.int32(silent + (after[i] < threshold))
            crossings = np.int32(crossings + ((after[i] < threshold) != (before[i] < threshold)))
        out[32 + 2 * k], out[33 + 2 * k] = crossings / n, silent / n


@_kernel
def _first(z: np.ndarray, value: f32) -> int:
    for start in range(0, len(z), 256):  # a loop with no exit runs in SIMD, so search by blocks
        part, found = z[start : start + 256], False
        for i in range(len(part)):
            found |= part[i] == value
        if found:
            for i in range(len(part)):
                if part[i] == value:
                    return start + i
    return 0


@_kernel
def _entropies(
    z: np.ndarray, low: f32, high: f32, bins: np.ndarray, counts: np.ndarray, out: np.ndarray
) -> None:
    n = len(z)
    # Four histograms in turn: neighbours often share a bin, and one counter would make them wait in line.
    c0, c1, c2, c3 = counts[0], counts[1], counts[2], counts[3]
    for i in range(_BINS):
        c0[i] = c1[i] = c2[i] = c3[i] = 0
    per_unit = f32(_BINS / (high - low))
    for start in range(0, n, _CHUNK):
        part = z[start : start + _CHUNK]
        for i in range(len(part)):
            # The small shift keeps a value on a bin's edge in the upper bin. The bound holds even for NaN.
            bins[i] = min(np.uint32(np.int32((part[i] - low) * per_unit + f32(5e-4))), np.uint32(_BINS - 1))
        for i in range(len(part) // 4):
            c0[bins[4 * i]] += 1
            c1[bins[4 * i + 1]] += 1
            c2[bins[4 * i + 2]] += 1
            c3[bins[4 * i + 3]] += 1
        for i in range(len(part) // 4 * 4, len(part)):
            c0[bins[i]] += 1
    for i in range(_BINS):
        c0[i] += c1[i] + c2[i] + c3[i]
    for i in range(500):
        c1[i] = c0[3 * i] + c0[3 * i + 1] + c0[3 * i + 2]
    for i in range(30):
        count = 0
        for j in range(50):
            count += c0[50 * i + j]
        c2[i] = count
    for i in range(5):
        c3[i] = c2[6 * i : 6 * i + 6].sum()
    for k, histogram in enumerate((c3[:5], c2[:30], c1[:500])):
        c_log_c, squares, largest = 0.0, 0, 0
        for i in range(len(histogram)):
            c = histogram[i]
            c_log_c += _C_LOG_C[np.uint32(c)] if c < len(_C_LOG_C) else c * np.log2(np.float64(c))
            squares += np.int64(c) * c
            largest = max(largest, c)
        out[9 + k] = np.log2(n) - c_log_c / n
        out[12 + k] = -np.log2(squares / n / n)
        out[15 + k] = -np.log2(largest / n)
