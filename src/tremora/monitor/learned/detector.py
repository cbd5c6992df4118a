"""Events by the learned detector: the network's answers at each station, associated across stations."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tremora.monitor.detectors import sta_lta
from tremora.monitor.detectors.levels import Levels, agreed, moving_mean
from tremora.monitor.learned.association import associate, picks
from tremora.monitor.learned.inputs import network_inputs
from tremora.monitor.learned.unfamiliar import unfamiliar_onsets
from tremora.monitor.learned.weights import SHIPPED, read_detector
from tremora.monitor.plan import ONSET_SEARCH, SHORT, Plan
from tremora.nn.devices import computing
from tremora.nn.onsetnet import COARSE, N_BANDS, N_OUTPUTS, OnsetNet
from tremora.signal.passes import device_memory
from tremora.signal.worker import in_parent

REMEMBERED = 90 * SHORT
"""For how many frames the network can tell that an event is going on."""

_TILE = 24_000  # frames of one station, whose maps stay in a CPU's cache
_BYTES_PER_FRAME = 1024  # the outputs of all layers take about half of this
_SURE = 0.8  # an onset this likely is never taken for a swell of a sustained signal
_CHANCE, _LOUD = 6.0, 25.0  # times the background's power
_REGIONAL, _S_WAVE, _S_STEP_DB = 0.7, 3 * SHORT, 3.5


@dataclass(frozen=True, eq=False)
class LearnedDetector:
    """A network, the digest of its weights, and the device that it runs on."""

    network: OnsetNet
    digest: str
    device: torch.device

    @classmethod
    def load(cls, folder: str | Path | None = None, device: torch.device | str = "cpu") -> LearnedDetector:
        """Load the detector in a folder, or the shipped one."""
        return cls(*read_detector(Path(folder).expanduser() if folder else SHIPPED), torch.device(device))

    @in_parent
    @computing("scoring")
    def chances(self, inputs: np.ndarray) -> np.ndarray:
        """Return the network's probabilities (output, station, frame) for inputs (station, frame, input)."""
        network, (back, ahead), frames = self.network.to(self.device), OnsetNet.REACH, inputs.shape[1]
        at_once = _TILE if self.device.type == "cpu" else device_memory(self.device) // 2 // _BYTES_PER_FRAME
        size = min(frames, at_once // COARSE * COARSE)
        answers = np.empty((N_OUTPUTS, len(inputs), frames), np.float32)
        with torch.inference_mode():
            for s in range(0, len(inputs), batch := at_once // size):
                for at in range(0, frames, size):
                    first = max(at - back, 0)
                    tile = torch.from_numpy(inputs[s : s + batch, first : at + size + ahead]).to(self.device)
                    own = network(tile)[:, at - first : at - first + size].sigmoid().permute(2, 0, 1)
                    answers[:, s : s + batch, at : at + size] = own.cpu().numpy()
        return answers

    def detect(
        self, levels: Levels, plan: Plan, first: int, last: int
    ) -> tuple[list[sta_lta.Detection], np.ndarray]:
        """Return the events whose onsets lie from frame `first` up to `last`.

        Also mark where each station would have found one alone: (station, frame).
        """
        inputs = network_inputs(levels.power)
        onset, going, regional = self.chances(inputs)
        known = inputs[..., N_BANDS] > 0
        familiar = [at for at in associate(onset, going, known, plan) if _is_credible(levels, at)]
        others = set(unfamiliar_onsets(levels, plan, familiar, going))
        onsets, detections = sorted({*familiar, *others}), []
        around = zip([None, *onsets], onsets, [*onsets[1:], known.shape[1]], strict=False)
        for previous, at, following in (three for three in around if first <= three[1] < last):
            span = slice(at, min(at + REMEMBERED, at + plan.longest, following))
            live = known[:, span].any(1) | ~known[:, span].any()
            end, unended = at + _length(agreed(going[live, span], plan) >= 0.5, plan), False
            is_regional = _has_s_wave(levels, at, agreed(regional[live, at:end], plan) >= _REGIONAL)
            by_level = at in others or end == span.stop < following or _at_its_height(levels, plan, at, end)
            sure = not by_level and onset[:, at : at + plan.coincidence + 1].max() >= _SURE
            if by_level:
                later, unended = sta_lta.find_end(levels, plan, at, following)
                end = later if at in others else max(end, later)
            distinct = sure or sta_lta.is_distinct(levels, plan, at, end)
            cut = sta_lta.find_cut(levels, plan, previous, at, end, following)
            detections.append(sta_lta.Detection(at, end, cut, unended, bool(distinct), is_regional))
        return detections, picks(onset, plan.threshold) > 0


def _is_credible(levels: Levels, onset: int) -> bool:
    """Whether an onset is confirmed by other stations, or leads to more power than noise has by chance."""
    return bool(levels.live[onset] != 1 or (levels.ratio[..., onset : onset + ONSET_SEARCH] >= _CHANCE).any())


def _at_its_height(levels: Levels, plan: Plan, onset: int, end: int) -> bool:
    """Whether a signal is still loud, and near its peak, at what the network takes for its end."""
    level = levels.over(onset, end, onset).max(1)
    high = (level[:, -1] >= _LOUD) & (level[:, -1] >= np.fmax.reduce(level, 1) / 4)
    return bool(high.sum() >= plan.needed(levels.live[onset]))


def _has_s_wave(levels: Levels, onset: int, regional: np.ndarray) -> bool:
    """Whether the network marks frames from `onset` on as `regional`, and the level steps up at the first.

    Without that step, any signal that dies away slowly would pass.
    """
    if np.count_nonzero(regional) < _S_WAVE:
        return False
    at = onset + int(regional.argmax())
    first = max(at - 3 * _S_WAVE, onset + _S_WAVE)
    level = moving_mean(levels.envelope(first, max(at, first) + 2 * _S_WAVE), _S_WAVE)
    return bool(np.fmax.reduce(level - np.fmin.accumulate(level)) >= _S_STEP_DB)


def _length(going: np.ndarray, plan: Plan) -> int:
    """Return the frames until an event is first over. The stations that confirm it may begin late."""
    begun = np.maximum.accumulate(going)
    begun[plan.coincidence + SHORT :] = True
    over = np.flatnonzero(begun & ~going)
    return min(max(int(over[0]), SHORT), len(going)) if len(over) else len(going)
