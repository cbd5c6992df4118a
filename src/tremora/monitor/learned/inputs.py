"""What the network is given: the band powers that every scan measures anyway, over their recent quiet."""

import numpy as np

from tremora.monitor.detectors.levels import delayed, trailing_quantile
from tremora.monitor.plan import BLOCK
from tremora.nn.onsetnet import N_BANDS

_STEP = 10  # frames over which a level is averaged before the quiet ones are sought
_QUIET_BLOCKS, _QUIET_QUANTILE = 12, 0.2
_RANGE = (-3.0, 16.0)  # of the logarithm of power over the quiet: -13 to 70 dB
_SCALE = 0.3

HISTORY = (_QUIET_BLOCKS + 1) * BLOCK
"""The frames before a block on which its inputs depend."""


def network_inputs(power: np.ndarray) -> np.ndarray:
    """Turn power (station, band, frame), in whole blocks and NaN where unknown, into (station, frame, input).

    The inputs are each band's log power over a low quantile of its last two minutes, and a flag that is 1 in
    known frames. So neither a station's gain nor its unit matters. A rate that is too low for the top band
    repeats the one below.
    """
    stations, bands, frames = power.shape
    level = np.log(np.maximum(power, np.finfo(np.float32).tiny))
    known = ~np.isnan(level[:, 0])
    np.copyto(level, 0, where=~known[:, None])
    ones = np.ones(_STEP, np.float32)
    count = known.reshape(stations, 1, -1, _STEP) @ ones
    steps = np.where(
        count >= _STEP / 2, level.reshape(stations, bands, -1, _STEP) @ ones, np.nan
    ) / count.clip(1)
    each = BLOCK // _STEP
    quiet = trailing_quantile(steps, _QUIET_BLOCKS * each, each, _QUIET_QUANTILE)
    # It moves evenly through a block, since a step in it would look like an onset.
    earlier = np.where(np.isnan(earlier := delayed(quiet, 1)), quiet, earlier)
    ramp = np.linspace(1 / BLOCK, 1, BLOCK, dtype=np.float32)
    level -= (earlier[..., None] + (quiet - earlier)[..., None] * ramp).reshape(level.shape)
    known &= ~np.isnan(level[:, 0])
    np.copyto(level, 0, where=~known[:, None])
    inputs = np.empty((stations, frames, N_BANDS + 1), np.float32)
    for band in range(N_BANDS):
        inputs[..., band] = _SCALE * level[:, min(band, bands - 1)].clip(*_RANGE)
    inputs[..., N_BANDS] = known
    return inputs
