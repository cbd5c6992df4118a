"""Empirical mode decomposition (Huang et al. 1998) and its two ensemble variants."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from tremora.errors import TremoraError
from tremora.signal.compiled import compiled
from tremora.signal.threads import in_blocks

_NOTHING_LEFT = 1e-6  # of the trace's range: a remainder this small is float32 rounding

# The columns of the table of knots: position, value and the cubic's other coefficients; then the solver's
# scratch, which shares columns with the coefficients that it writes last.
_X, _Y, _B, _C, _D = range(5)
_UPPER, _CHORD, _INVERSE = _C, _D, 5

_kernel = compiled(fastmath={"contract", "reassoc", "nsz"}, error_model="numpy")
u = np.uint64  # an unsigned index needs no test for being negative


@dataclass(frozen=True)
class EMD:
    """Split traces into intrinsic mode functions, fastest first.

    A sifting takes away the mean of two cubic splines, through the maxima and through the minima. It is the
    last if it began with all maxima above zero and all minima below, took away less than `tolerance` of the
    energy, and left as many extrema as zero crossings, to within one. Lara et al. (2020) give no threshold,
    and their formula divides by each sample.

    PyEMD finds the same modes with `EMD(std_thr=0, svar_thr=0, range_thr=0, total_power_thr=0,
    MAX_ITERATION=101)`.

    Attributes:
        method: "eemd" averages the modes of `trials` noisy copies (Wu and Huang 2009). "ceemd", the complete
            ensemble (Torres et al. 2011), averages one mode at a time and so leaves no noise behind.
        max_siftings: the most siftings for one mode.
        noise: the added noise's standard deviation, as a share of the signal's.
        seed: of the noise, which is the same for every trace, so that no trace depends on its batch.
    """

    method: Literal["emd", "eemd", "ceemd"] = "emd"
    tolerance: float = 0.2
    max_siftings: int = 100
    trials: int = 20
    noise: float = 0.2
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in ("emd", "eemd", "ceemd"):
            raise TremoraError(f'The method must be "emd", "eemd" or "ceemd", not "{self.method}".')
        if min(self.max_siftings, self.trials) < 1 or min(self.tolerance, self.noise) < 0:
            raise TremoraError(
                "max_siftings and trials must be at least 1, and tolerance and noise at least 0."
            )

    def __call__(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the modes (trace, mode, time) and the trend (trace, time), which sum to x (trace, time).

        A trace with fewer modes than another is padded with modes of zeros.
        """
        x = np.asarray(x, dtype=np.float64)
        found: list[Any] = [None] * len(x)

        def decompose(rows: slice) -> None:
            found[rows] = [self.modes(trace) for trace in x[rows]]

        in_blocks(decompose, len(x), 1)
        modes = np.zeros((len(x), max(map(len, found), default=0), x.shape[1]))
        for target, own in zip(modes, found, strict=True):
            target[: len(own)] = own
        return modes, x - modes.sum(1)

    def modes(self, trace: Any) -> np.ndarray:
        """Return the modes (mode, time) of one trace, without the trend."""
        x = np.asarray(trace, dtype=np.float64)
        if not np.isfinite(x).all():
            raise TremoraError("EMD got a trace that holds NaN or infinity. Fill or cut out its gaps first.")
        if len(x) < 5 or x.min() == x.max():
            return np.empty((0, len(x)))
        scale = 2.0 ** np.frexp(np.ptp(x))[1]  # a power of two changes no digit
        method = {"emd": self._plain, "eemd": self._ensemble, "ceemd": self._complete_ensemble}[self.method]
        return method(x / scale) * scale

    def strongest(self, trace: Any, n: int) -> np.ndarray:
        """Return the n modes (n, time) with the most variance, fastest first. Those lacking are zeros."""
        modes = self.modes(trace)
        chosen = modes[np.sort(np.argsort(-modes.var(1), kind="stable")[:n])] if modes.size else modes
        return np.concatenate([chosen, np.zeros((n - len(chosen), modes.shape[1]))])

    def _plain(self, x: np.ndarray, limit: int | None = None) -> np.ndarray:
        modes = np.empty((limit or _most_modes(len(x)), len(x)))
        return modes[: _decompose(x.copy(), modes, float(self.tolerance), self.max_siftings)]

    def _ensemble(self, x: np.ndarray) -> np.ndarray:
        total, count = np.zeros((_most_modes(len(x)), len(x))), 0
        for noise in _white_noise(self.seed, self.trials, len(x)):
            modes = self._plain(x + self.noise * x.std() * noise)
            total[: len(modes)] += modes
            count = max(count, len(modes))
        return total[:count] / self.trials

    def _complete_ensemble(self, x: np.ndarray) -> np.ndarray:
        noises, rest = _noise_modes(self, len(x)), x.copy()
        modes: list[np.ndarray] = []
        for k in range(_most_modes(len(x))):
            if np.ptp(rest) < _NOTHING_LEFT or _extrema(rest, np.empty(len(x), np.int64)) < 3:
                break
            level = self.noise * rest.std()
            copies = (rest + level * noise[k] if k < len(noise) else rest for noise in noises)
            modes.append(np.sum([self._plain(copy, 1).sum(0) for copy in copies], axis=0) / self.trials)
            rest -= modes[-1]
        return np.reshape(modes, (len(modes), len(x)))


