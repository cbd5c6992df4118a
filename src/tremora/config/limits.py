"""The largest values of the settings that size memory or time. docs/limits.md lists them."""

from dataclasses import is_dataclass
from numbers import Real
from typing import TypeVar

from tremora.config.build import parameters
from tremora.errors import TremoraError

T = TypeVar("T")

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
    "trainer.devices": 64,
    "background.count": 1_000_000,
    "background.max_windows": 10_000,
    "pretrain.pairs": 2_048,
    "split.repeats": 1_000,
    "report.resamples": 100_000,
}
"""A name without a section holds for each of Tremora's own parts and sections that has such a setting."""

_SLOWEST_HZ = 0.01


def within_limits(settings: T, where: str) -> T:
    """Return a section or a part that a user has asked for, if none of its numbers is past its limit.

    A stored model's are not checked: an earlier release may have trained it past them.
    """
    for name in parameters(type(settings)) if type(settings).__module__.startswith("tremora.") else ():  # type: ignore[arg-type]
        key, value = f"{where}.{name}".lstrip("."), getattr(settings, name)
        if is_dataclass(value):
            within_limits(value, key)
        limit = MAXIMA.get(f"{where.rpartition('.')[2]}.{name}") or MAXIMA.get(name)
        for number in value if isinstance(value, list | tuple) else [value]:
            if limit and isinstance(number, Real) and float(number) > limit:
                raise TremoraError(f"{key} is {number:,}, and the limit is {limit:,}. Lower it.")
        if (
            key.endswith("preprocess.sampling_rate")
            and isinstance(value, Real)
            and float(value) < _SLOWEST_HZ
        ):
            raise TremoraError(f"{key} must be at least {_SLOWEST_HZ}, not {value}. Raise it.")
    return settings
