"""Continuous scenes at a network of stations, with a complete list of what they hold.

A scene has its own volcano: sites, noise and a scale of frequency. Events come singly, in pairs and in
swarms, over tremor, gusts and traffic, and the instruments have faults. Every signal is a sum of wave trains,
whose expected power is known. So the list can say when, and how clearly, each station saw each event.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tremora.simulate import faults
from tremora.simulate.quakes import SHARES, Source, arrivals, draw_source
from tremora.simulate.trains import HZ, Dice, Train, band, carrier
from tremora.simulate.traits import N_SITES, Traits

STEP_S = 0.2
"""The resolution of the list's times."""

_BANDS_HZ = np.array([(0.8, 2.5), (2.5, 5), (5, 10), (10, 20)])  # in which an event may stand out
_PASSED = 1 / (1 + ((HZ**2 - _BANDS_HZ.prod(1)[:, None]) / (HZ * np.diff(_BANDS_HZ))) ** 4)
_STEADINESS = np.array([0.45, 0.8, 1, 1])[:, None]  # a narrow band swings more by chance, and hides more
_VISIBLE, _TRACE = 1.5, 0.4  # an event's power over all else, where it is plain and where it can be traced
_TRACED_BACK_S, _CLEAR_WITHIN_S, _SMOOTH_S = 3.0, 15.0, 1.0
_EARLIEST_S = -90.0  # events before the scene leave their codas in it


@dataclass(frozen=True)
class Sighting:
    """An event at one station. Times are seconds into the scene.

    Attributes:
        arrival_s: of the first wave, whether or not it shows.
        onset_s, end_s: when it first and last stands above all else there. NaN if it never does.
        contrast: its power over that of all else, in its best band and within 15 s of the onset.
        rise_s: from the onset until it is plain. It says how sharply the onset can be picked.
    """

    arrival_s: float
    onset_s: float
    end_s: float
    contrast: float
    rise_s: float


@dataclass(frozen=True)
class SceneEvent:
    """An event's class, origin time, RMS over a usual station's noise, and sighting at each station."""

    label: str
    origin_s: float
    size: float
    sightings: tuple[Sighting, ...]


@dataclass(frozen=True)
class Disturbance:
    """What is no event, at one station: a "gust", "traffic", "clipping", or one of `faults.SHARES`."""

    kind: str
    station: int
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Mix:
    """How busy scenes are: the range of the time between events, and the times between swarms and tremors.

    `shares` are those of the classes, in place of the usual ones.
    """

    every_s: tuple[float, float] = (22, 250)
    swarm_every_s: float = 2200
    tremor_every_s: float = 2000
    shares: Mapping[str, float] | None = None


@dataclass(frozen=True, eq=False)
class Scene:
    """Samples (station, component, time) in units of the noise, which are real, and what they hold."""

    samples: np.ndarray
    real: np.ndarray
    sampling_rate: float
    frequency_scale: float
    events: tuple[SceneEvent, ...]
    disturbances: tuple[Disturbance, ...]


def simulate_scene(
    seed: int | tuple[int, ...],
    duration_s: float = 300.0,
    stations: int = 1,
    *,
    sampling_rate: float = 50.0,
    volcano: Traits | None = None,
    mix: Mix | None = None,
) -> Scene:
    """Return the scene of a seed. Most stations have a vertical component only, and the rest three.

    With no `volcano`, the scene draws a scale of frequency of its own.
    """
    dice = Dice(*np.atleast_1d(seed).tolist())
    drawn = dice.log_uniform(0.65, 1.7)
    volcano, n = volcano or Traits(drawn), round(duration_s * sampling_rate)
    sources = sorted(_sources(duration_s, volcano, mix or Mix(), dice), key=lambda timed: timed[0])
    sites = [dice] * stations
    if volcano.sites is not None:
        sites = [Dice(volcano.sites, k) for k in dice.rng.permutation(max(N_SITES, stations))[:stations]]
    samples, real = np.zeros((stations, 3, n), np.float32), np.zeros((stations, 3, n), bool)
    sightings, disturbances = [], []
    for s in range(stations):
        station = _Station(n, sampling_rate, sites[s], dice)
        disturbances += [Disturbance(kind, s, *span) for kind, *span in station.add_noise()]
        sightings.append(station.add_events(sources))
        disturbances += [Disturbance(kind, s, *span) for kind, *span in station.add_faults()]
        samples[s, : len(station.real)] = station.samples * station.real
        real[s, : len(station.real)] = station.real
    events = (
        SceneEvent(source.label, origin_s, source.size, tuple(seen))
        for (origin_s, source), *seen in zip(sources, *sightings, strict=True)
    )
    return Scene(samples, real, sampling_rate, volcano.frequency_scale, tuple(events), tuple(disturbances))


