"""The shape descriptors of Malfante (2018), as a feature set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from tremora.errors import TremoraError
from tremora.features.per_trace import TraceFeatures, chosen_domains
from tremora.signal.shape import DESCRIPTORS, DOMAINS, Domain, shape_descriptors

# fmt: off
_TABLES = {
    "volcano": DESCRIPTORS[:34],
    "fish": (
        "centroid", "bandwidth", "std", "skewness", "kurtosis", "mean_skewness", "mean_kurtosis",
        "shannon_5", "shannon_30", "shannon_500", "renyi_2_30", "renyi_inf_30", "attack", "decay",
        "crossings_0.2", "crossings_0.4", "crossings_0.6", "crossings_0.8",
        "silence_0.2", "silence_0.4", "silence_0.6", "silence_0.8",
        "mean", "max_over_mean", "min_over_mean", "energy_std", "energy_skewness", "energy_kurtosis",
    ),
    "all": DESCRIPTORS,
}
# fmt: on


@dataclass(eq=False, repr=False, kw_only=True)
class ShapeFeatures(TraceFeatures):
    """Moments, entropies and extremes of each trace, its spectrum and its cepstrum: (domain, descriptor).

    The spectrum is the modulus of the Fourier transform, at the next even length with no prime factor above
    5. The cepstrum is the modulus of the transform of that, with no logarithm. Both are symmetric, so their
    first halves are described. Positions are in seconds, and in the spectrum in Hz.

    For a series z of n points at positions i, with the energies Eᵢ = zᵢ² and their sum E:

    - `length` is n, and `std` divides by n − 1. `kurtosis` is the mean of ((z − mean) / std)⁴.
    - `centroid` is c = ΣiEᵢ / E, and `bandwidth` is B = √(Σ(i − c)²Eᵢ / E). `mean_skewness` and
      `mean_kurtosis` are the signed square roots of Σ(i − c)³Eᵢ / (EB³) and Σ(i − c)⁴Eᵢ / (EB⁴).
    - `shannon_k`, `renyi_2_k` and `renyi_inf_k` are entropies in bits, of a histogram with k bins.
    - `attack` and `decay` are the largest and the smallest of (zᵢ − zᵢ₋₁) / n. The thesis's decay, as
      written, is only minus its attack.
    - `min_over_mean` and `max_over_mean` divide by the mean of |z|, since a filtered trace's mean is zero.
    - `energy` is E, and the other `energy_` descriptors are statistics of Eᵢ.
    - `crossings_t` and `silence_t` count the crossings of t · max z and the points below it, over n. Table 9
      does not give its t, which is 0.2 here.

    A moment that would divide by zero, as in a constant series, is 0.

    Attributes:
        descriptors: "volcano" is the thesis's Table 9 (34 in each domain), "fish" its Table 3 (28), each in
            the table's order, and "all" their union (40).
        domains: some of "time", "spectrum" and "cepstrum".
    """

    descriptors: Literal["volcano", "fish", "all"] = "volcano"
    domains: Sequence[Domain] = DOMAINS
    span: Literal["auto", "record", "event"] = "auto"

    def axes(self) -> dict[str, list[str]]:
        if self.descriptors not in _TABLES:
            raise TremoraError(f'descriptors must be "volcano", "fish" or "all", not "{self.descriptors}".')
        return {
            "domain": chosen_domains(self.domains, DOMAINS),
            "descriptor": list(_TABLES[self.descriptors]),
        }

    def measure(self, x: np.ndarray, sampling_rate: float) -> np.ndarray:
        axes: dict[str, Any] = self.axes()
        return shape_descriptors(x, sampling_rate, axes["domain"], axes["descriptor"])
