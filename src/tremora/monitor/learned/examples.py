"""Simulated scenes as the network's examples: its inputs, and what it should answer."""

from __future__ import annotations

import math

import numpy as np

from tremora.monitor.detectors.levels import band_power
from tremora.monitor.learned.inputs import network_inputs
from tremora.monitor.plan import BLOCK, SHORT, Plan
from tremora.monitor.settings import ScanSettings
from tremora.nn.onsetnet import N_BANDS, N_OUTPUTS
from tremora.simulate.quakes import S_LAG
from tremora.simulate.scenes import Scene, simulate_scene

SCENE_S = 300.0

_RATES_HZ = (50.0,) * 12 + (40.0, 40.0, 100.0, 20.0)  # the bands lie below 20 Hz, so faster ones add little
_COUNTED, _DOUBTFUL = 2.2, 1.0  # contrasts: an event between them is neither asked for nor held against it
_REMEMBERED_S = 100.0  # for how long the network can know that an event is going on
_SPLIT_COST = 2.5  # an S wave with a row of its own would be counted as a volcanic event
_OVERWRITING = ("static", "stuck")


def example(seed: int, number: int) -> np.ndarray:
    """Return one station's scene as (frame, column): the inputs, then the targets, then their weights."""
    rate = _RATES_HZ[number % len(_RATES_HZ)]
    scene = simulate_scene((seed, number), SCENE_S, sampling_rate=rate)
    plan = Plan.without_model(rate, False, ScanSettings(detector="sta_lta"))
    power = band_power(scene.samples, scene.real, plan.bands, rate, plan.frame, plan.settling, steep=True)
    inputs = network_inputs(power)[0]
    answers = targets(scene, 0, inputs[:, N_BANDS] > 0, plan.block_s / BLOCK)
    return np.concatenate([inputs, *answers], 1).astype(np.float16)


def targets(scene: Scene, station: int, known: np.ndarray, frame_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Return what the network should say in each frame (frame, output), and how much that counts.

    An onset is a Gaussian, which is wider for an emergent one. A large event counts up to double, and
    one that began in a gap has no onset.
    """
    time_s = np.arange(len(known)) * frame_s
    wanted, weight = np.zeros((N_OUTPUTS, len(known))), np.ones((N_OUTPUTS, len(known)))
    spoilt = ~known
    for fault in scene.disturbances:
        if fault.station == station and fault.kind in _OVERWRITING:
            spoilt = spoilt | ((time_s >= fault.start_s) & (time_s < fault.end_s))
    events = [event for event in scene.events if event.sightings[station].contrast >= _DOUBTFUL]
    for event in sorted(events, key=lambda event: np.nan_to_num(event.sightings[station].onset_s)):
        seen = event.sightings[station]
        if math.isnan(seen.onset_s):
            weight[0, (time_s > seen.arrival_s - 1) & (time_s < seen.arrival_s + 6)] = 0
            continue
        at, width_s = round(seen.onset_s / frame_s), min(0.5 + 0.35 * seen.rise_s, 2.5)
        since_s = time_s - seen.onset_s
        hidden = spoilt[max(at - 4 * SHORT, 0) : at].all() or spoilt[at : at + 4 * SHORT].all()
        if hidden or seen.contrast < _COUNTED:
            weight[0, np.abs(since_s) < 3 * width_s] *= hidden
            weight[1:, (since_s > -1) & (time_s < seen.end_s)] = 0
            continue
        wanted[0] = np.maximum(wanted[0], np.exp(-0.5 * (since_s / width_s) ** 2))
        weight[0, np.abs(since_s) < 2 * width_s] = min(0.7 + 0.5 * math.log10(seen.contrast), 2)
        wanted[1, at:] = time_s[at:] < seen.end_s
        weight[1:, at:] = (since_s[at:] < _REMEMBERED_S) | (time_s[at:] >= seen.end_s)
        s_wave_s = seen.arrival_s + S_LAG * (seen.arrival_s - event.origin_s)
        both_waves = event.label == "regional" and seen.onset_s < s_wave_s - 4
        wanted[2, at:] = both_waves * wanted[1, at:] * (time_s[at:] >= s_wave_s)
        if both_waves and s_wave_s - seen.onset_s > 10:
            weight[0, (time_s > s_wave_s - 2) & (time_s < s_wave_s + 5)] *= _SPLIT_COST
    weight[0, (wanted[0] > 0.1) & (weight[0] == 0)] = 1
    return wanted.T, weight.T
