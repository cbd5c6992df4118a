"""The largest values of the settings that size memory or time. docs/limits.md lists them."""

from numbers import Real
from typing import Any

from tremora.errors import TremoraError

MAXIMA = {
    "order": 10_000,
    "savgol_window": 10_001,
    "window": 2**18,
    "n_modes": 100,
    "trials": 2_000,
    "n_estimators": 50_000,
    "hidden_layer_sizes": 16_384,
    "n_init": 1_000,
    "n_sweeps": 1_000,
    "workers": 512,
    "trainer.batch_size": 16_384,
    "trainer.traces_per_event": 1_000,
    "pretrain.pairs": 2_048,
    "split.repeats": 1_000,
    "report.resamples": 100_000,
}
"""A name without a section holds for each of Tremora's own parts and sections that has such a setting."""


def check_maximum(key: str, value: Any) -> None:
    """Refuse a number past the limit of the dotted `key`, or a list that holds one."""
    *_, section, name = f".{key}".split(".")
    limit = MAXIMA.get(f"{section}.{name}") or MAXIMA.get(name)
    for number in value if isinstance(value, list | tuple) else [value]:
        if limit and isinstance(number, Real) and float(number) > limit:
            raise TremoraError(f"{key} is {number:,}, and the limit is {limit:,}. Lower it.")