def _times(every_s: float, first_s: float, last_s: float, dice: Dice) -> list[float]:
    """Return the times of a Poisson process."""
    return dice.rng.uniform(first_s, last_s, dice.rng.poisson((last_s - first_s) / every_s)).tolist()


def _sources(duration_s: float, volcano: Traits, mix: Mix, dice: Dice) -> Iterator[tuple[float, Source]]:
    """Yield each source with its origin time."""
    within = dice.log_uniform

    def size(largest: float) -> float:
        return 1.2 * (largest / 1.2) ** dice.uniform(0, 1) ** 1.6  # small ones are the commonest

    def volcanic() -> str:
        return dice.choice({name: SHARES[name] for name in ("VT", "LP", "hybrid")})

    every_s = within(*mix.every_s)
    # Unrest adds to the volcano's own events, and not to those from afar.
    shares = mix.shares or SHARES | {label: SHARES[label] * every_s / 40 for label in ("regional", "distant")}
    for origin_s in _times(every_s, _EARLIEST_S, duration_s, dice):
        source = draw_source(label := dice.choice(shares), size(1000), volcano, dice)
        if label == "regional":
            source = replace(source, size=2 * source.size)
        yield origin_s - source.travel_s, source
        if label not in ("regional", "distant") and dice.chance(0.35):  # another close behind
            second = draw_source(volcanic(), 1.2 * source.size * dice.factor(1.0), volcano, dice)
            yield origin_s + within(5.5, 25) - second.travel_s, second
    for start_s in _times(mix.swarm_every_s, -300, duration_s, dice):  # swarms of one source
        source = draw_source(volcanic(), 2 * size(60), volcano, dice)
        every_s, jitter, spread = within(7, 40), within(0.05, 0.7), within(0.1, 0.9)
        origin_s, last_s = start_s, min(start_s + within(100, 1500), duration_s)
        while (origin_s := origin_s + every_s * dice.factor(jitter)) < last_s:
            if origin_s > _EARLIEST_S:
                yield origin_s, replace(source, size=source.size * dice.factor(spread))
    for origin_s in _times(mix.tremor_every_s, -400, duration_s, dice):
        yield origin_s, draw_source("tremor", size(60), volcano, dice)


