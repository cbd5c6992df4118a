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

    Attributes:
        descriptors: "volcano" is the thesis's Table 9 (34 in each domain), "fish" its Table 3 (28), each in
            the table's order, and "all" their union (40).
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
