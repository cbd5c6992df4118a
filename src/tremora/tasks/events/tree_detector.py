"""The trained detector of Lara-Cueva et al. (2016): a decision tree tells event from noise in fixed windows.

The paper divides each record by its own deviation. A continuous recording has no records, so here each
window's spectrum is taken relative to the quiet stretches around it, in training and in scanning alike.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from tremora.errors import TremoraError, significant
from tremora.features.psd import PSDFeatures
from tremora.io.recordings.pieces import stretches
from tremora.learn.classic.tree import PrunedTree
from tremora.signal.onset import trace_weight
from tremora.signal.preprocess import HIGHEST_CORNER
from tremora.signal.processes import parallel_map, runs_of
from tremora.signal.triggers import quantile
from tremora.state import State
from tremora.tasks.events.settings import DetectorSettings
from tremora.waveforms import Waveforms, is_sound

_ORDER = 128
_PARTS = 6  # of a window; the noise is a low quantile of their power
_NEIGHBOURS = 2  # windows on either side in which the noise is looked for
_FEWEST = 10


@dataclass(frozen=True, eq=False)
class TreeDetector:
    """`window` is in samples, and a multiple of six."""

    rate: float
    window: int
    low_hz: float
    high_hz: float
    tree: PrunedTree

    @classmethod
    def fit(
        cls,
        events: Sequence[tuple[Waveforms, tuple[int, int] | None]],
        record_s: float,
        settings: DetectorSettings,
        seed: int,
    ) -> TreeDetector | None:
        """Learn from records, each with its event's span in samples or None for background.

        There is no detector if the records hold too few windows of noise, or of events.
        """
        rate = events[0][0].sampling_rate
        seismic, top = not is_sound(rate), HIGHEST_CORNER * rate
        high = min(settings.high_hz or (15.0 if seismic else top), top)
        low = settings.low_hz or min(1.0 if seismic else rate / 50, high / 4)
        if low >= high:
            raise TremoraError(
                f"detector.low_hz is {low:g} Hz, but the band ends at {significant(high, 4)} Hz. Lower it."
            )
        window = _PARTS * max(round((settings.window_s or min(15.0, record_s / 3)) * rate / _PARTS), 8)
        tree = PrunedTree(max_depth=6, min_samples_leaf=3, class_weight="balanced", random_state=seed)
        detector = cls(rate, window, low, high, tree)
        parts = parallel_map(lambda some: [detector._examples(*event) for event in some], runs_of(events, 12))
        examples = list(chain.from_iterable(parts))
        y = np.concatenate([labels for _, labels in examples])
        if min(y.sum(), (~y).sum()) < _FEWEST:
            return None
        groups = np.repeat(np.arange(len(examples)), [len(labels) for _, labels in examples])
        tree.fit(np.concatenate([rows for rows, _ in examples]), y.astype(int), groups=groups)
        return detector

    def _examples(self, event: Waveforms, span: tuple[int, int] | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the features of a record's windows that are plainly event or plainly noise, and which."""
        first = np.arange(min(event.samples.shape[1], 4)), event.live[0, :4].numpy().argmax(1)
        samples, real = event.samples[0][first], event.real[0][first]
        clear = trace_weight(samples, real, self.rate).numpy() > 0.5
        rows, labels = [np.zeros((0, len(self._bins) + 2), np.float32)], [np.zeros(0, bool)]
        for s in range(len(samples)):
            features = self.features(samples[s].numpy(), real[s].numpy(), 2)
            start = np.arange(len(features)) * 2 * self.window // _PARTS
            onset, end = span or (0, 0)
            shared = np.minimum(start + self.window, end) - np.maximum(start, onset)
            heard = (shared >= min(end - onset, self.window) / 2) & (end > onset) & clear[s]
            quiet = (start + self.window <= onset) | (start >= end + (end - onset) / 2)
            usable = (heard | quiet) & ~np.isnan(features).any(1)
            rows.append(features[usable])
            labels.append(heard[usable])
        return np.concatenate(rows), np.concatenate(labels)

    @cached_property
    def _taps(self) -> np.ndarray:
        taps = scipy.signal.firwin(_ORDER + 1, (self.low_hz, self.high_hz), pass_zero=False, fs=self.rate)
        return taps - taps.mean()

    @property
    def _segment(self) -> int:
        return min(512, self.window // 2)

    @property
    def _bins(self) -> np.ndarray:
        hz = np.fft.rfftfreq(self._segment, 1 / self.rate)
        return np.flatnonzero((hz >= self.low_hz) & (hz <= self.high_hz))

    def features(self, x: np.ndarray, real: np.ndarray, step: int = _PARTS) -> np.ndarray:
        """Describe one trace's windows, which start every `step` sixths of a window. One with a gap is NaN.

        A row is the Welch spectrum, the mean power and the loudest sixth's power, in dB over the noise.
        """
        part = self.window // _PARTS
        filtered = np.full(len(x) // part * part, np.nan)
        for first, last in stretches(real[: len(filtered)]).tolist():
            run = np.pad(x[first:last].astype(np.float64), _ORDER // 2, "reflect", reflect_type="odd")
            filtered[first:last] = np.convolve(run, self._taps, "valid")
        if len(filtered) < self.window:
            return np.zeros((0, len(self._bins) + 2), np.float32)
        power = np.square(filtered).reshape(-1, part).mean(1)
        around = np.pad(power, _NEIGHBOURS * _PARTS, constant_values=np.nan)
        noise = quantile(sliding_window_view(around, (2 * _NEIGHBOURS + 1) * _PARTS)[::step], 0.1)
        own = sliding_window_view(power, _PARTS)[::step]
        rows = np.full((len(own), len(self._bins) + 2), np.nan, np.float32)
        whole = np.flatnonzero((own > 0).all(1) & (noise > 0))
        if len(whole):
            scaled = (
                sliding_window_view(filtered, self.window)[whole * step * part] / noise[whole, None] ** 0.5
            )
            spectra = PSDFeatures(window=self._segment).measure(scaled.astype(np.float32), self.rate)
            levels = np.c_[own.mean(1), own.max(1)][whole] / noise[whole, None]
            rows[whole] = np.c_[spectra[:, self._bins], 10 * np.log10(levels)]
        return rows

    def votes(self, x: np.ndarray, real: np.ndarray) -> np.ndarray:
        """Return 1 for each of a trace's consecutive windows that holds an event, else 0; NaN at a gap."""
        rows = self.features(x, real)
        whole = ~np.isnan(rows).any(1)
        votes = np.full(len(rows), np.nan, np.float32)
        if whole.any():
            votes[whole] = self.tree.predict(rows[whole])
        return votes

    def export_state(self) -> State:
        return {**{f.name: getattr(self, f.name) for f in fields(self)}, "tree": self.tree.export_state()}

    @classmethod
    def restore(cls, state: State) -> TreeDetector:
        try:
            numbers = (
                float(state["rate"]),
                int(state["window"]),
                float(state["low_hz"]),
                float(state["high_hz"]),
            )
            detector = cls(*numbers, PrunedTree().restore_state(state["tree"]))
            if detector.tree.n_features_in_ != len(detector._bins) + 2 or detector.window % _PARTS:
                raise ValueError("its tree was made for other features")
        except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise TremoraError(f"The model's tree detector is damaged ({error}). Train it again.") from error
        return detector