class _Station:
    """One station's samples as they are built up, and the expected power (band, step) of all in them."""

    def __init__(self, n: int, rate: float, dice: Dice, of_scene: Dice) -> None:
        """`dice` draws what the station always has, and `of_scene` all that happens there."""
        self.n, self.rate, self.dice, self.duration_s = n, rate, of_scene, n / rate
        self.samples: np.ndarray = np.zeros((3 if dice.chance(0.2) else 1, n), np.float32)
        self.real = np.ones(self.samples.shape, bool)
        self.steps = (np.arange(0.5, self.duration_s / STEP_S - 0.49) * STEP_S * rate).astype(int)
        self.power = np.full((len(_BANDS_HZ), len(self.steps)), 1e-9, np.float32)
        self.distance, self.amplification = dice.factor(0.3), dice.factor(0.3)
        corner = (HZ / (1.0 if dice.chance(0.5) else dice.log_uniform(0.01, 2))) ** 2
        top_hz = min(0.45 * rate, dice.log_uniform(8, 20) if dice.chance(0.12) else math.inf)
        self.sensor = corner / np.sqrt(1 + corner**2) / (1 + (HZ / top_hz).clip(0, 3) ** 24)
        peak = 1 + dice.uniform(0, 2) * band(dice.log_uniform(1, 15), 0.35)
        self.site = peak * np.exp(0.25 * dice.over_frequency(1.3) + 0.25 * dice.over_frequency(0.25))

    def add(self, train: Train, spectrum: np.ndarray | None = None) -> tuple[slice, np.ndarray]:
        """Add a train, with its own spectrum or another. Return its steps and its power in them."""
        first, envelope = train.envelope(self.rate, self.n, self.dice)
        steps = slice(*np.searchsorted(self.steps, (first, first + len(envelope))))
        if not len(envelope):
            return steps, self.power[:, steps]
        spectrum = train.spectrum(self.site) * self.sensor**2 if spectrum is None else spectrum
        gains = np.array([1, train.horizontal, train.horizontal], np.float32)[: len(self.samples), None]
        motion = carrier(spectrum, len(gains), len(envelope), self.rate, self.dice)
        self.samples[:, first : first + len(envelope)] += motion * (gains * envelope)
        power = np.outer(_PASSED @ spectrum * (gains**2).sum(), envelope[self.steps[steps] - first] ** 2)
        self.power[:, steps] += power
        return steps, power

    def add_noise(self) -> Iterator[tuple[str, float, float]]:
        """Add coloured noise with ocean swell, a part that comes and goes, hum, gusts and traffic."""
        dice, within = self.dice, self.dice.log_uniform
        colour = (
            HZ.clip(0.3) ** dice.uniform(-1.2, 0.3) * np.exp(0.5 * dice.over_frequency(0.8)) * self.sensor
        )
        ocean = 1 + within(0.3, 30) * band(within(0.15, 0.35), 0.6)
        spectrum = (colour * ocean) ** 2 * HZ
        spectrum /= spectrum.sum()
        steady = Train(-1000, 1, 1, 1, 1, 1, 2000 + self.duration_s)
        size = 1 / math.sqrt((_PASSED @ spectrum).sum())
        self.add(replace(steady, size=size, roughness=within(0.01, 0.2), swell_s=within(2, 40)), spectrum)
        if dice.chance(0.6):
            changing = {"roughness": within(0.1, 0.5), "swell_s": within(1.5, 30), "size": within(0.2, 1)}
            self.add(replace(steady, centre_hz=within(1, 22), octaves=within(0.2, 1.2), **changing))
        if dice.chance(0.15):
            self.add(replace(steady, size=within(0.3, 3), centre_hz=within(1, 20), octaves=0.02))
        for kind in ("gust", "traffic"):
            for at in _times(within(40, 400), -30, self.duration_s, dice) if dice.chance(0.2) else ():
                slow_s = within(3, 20) if kind == "gust" else within(2, 8)
                passing = Train(at, within(0.5, 4), within(8, 25), within(0.4, 1.2), slow_s, slow_s, order=6)
                if kind == "gust":
                    passing = replace(passing, roughness=dice.uniform(0.1, 0.4), horizontal=2)
                steps, _ = self.add(passing)
                yield kind, steps.start * STEP_S, steps.stop * STEP_S

    def add_events(self, sources: list[tuple[float, Source]]) -> list[Sighting]:
        dice, powers, times = self.dice, [], []
        for origin_s, source in sources:
            far = source.label in ("regional", "distant")
            farther = 1.0 if far else self.distance * dice.factor(0.15)
            travel_s = source.travel_s + dice.uniform(-1, 1) if far else source.travel_s * farther
            size = source.size * self.amplification / farther
            own = np.zeros_like(self.power)
            for train in arrivals(source, origin_s, travel_s, size, dice):
                steps, power = self.add(train)
                own[:, steps] += power
            powers.append(own)
            times.append(origin_s + travel_s)
        return [_sighting(at, own, self.power) for at, own in zip(times, powers, strict=True)]

    def add_faults(self) -> Iterator[tuple[str, float, float]]:
        dice = self.dice
        if dice.chance(0.2):
            before, self.samples = self.samples, faults.saturated(self.samples, dice)
            if len(bent := np.flatnonzero((np.abs(self.samples) < 0.9 * np.abs(before)).any(0))):
                yield "clipping", bent[0] / self.rate, (bent[-1] + 1) / self.rate
        if dice.chance(0.1):  # few counts
            self.samples = np.round(self.samples / (count := dice.log_uniform(0.2, 1))) * count
        for at in _times(dice.log_uniform(40, 400), 0, self.duration_s, dice) if dice.chance(0.45) else ():
            kind, first = dice.choice(faults.SHARES), min(int(at * self.rate), self.n - 1)
            last = faults.add_fault(kind, self.samples, self.real, first, self.rate, dice)
            yield kind, first / self.rate, last / self.rate


def _sighting(arrival_s: float, own: np.ndarray, total: np.ndarray) -> Sighting:
    """Say how an event with the power `own` (band, step) stands out within the `total`."""
    others = np.maximum(total - own, 1e-6 * total)
    ratio = (_STEADINESS * own / others).max(0)
    width = round(_SMOOTH_S / STEP_S)
    # A later event must not hide one that was plain until it came, so the mean looks ahead, as a picker does.
    plain = np.convolve(ratio, np.ones(width) / width)[width - 1 :]
    seen = np.flatnonzero((plain >= _VISIBLE) & (ratio >= _TRACE))
    if not len(seen):
        return Sighting(arrival_s, math.nan, math.nan, float(plain.max()), math.nan)
    earliest = max(seen[0] - round(_TRACED_BACK_S / STEP_S), 0)
    hidden = np.flatnonzero(ratio[earliest : seen[0]] < _TRACE)
    onset = earliest + (hidden[-1] + 1 if len(hidden) else 0)
    early = plain[onset : onset + round(_CLEAR_WITHIN_S / STEP_S)]
    rise = np.argmax(early >= min(4 * _VISIBLE, 0.8 * early.max()))
    end = np.flatnonzero(ratio >= 1)[-1] + 1
    return Sighting(arrival_s, onset * STEP_S, end * STEP_S, float(early.max()), float(rise * STEP_S))