def _most_modes(n: int) -> int:
    """Each mode has about half the extrema of the one before, so this bound only ensures an end."""
    return 2 * n.bit_length()


def _white_noise(seed: int, trials: int, n: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((trials, n))


@lru_cache(maxsize=2)
def _noise_modes(emd: EMD, n: int) -> list[np.ndarray]:
    """Return, for each trial, its white noise followed by the modes of that, each with unit variance."""
    stages = [np.vstack([noise, emd._plain(noise)]) for noise in _white_noise(emd.seed, emd.trials, n)]
    return [stage / stage.std(1, keepdims=True) for stage in stages]


@_kernel
def _decompose(rest: np.ndarray, modes: np.ndarray, tolerance: float, max_siftings: int) -> int:
    """Move modes out of `rest` into `modes`, and return their number."""
    n = len(rest)
    extrema = np.empty(n, np.int64)
    knots = np.empty((n + 8, 6))
    starts = np.zeros(n, np.uint8)
    for found in range(len(modes)):
        if rest.max() - rest.min() < _NOTHING_LEFT:
            return found
        h = modes[found]
        for i in range(n):
            h[i] = rest[i]
        count = _extrema(h, extrema)
        for _ in range(max_siftings):
            if count < 3:
                return found
            n_knots, centred = _place_knots(h, extrema[:count], knots)
            _fit_splines(knots[:n_knots])
            removed = _subtract_mean(h, knots[:n_knots], starts)
            count = _extrema(h, extrema)
            if centred and removed < tolerance and abs(count - _zero_crossings(h)) <= 1:
                break
        if count < 3:
            return found
        for i in range(n):
            rest[i] -= h[i]
    return len(modes)


@_kernel
def _extrema(h: np.ndarray, out: np.ndarray) -> int:
    """List the maxima and minima, which alternate. A flat top counts once, at its middle."""
    before, after = h[:-1], h[1:]
    flat = False
    for i in range(len(before)):
        flat |= before[i] == after[i]
    if not flat:
        k, rising = u(0), after[0] > before[0]
        for i in range(len(before)):  # no branch: in the first modes it could not be predicted
            now = after[i] > before[i]
            out[k] = i
            k += u(now != rising)
            rising = now
        return int(np.int64(k))
    count, direction, level_since = 0, 0, 0
    for i in range(len(before)):
        if after[i] != before[i]:
            turn = 1 if after[i] > before[i] else -1
            if turn == -direction:
                out[count] = round((level_since + i) / 2)
                count += 1
            direction, level_since = turn, i + 1
    return count


@_kernel
def _zero_crossings(h: np.ndarray) -> int:
    before, after = h[:-1], h[1:]
    count = int(h[0] == 0)
    for i in range(len(before)):
        count += (before[i] * after[i] < 0) | ((after[i] == 0) & (before[i] != 0))
    return count


@_kernel
def _mirror(h: np.ndarray, nearest: np.ndarray, edge: int) -> tuple[int, np.ndarray]:
    """Return an axis and the samples whose images in it extend the alternating extrema past `edge`.

    This is the rule of Rilling, Flandrin and Gonçalves (2003), with two images for each envelope.
    """
    first, second = h[nearest[0]], h[nearest[1]]
    if (h[edge] - second) * (first - second) <= 0:  # the edge overshoots, so it is an extremum itself
        return edge, np.concatenate((np.full(1, edge), nearest[:3]))
    others = nearest[1:5]
    if abs(others[-2] - nearest[0]) >= abs(edge - nearest[0]):  # both envelopes then reach the edge
        return nearest[0], others.copy()
    # Mirrored in the edge, the first extremum would neighbour itself: swap pairs so that the kinds alternate.
    return edge, nearest[np.array([1, 0, 3, 2])[: len(nearest) // 2 * 2]]


@_kernel
def _place_knots(h: np.ndarray, extrema: np.ndarray, knots: np.ndarray) -> tuple[int, bool]:
    """Write position and value in `knots`. Even rows are one envelope, odd rows the other.

    Return the number of knots, and whether no maximum is below zero and no minimum above.
    """
    axis, sources = _mirror(h, extrema[:5].copy(), 0)
    k = 0
    for i in sources[::-1]:
        knots[k, _X], knots[k, _Y] = 2 * axis - i, h[i]
        k += 1
    for i in extrema:
        knots[u(k), _X], knots[u(k), _Y] = i, h[u(i)]
        k += 1
    axis, images = _mirror(h, extrema[::-1][:5].copy(), len(h) - 1)
    for i in images:
        knots[k, _X], knots[k, _Y] = 2 * axis - i, h[i]
        k += 1
    sign = 1.0 if (h[extrema[0]] > h[extrema[1]]) == (len(sources) % 2 == 0) else -1.0
    for j in range(k):
        if sign * knots[j, _Y] < 0:
            return k, False
        sign = -sign
    return k, True


@_kernel
def _fit_splines(knots: np.ndarray) -> None:
    """Write each knot's cubic, y + b·t + c·t² + d·t³, in its row. The ends are not-a-knot.

    The slopes b solve a tridiagonal system. Both envelopes are solved in one sweep, two rows apart, so that
    the processor works on one while the other waits for its division.
    """
    n = len(knots)
    for j in range(n - 2):
        knots[j, _INVERSE] = 1 / (knots[j + 2, _X] - knots[j, _X])
        knots[j, _CHORD] = (knots[j + 2, _Y] - knots[j, _Y]) * knots[j, _INVERSE]
    for j in range(2):
        diagonal, upper, side = _end_row(knots, j, j + 2, (n + 1 - j) // 2)
        knots[j, _UPPER], knots[j, _B] = upper / diagonal, side / diagonal
    for j in range(n - 4):
        left, right = knots[j + 2, _X] - knots[j, _X], knots[j + 4, _X] - knots[j + 2, _X]
        side = 3 * (right * knots[j, _CHORD] + left * knots[j + 2, _CHORD])
        pivot = 1 / (2 * (left + right) - right * knots[j, _UPPER])
        knots[j + 2, _UPPER], knots[j + 2, _B] = left * pivot, (side - right * knots[j, _B]) * pivot
    for j in range(n - 2, n):
        diagonal, lower, side = _end_row(knots, j - 2, j - 4, j // 2 + 1)
        knots[j, _B] = (side - lower * knots[j - 2, _B]) / (diagonal - lower * knots[j - 2, _UPPER])
    for back in range(n - 2):
        k = u(n - 3 - back)
        following, chord, inverse = knots[k + u(2), _B], knots[k, _CHORD], knots[k, _INVERSE]
        slope = knots[k, _B] - knots[k, _UPPER] * following
        bend = (slope + following - 2 * chord) * inverse
        knots[k, _B], knots[k, _C], knots[k, _D] = slope, (chord - slope) * inverse - bend, bend * inverse


@_kernel
def _end_row(knots: np.ndarray, outer: int, inner: int, size: int) -> tuple[float, float, float]:
    """Return the diagonal, off-diagonal and right side of an end's equation, from its two last intervals."""
    if size == 3:  # too few knots for not-a-knot: a natural end
        return 2.0, 1.0, 3 * knots[outer, _CHORD]
    a, b = knots[outer + 2, _X] - knots[outer, _X], knots[inner + 2, _X] - knots[inner, _X]
    return b, a + b, ((3 * a + 2 * b) * b * knots[outer, _CHORD] + a * a * knots[inner, _CHORD]) / (a + b)


@_kernel
def _subtract_mean(h: np.ndarray, knots: np.ndarray, starts: np.ndarray) -> float:
    """Take the envelopes' mean from h, and return its energy as a share of h's. `starts` is zero scratch."""
    n, k = len(h), u(1)
    # Between two neighbouring knots the mean is a single cubic, which halves the work at each sample.
    for back in range(len(knots) - 3):
        k, j = u(len(knots) - 3 - back), u(len(knots) - 4 - back)
        x = knots[k, _X]
        t, y, b, c, d = x - knots[j, _X], knots[j, _Y], knots[j, _B], knots[j, _C], knots[j, _D]
        knots[k, _Y] = 0.5 * (knots[k, _Y] + y + t * (b + t * (c + t * d)))
        knots[k, _B] = 0.5 * (knots[k, _B] + b + t * (2 * c + 3 * t * d))
        knots[k, _C] = 0.5 * (knots[k, _C] + c + 3 * t * d)
        knots[k, _D] = 0.5 * (knots[k, _D] + d)
        if x <= 0:
            break
        if x < n:
            starts[u(np.int64(x))] = 1
    position, removed, energy = 0.0, 0.0, 0.0
    for i in range(n):
        k += u(starts[i])
        t = position - knots[k, _X]
        mean = knots[k, _Y] + t * (knots[k, _B] + t * (knots[k, _C] + t * knots[k, _D]))
        removed += mean * mean
        energy += h[i] * h[i]
        h[i] -= mean
        position += 1
    starts[:] = 0
    return removed / energy
