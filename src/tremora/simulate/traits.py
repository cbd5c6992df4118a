"""What sets one simulated volcano apart from another, and stays the same in all its scenes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from tremora.simulate.trains import SKIRT, Dice, Train

OWN_CLASSES = ("VT", "LP", "hybrid", "rockfall", "tremor")
"""The kinds of event that a volcano itself makes."""

SCALES = (0.6, 2.4)
"""The range of volcanoes' scales of frequency."""

N_SITES = 12


@dataclass(frozen=True)
class Traits:
    """The defaults describe volcanoes at large: each event then has its own path, and each scene its sites.

    Attributes:
        frequency_scale: multiplies the textbook frequencies of all the volcano's own sources.
        quality, travel_s: the ranges of its paths' quality factor Q, and of the P wave's time to a station.
        surface_loss: how many times more its loose ground dulls the slow surface waves of a rockfall.
        skirt: the power beside its sources' bands, over that in them.
        damping: how many times wider the resonances of its cracks are. Gas rings longer than magma.
        reverberation: what its scattering makes of every local event, with a size relative to the event's.
        pitch, length: for some classes, a further factor on their frequencies and on their durations.
        sites: the seed of its `N_SITES` stations, of which a scene takes some.
    """

    frequency_scale: float = 1.0
    quality: tuple[float, float] = (50, 600)
    travel_s: tuple[float, float] = (0.2, 3.5)
    surface_loss: float = 1.0
    skirt: float = SKIRT
    damping: float = 1.0
    reverberation: Train | None = None
    pitch: Mapping[str, float] = field(default_factory=dict)
    length: Mapping[str, float] = field(default_factory=dict)
    sites: int | None = None

    @classmethod
    def drawn(cls, dice: Dice, frequency_scale: float | None = None, oddness: float = 0.15) -> Traits:
        """Draw a volcano. `oddness` is the deviation of each class's log frequency from that scale."""
        within = dice.log_uniform
        scale, quality, travel_s = (within(*span) for span in (SCALES, (70, 400), (0.4, 2)))
        return cls(
            frequency_scale or scale,
            (quality / 1.5, quality * 1.5),
            (travel_s / 2, travel_s * 1.8),
            within(2, 20),
            within(SKIRT, 0.03),
            within(0.8, 4),
            Train(0, within(0.03, 0.35), within(1.5, 5), within(0.5, 1), within(1, 6), within(4, 16)),
            {label: dice.factor(oddness) for label in OWN_CLASSES},
            {label: dice.factor(2 * oddness) for label in OWN_CLASSES},
            int(dice.rng.integers(1 << 62)),
        )
