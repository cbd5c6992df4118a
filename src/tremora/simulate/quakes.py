"""The sources of a scene by class, and the wave trains that each sends to a station.

The ranges are textbook ones, drawn evenly in their logarithm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from tremora.simulate.trains import Dice, Train
from tremora.simulate.traits import Traits

SHARES = {
    "VT": 0.34,
    "LP": 0.2,
    "hybrid": 0.2,
    "rockfall": 0.07,
    "explosion": 0.08,
    "regional": 0.09,
    "distant": 0.02,
}
"""How common each class of event is. Tremor is drawn apart, since it lasts."""

S_LAG = 0.73
"""The S wave's delay over the P wave's travel time, in a Poisson solid."""

_USUAL_SIZE = 20.0


@dataclass(frozen=True)
class Source:
    """What all stations share of an event.

    Attributes:
        parts: its motion at the source, from time zero, with sizes around one.
        size: its RMS at a usual station, in units of the noise.
        travel_s: the P wave's time to a usual station, which stands for distance.
        quality: the quality factor Q of its paths.
        s_over_p, surface: the S wave's amplitude over the P wave's, and the surface waves' over the S wave's.
    """

    label: str
    parts: tuple[Train, ...]
    size: float
    travel_s: float
    quality: float
    s_over_p: float
    surface: float
    reverberation: Train | None


def draw_source(label: str, size: float, volcano: Traits, dice: Dice) -> Source:
    """Draw an event of a class."""
    within = dice.log_uniform
    parts = _parts(label, volcano.damping, dice)
    far = label in ("regional", "distant")
    if not far:  # a small source is over sooner, and higher in pitch
        longer = (size / _USUAL_SIZE) ** 0.15
        pitch, length = volcano.frequency_scale * volcano.pitch.get(label, 1), volcano.length.get(label, 1)
        parts = [
            replace(
                p,
                centre_hz=p.centre_hz * pitch / longer**0.3,
                decay_s=p.decay_s * longer * length,
                skirt=volcano.skirt,
            )
            for p in parts
        ]
    if far:
        travel_s, quality = dice.uniform(3.3, 9) ** 2, (600.0, 4000.0)
    elif label in ("VT", "explosion") and dice.chance(0.4):  # a fault or a quarry up to 60 km away
        travel_s, quality = within(2, 11), (150, 1500)
    else:
        travel_s, quality = within(*volcano.travel_s), volcano.quality
    return Source(
        label,
        tuple(parts),
        size,
        travel_s=travel_s,
        quality=within(*quality) / (volcano.surface_loss if label == "rockfall" else 1),
        s_over_p=within(0.7, 6.5) if label in ("VT", "regional") else within(0.4, 2.5),
        surface=within(0.03, 1) if label in ("VT", "regional") else within(0.1, 2),
        reverberation=volcano.reverberation,
    )


def _parts(label: str, damping: float, dice: Dice) -> list[Train]:
    within = dice.log_uniform

    def part(*ranges: tuple[float, float], size: float = 1.0, start_s: float = 0.0, **more: float) -> Train:
        """`ranges` are those of the centre, the width, the rise and the decay."""
        return Train(start_s, size, *(within(*span) for span in ranges), **more)

    def resonance(size: float = 1.0) -> Train:
        widths = 0.12 * damping, min(0.7 * damping, 1)
        return part((0.9, 3.5), widths, (0.2, 2.5), (1.5, 12), size=size)

    if label == "VT":
        return [part((5, 18), (0.6, 1.6), (0.02, 0.3), (0.3, 4))]
    if label == "LP":
        first = part((3, 8), (0.5, 1.2), (0.05, 1.5), (0.8, 8), size=within(0.08, 0.6))
        return [resonance(), first] if dice.chance(0.7) else [resonance()]
    if label == "hybrid":
        return [part((4, 11), (0.5, 1.3), (0.03, 0.5), (0.6, 4)), resonance(within(0.3, 1.5))]
    if label == "explosion":
        blast = part((1.2, 7), (0.7, 1.4), (0.05, 0.6), (1.5, 8))
        air = part((4, 15), (0.5, 1), (0.03, 0.2), (0.3, 1.5), size=within(0.05, 0.3), start_s=within(2, 12))
        return [blast, air] if dice.chance(0.2) else [blast]
    if label == "rockfall":
        rough = {"roughness": dice.uniform(0.1, 0.45), "swell_s": within(1, 5), "order": dice.uniform(1, 2.5)}
        spans = (3, 11), (0.6, 1.2), (2, 16), (4, 25)
        parts = [part(*spans, **rough)]
        if dice.chance(0.4):
            parts.append(part(*spans, size=within(0.3, 1.5), start_s=within(3, 25), **rough))
        return [*parts, resonance(within(0.4, 2))] if dice.chance(0.25) else parts
    if label == "regional":
        return [part((2, 10), (0.6, 1.5), (0.05, 1.2), (1, 6), order=dice.uniform(1, 2))]
    if label == "distant":
        return [part((0.6, 2), (0.4, 0.9), (0.3, 4), (4, 30), roughness=dice.uniform(0, 0.4), swell_s=5)]
    if label == "tremor":
        return _tremor(dice)
    raise ValueError(f'Scenes have no class "{label}". They have: {", ".join(SHARES)}, tremor.')


def _tremor(dice: Dice) -> list[Train]:
    """Tremor starts at once, swells, or creeps up over many minutes. Some is harmonic, and some spasmodic."""
    within, harmonic = dice.log_uniform, dice.chance(0.35)
    first = Train(
        0.0,
        1.0,
        within(0.8, 4) if harmonic else within(1, 8),
        within(0.03, 0.12) if harmonic else within(0.15, 1.1),
        rise_s=within(1, 400),
        decay_s=within(3, 60),
        hold_s=within(60, 3000),
        roughness=within(0.03, 0.45),
        swell_s=within(3, 40),
    )
    overtones = range(2, int(dice.uniform(3, 6))) if harmonic else ()
    return [
        first,
        *(replace(first, centre_hz=k * first.centre_hz, size=within(0.3, 1.5) / k) for k in overtones),
    ]


def arrivals(source: Source, origin_s: float, travel_s: float, size: float, dice: Dice) -> list[Train]:
    """Return the trains at a station that the first wave reaches after `travel_s`, with an RMS of `size`."""
    t_star_s = travel_s / source.quality * dice.factor(0.3)
    parts = [
        replace(
            part,
            start_s=origin_s + travel_s + part.start_s,
            size=part.size * dice.factor(0.2),
            rise_s=part.rise_s * dice.factor(0.2),
            t_star_s=t_star_s,
        )
        for part in source.parts
    ]
    if source.label == "regional":
        trains = _regional(parts[0], source, S_LAG * travel_s, dice)
    elif source.label == "distant":
        trains = _distant(parts[0], dice)
    elif source.label in ("tremor", "rockfall"):  # they outlast the delays between their phases
        trains = parts
    else:
        trains = _local(parts, source, travel_s, dice)
    largest = max(train.size for train in trains if train.centre_hz > HIGHEST_SWELL_HZ)
    return [replace(train, size=train.size * size / largest) for train in trains]


HIGHEST_SWELL_HZ = 0.1
"""Trains below this, a distant earthquake's surface waves, do not count towards an event's size."""


def _duller(train: Train, factor: float) -> float:
    """Return the centre of a later phase. A resonance keeps its pitch."""
    return train.centre_hz * factor ** min(train.octaves, 1)


def _local(parts: list[Train], source: Source, travel_s: float, dice: Dice) -> list[Train]:
    """Each part comes as P and S. Scattering draws them out, and leaves surface waves and a dull coda."""
    within, lag_s, trains = dice.log_uniform, S_LAG * travel_s, []
    s_over_p, blur_s = source.s_over_p * dice.factor(0.3), travel_s * within(0.01, 0.3)
    rough = {"roughness": dice.uniform(0, 0.3), "swell_s": within(0.5, 3)}
    for part in parts:
        p_decay_s = max(part.decay_s * within(0.5, 1), lag_s * within(0.3, 2))
        trains.append(replace(part, rise_s=part.rise_s + blur_s / 4, decay_s=p_decay_s, horizontal=0.5))
        s_wave = replace(
            part,
            start_s=part.start_s + lag_s,
            size=part.size * s_over_p,
            centre_hz=_duller(part, within(0.65, 1)),
            rise_s=part.rise_s + blur_s,
            decay_s=part.decay_s + travel_s * within(0.1, 0.9),
            horizontal=1.6,
            **rough,
        )
        trains.append(s_wave)
    s_wave = trains[1]
    size = max(s_wave.size, trains[0].size)
    surface = replace(
        s_wave,
        start_s=s_wave.start_s + (lag_s + 1) * within(0.1, 2),
        size=size * source.surface * dice.factor(0.3),
        centre_hz=min(_duller(s_wave, within(0.25, 0.6)), within(1, 4)),
        octaves=min(s_wave.octaves, within(0.25, 0.9)),
        rise_s=s_wave.rise_s + (1 + travel_s) * within(0.3, 1.5),
        order=dice.uniform(1.5, 4),
        roughness=dice.uniform(0, 0.45),
        swell_s=within(1.5, 5),
        decay_s=s_wave.decay_s * within(1, 2) + 1,
    )
    coda = replace(
        s_wave,
        size=size * within(0.04, 0.35),
        centre_hz=_duller(s_wave, within(0.45, 0.9)),
        rise_s=s_wave.rise_s + s_wave.decay_s / 2,
        decay_s=min(s_wave.decay_s * within(1.5, 4), 30),
        roughness=s_wave.roughness / 2,
    )
    trains += [surface, coda]
    # Loose deposits carry slow waves, and basins send them back.
    if source.surface > 0.3 and dice.chance(0.25):
        late = {"start_s": surface.start_s + within(2, 12), "centre_hz": surface.centre_hz * within(0.5, 1)}
        trains.append(replace(surface, size=surface.size * within(0.3, 1.2), **late))
    if echo := source.reverberation:
        # Repeated scattering leaves much the same band, whatever the source's.
        centre_hz = echo.centre_hz**0.7 * min(parts[0].centre_hz, 6) ** 0.3 * dice.factor(0.15)
        own = {"start_s": s_wave.start_s, "size": size * echo.size * dice.factor(0.4), "centre_hz": centre_hz}
        trains.append(replace(echo, decay_s=echo.decay_s * dice.factor(0.25), **own, **rough))
    return trains


def _regional(part: Train, source: Source, lag_s: float, dice: Dice) -> list[Train]:
    """The P wave's coda lasts until S arrives. Far off, each has a head wave before its crustal one."""
    within = dice.log_uniform
    rough = {"roughness": dice.uniform(0, 0.25), "swell_s": within(1.5, 6)}
    p_wave = replace(part, decay_s=lag_s * within(0.4, 2.5), horizontal=0.5, **rough)
    s_wave = replace(
        p_wave,
        start_s=part.start_s + lag_s,
        size=part.size * source.s_over_p * dice.factor(0.3),
        centre_hz=part.centre_hz * within(0.45, 1.05),
        rise_s=within(0.2, 1.5) * math.sqrt(lag_s / 10),
        decay_s=within(3, 12) * math.sqrt(lag_s / 10),
        order=dice.uniform(1, 2.5),
        horizontal=1.6,
    )
    coda = replace(
        s_wave,
        size=s_wave.size * within(0.1, 0.5),
        centre_hz=s_wave.centre_hz * within(0.5, 1),
        rise_s=s_wave.rise_s * within(2, 6),
        decay_s=s_wave.decay_s * within(2, 6),
    )
    trains = [p_wave, s_wave, coda]
    if dice.chance(0.4):
        trains.append(replace(part, size=part.size * within(1, 3)))  # the direct pulse, above its coda
    if lag_s > 15 and dice.chance(0.5):
        for head, delay in (p_wave, within(0.05, 0.25)), (s_wave, within(0.08, 0.35)):
            later = {"start_s": head.start_s + delay * lag_s, "rise_s": head.rise_s + within(0.3, 3)}
            trains.append(
                replace(head, size=head.size * within(1, 3), centre_hz=0.8 * head.centre_hz, **later)
            )
    return trains


def _distant(part: Train, dice: Dice) -> list[Train]:
    """A P wave, its echo from the surface above the source, and slow waves that dwarf both."""
    within = dice.log_uniform
    part = replace(part, horizontal=0.4)
    echo = replace(part, start_s=part.start_s + within(4, 50), size=part.size * within(0.2, 1.2))
    slow = Train(part.start_s + within(30, 200), within(1, 30), within(0.04, 0.09), 0.3, 40, 200)
    return [part, echo, slow]
