"""What instruments and telemetry do to a station's continuous samples."""

from __future__ import annotations

import math

import numpy as np

from tremora.simulate.trains import Dice

SHARES = {
    "spike": 0.26,
    "step": 0.08,
    "calibration": 0.16,
    "tone": 0.04,
    "static": 0.1,
    "stuck": 0.06,
    "gain": 0.03,
    "gap": 0.17,
    "drop-outs": 0.1,
}
"""How common each kind of fault is."""


def add_fault(kind: str, samples: np.ndarray, real: np.ndarray, first: int, rate: float, dice: Dice) -> int:
    """Spoil `samples` and `real` (component, time) in place from sample `first`. Return where that ends."""
    within = dice.log_uniform
    x, real, sign = samples[:, first:], real[:, first:], 1 if dice.chance(0.5) else -1

    def lasting(low_s: float, high_s: float) -> int:
        return min(max(round(within(low_s, high_s) * rate), 1), x.shape[1])

    if kind == "spike":
        n = lasting(0.005, 0.1)
        x[:, :n] += within(8, 1e5) * dice.rng.standard_normal(n)
    elif kind == "step":  # of the offset, which may creep back
        n = x.shape[1]
        x += sign * within(8, 1e4) * np.exp(-np.arange(n) / rate / within(0.3, 1000))
    elif kind == "calibration":  # the sensor's answer to a step of current, and often to its end
        turn, damping, size = 2 * math.pi * within(0.3, 4.5), dice.uniform(0.35, 0.95), sign * within(10, 1e4)
        n, off = lasting(30, 30), lasting(1, 15)
        phase = turn * np.arange(n) / rate
        pulse = size * np.exp(-damping * phase) * np.sin(math.sqrt(1 - damping**2) * phase)
        x[:, :n] += pulse
        x[:, off:n] -= pulse[: max(n - off, 0)] * dice.chance(0.4)
    elif kind == "tone":  # a calibration by a sine, or a machine
        n = lasting(3, 60)
        x[:, :n] += within(3, 500) * np.sin(2 * math.pi * within(0.8, 0.44 * rate) * np.arange(n) / rate)
    elif kind == "static":  # a radio link that fades
        n = lasting(0.2, 15)
        hiss = dice.rng.standard_normal((len(x), n)) * (dice.rng.random(n) < within(0.1, 10))
        x[:, :n] = within(4, 1000) * hiss
    elif kind == "stuck":
        n = lasting(0.1, 10)
        x[:, :n] = x[:, :1] * dice.chance(0.5)
    elif kind == "gain":
        n = x.shape[1]
        x *= within(0.25, 2)
    elif kind == "gap":
        n = lasting(0.1, 150)
        real[:, :n] = False
    elif kind == "drop-outs":
        n, every_s, longest_s, at = lasting(60, 1000), within(4, 30), within(0.1, 1), 0
        while at < n:
            real[:, at : min(at + lasting(longest_s / 4, longest_s), n)] = False
            at += round(every_s * dice.uniform(0.6, 1.4) * rate)
    else:
        raise ValueError(f'Scenes have no fault "{kind}". They have: {", ".join(SHARES)}.')
    return first + n


def saturated(samples: np.ndarray, dice: Dice) -> np.ndarray:
    """Return samples as a digitiser clips them, or as an analogue link rounds them off."""
    limit = dice.log_uniform(25, 500)
    return samples.clip(-limit, limit) if dice.chance(0.6) else limit * np.tanh(samples / limit)
