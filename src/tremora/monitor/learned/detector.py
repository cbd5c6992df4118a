"""Events by the learned detector: the network's answers at each station, associated across stations."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tremora.monitor.detectors import sta_lta
from tremora.monitor.detectors.levels import Levels, agreed
from tremora.monitor.learned.association import associate, picks
from tremora.monitor.learned.inputs import network_inputs
from tremora.monitor.learned.weights import SHIPPED, read_detector
from tremora.monitor.plan import SHORT, Plan
from tremora.nn.onsetnet import N_BANDS, N_OUTPUTS, OnsetNet

REMEMBERED = 90 * SHORT
"""For how many frames the network can tell that an event is going on."""

_TILE = 24_000  # frames of one station, whose maps stay in a CPU's cache
_FRAMES_ON_GPU = 2_000_000
_SURE = 0.8  # an onset this likely is never taken for a swell of a sustained signal
_REGIONAL, _REGIONAL_FRAMES = 0.7, 3 * SHORT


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

    def chances(self, inputs: np.ndarray) -> np.ndarray:
        """Return the network's probabilities (output, station, frame) for inputs (station, frame, input)."""
        network, (back, ahead), frames = self.network.to(self.device), OnsetNet.REACH, inputs.shape[1]
        at_once = _TILE if self.device.type == "cpu" else _FRAMES_ON_GPU
        size = min(frames, at_once)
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
        onsets, detections = associate(onset, going, known, plan), []
        for previous, at, following in zip(
            [None, *onsets], onsets, [*onsets[1:], known.shape[1]], strict=False
        ):
            if not first <= at < last:
                continue
            span = slice(at, min(at + REMEMBERED, at + plan.longest, following))
            live = known[:, span].any(1)
            end, unended = at + _length(agreed(going[live, span], plan) >= 0.5, plan), False
            is_regional = (agreed(regional[live, at:end], plan) >= _REGIONAL).sum() >= _REGIONAL_FRAMES
            if end == span.stop < following:  # the rest is left to the level
                later, unended = sta_lta.find_end(levels, plan, at, following)
                end = max(end, later)
            sure = end < span.stop and onset[:, at : at + plan.coincidence + 1].max() >= _SURE
            distinct = sure or is_regional or sta_lta.is_distinct(levels, plan, at, end)
            cut = sta_lta.find_cut(levels, plan, previous, at, end, following)
            detections.append(sta_lta.Detection(at, end, cut, unended, bool(distinct), bool(is_regional)))
        return detections, picks(onset, plan.threshold) > 0


def _length(going: np.ndarray, plan: Plan) -> int:
    """Return the frames until an event is first over. The stations that confirm it may begin late."""
    begun = np.maximum.accumulate(going)
    begun[plan.coincidence + SHORT :] = True
    over = np.flatnonzero(begun & ~going)
    return min(max(int(over[0]), SHORT), len(going)) if len(over) else len(going)
