"""Simulated volcanoes' events, cut as a scan cuts them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from tremora.monitor.detectors.levels import Levels
from tremora.monitor.learned.detector import LearnedDetector
from tremora.monitor.plan import Plan
from tremora.monitor.settings import ScanSettings
from tremora.simulate.quakes import S_LAG
from tremora.simulate.scenes import Mix, Scene, SceneEvent, simulate_scene
from tremora.simulate.trains import Dice
from tremora.simulate.traits import Traits
from tremora.waveforms import Waveforms

CLASSES: tuple[str, ...] = ("LP", "VT", "hybrid", "noise", "regional", "rockfall", "tremor")
CUT_S = (12.0, 56.0)
"""The seconds before and after an onset that the model is given."""

SCENE_S = 900.0

# Close pairs and swarms add to the first three, and many of the last two are cut short.
_SHARES = {"VT": 0.14, "LP": 0.18, "hybrid": 0.17, "rockfall": 0.3, "regional": 0.27}
_MIX = Mix(every_s=(60, 160), swarm_every_s=30_000, tremor_every_s=2500, shares=_SHARES)
_RATES_HZ = (50.0,) * 13 + (40.0, 40.0, 20.0)
_PLAIN, _PLAIN_TREMOR = 2.2, 3.0  # the contrast from which an event shows what it is, and tremor's size
_EARLY_S, _LATE_S = 4.0, 12.0  # so near its onset, a detection is of an event
_ENOUGH_S = 30.0  # of a long event
_HARMLESS = ("gust", "traffic", "clipping", "gap", "drop-outs", "stuck")  # to an event's class
_MOST_WINDOWS = {"noise": 1, "tremor": 3}  # in a scene


class Cut(NamedTuple):
    """One thing that a scan would class, and for how long it stands above the noise."""

    label: str
    waveforms: Waveforms
    duration_s: float


class _Seen(NamedTuple):
    """An event's first onset, its last end and its best contrast at any station. The times may be NaN."""

    event: SceneEvent
    first_s: float
    last_s: float
    contrast: float

    @classmethod
    def of(cls, event: SceneEvent) -> _Seen:
        onset, end, contrast = np.array([(s.onset_s, s.end_s, s.contrast) for s in event.sightings]).T
        return cls(event, np.fmin.reduce(onset), np.fmax.reduce(end), contrast.max())


_Window = tuple[str, float, float, float]  # the class, the cut's start and stop, and the duration


def cuts(volcano: Traits, seed: tuple[int, ...], stations: int = 1) -> Iterator[Cut]:
    """Yield what a scan of one of the volcano's scenes would class, and some windows of tremor and of noise.

    A cut that holds two events, or a fault that would hide the event, has no one class, and is left out.
    """
    dice = Dice(*seed, 1)
    rate = _RATES_HZ[dice.rng.integers(len(_RATES_HZ))]
    scene = simulate_scene(seed, SCENE_S, stations, sampling_rate=rate, volcano=volcano, mix=_MIX)
    seen = list(map(_Seen.of, scene.events))
    for label, start_s, stop_s, duration_s in [*_detected(scene, seen), *_steady(scene, seen, dice)]:
        part = np.s_[:, :1, round(start_s * rate) : round(stop_s * rate)]
        event = Waveforms.from_array(np.where(scene.real[part], scene.samples[part], np.nan)[None], rate)
        if event.real.any() and (label == "noise" or not _spoilt(scene, start_s, stop_s)):
            yield Cut(label, event, duration_s)


@cache
def _scanning(rate: float) -> tuple[Plan, LearnedDetector]:
    plan, (before, after) = Plan.without_model(rate, False, ScanSettings()), (round(s * rate) for s in CUT_S)
    return replace(plan, before=before, after=after), LearnedDetector.load()


def _detected(scene: Scene, seen: list[_Seen]) -> Iterator[_Window]:
    plan, detector = _scanning(rate := scene.sampling_rate)
    with np.errstate(over="ignore"):  # a calibration pulse after a stuck stretch
        levels = Levels.of(scene.samples, scene.real, plan)
        found = detector.detect(levels, plan, plan.longest, levels.power.shape[-1] - plan.longest // 4)[0]
    for detection in found:
        onset_s, (start_s, stop_s) = detection.onset * plan.frame / rate, np.divide(detection.cut, rate)
        inside = [own for own in seen if start_s < own.first_s < stop_s and own.event.label != "tremor"]
        if inside:
            own, *others = sorted(inside, key=lambda own: -own.contrast)
            alone = all(other.contrast <= own.contrast / 4 for other in others)
            if alone and -_EARLY_S < onset_s - own.first_s < _LATE_S and _shows_its_class(own, stop_s):
                yield own.event.label, start_s, stop_s, own.last_s - own.first_s
        elif not _during(seen, start_s, stop_s):
            yield "noise", start_s, stop_s, stop_s - start_s


def _shows_its_class(own: _Seen, stop_s: float) -> bool:
    label, p_wave_s = own.event.label, min(s.arrival_s for s in own.event.sightings)
    s_wave_s = p_wave_s + S_LAG * (p_wave_s - own.event.origin_s)
    if label == "regional" and (own.first_s > p_wave_s + _EARLY_S or s_wave_s > stop_s - _LATE_S):
        return False  # only its two waves say that it came from afar
    # The mere start of a long event would teach that brief events are of its class.
    cut_short = stop_s - own.first_s < min((own.last_s - own.first_s) / 2, _ENOUGH_S)
    return own.contrast >= _PLAIN and not (cut_short and label in ("regional", "rockfall"))


def _steady(scene: Scene, seen: list[_Seen], dice: Dice) -> Iterator[_Window]:
    """Yield windows of tremor, as a scan scores a sustained signal, and of nothing at all."""
    window_s, left = sum(CUT_S), dict(_MOST_WINDOWS)
    for start_s in dice.rng.permutation(np.arange(0, SCENE_S - window_s, window_s / 4)).tolist():
        stop_s = start_s + window_s * (dice.uniform(0.3, 1) if dice.chance(0.4) else 1)
        near = _during(seen, start_s, stop_s)
        label = "tremor" if near else "noise"
        filled = all(
            own.event.label == "tremor"
            and own.event.size > _PLAIN_TREMOR
            and own.first_s < start_s + CUT_S[0]
            and own.last_s > stop_s
            for own in near
        )
        if filled and left[label] and not (near and _spoilt(scene, start_s, stop_s)):
            left[label] -= 1
            yield label, start_s, stop_s, window_s


def _during(seen: list[_Seen], start_s: float, stop_s: float) -> list[_Seen]:
    return [own for own in seen if own.first_s < stop_s and own.last_s > start_s]


def _spoilt(scene: Scene, start_s: float, stop_s: float) -> bool:
    """Whether a fault lies in a cut. A step of the offset or the gain does harm only where it happens."""
    return any(
        fault.kind not in _HARMLESS
        and fault.start_s < stop_s
        and start_s < (fault.start_s + _LATE_S if fault.kind in ("step", "gain") else fault.end_s)
        for fault in scene.disturbances
    )
