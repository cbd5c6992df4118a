"""A scan's settings, resolved for one model or for none, and laid on a grid that is anchored to time zero.

Sample k is at k / rate seconds. Frames, blocks and windows are numbered from sample 0, and whatever is
computed for one of them looks a bounded distance back and ahead. So any stretch of blocks, read with those
margins, gives the same result.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tremora.errors import TremoraError, check_step, log, significant, suggest
from tremora.model.decision import denied_class
from tremora.model.model import Model, Sliding
from tremora.monitor.settings import ScanSettings, TriggerSettings
from tremora.signal.preprocess import HIGHEST_CORNER

SHORT = 5
"""Frames in the short window."""
BLOCK = 50
"""Frames in a block, the unit in which a scan advances."""
ONSET_SEARCH = 12 * SHORT
"""How many frames before its trigger an onset can lie."""

PIECE = 32
"""A frames model's frames after which a long event is kept in pieces."""

TRAIN_REACH = 2.5
"""The longest interval between the pulses of a train, over the least time between two onsets."""

LEARNED_REACH = (2500, 330)
"""The frames before and after an onset on which the learned detector's finding it depends, at most."""

RULES = 3
"""The version of the detector's rules. A folder begun under earlier ones is carried on under them."""

TRIGGERED = ("learned", "sta_lta")
"""The detectors that need no model, so that their seismic events are the same with any."""

Bands = tuple[tuple[float, float], ...]

_SEISMIC_BANDS = ((0.8, 2.5), (2.5, 5.0), (5.0, 10.0), (10.0, 20.0))
_MOST_BANDS = 8
_LONGEST_SHORT = 50_000  # samples; it keeps the margins of fast sound small
_SOUND_SHORT, _SOUND_SHORT_S = 200, (0.025, 0.1)  # with no model: samples, and the bounds of their length
_SEPARATION = {"sta_lta": 4, "learned": 5}  # in short windows
_PULSE_FRAMES = 12  # with no model, pulses of sound that are this far apart are events of their own
_CUT_SHORTS = (5, 55)
_CHUNK_SAMPLES = 1 << 23
_LONGEST_CHUNK_S = 6 * 3600
_WINDOWS_PER_CHUNK = 2000
_MARGIN_SAMPLES = 1 << 26


@dataclass(frozen=True)
class Plan:
    """Everything that the kept scores depend on, besides the model and the recordings.

    Attributes:
        frame, before, after, hop, tree_window: in samples. A cut runs from `before` an onset to `after` it.
        lta, coincidence, separation, longest: in frames.
        bands: in which power is measured.
        tracks: the bands in which sliding windows are scored, or (None,) for the whole signal.
        centred: the model learned from clips with the event in the middle, not from onsets.
        reach: the samples on either side that decide whether a frame of a frames model belongs to an event.
            `hop` is then its step.
        threshold, weights: the learned detector's, and the digest of its weights once they are loaded.
        min_interval: in frames. A train of sound pulses that follow sooner is one event. 0 knows no trains.
        sites: the plans of the recorders that are scanned at another rate, each as if it were alone.
        rules: under 1, slow channels vote, long-period waves leak into the lowest band, and the swells of a
            narrow-band coda can start events. Under 1 and 2, a sustained signal is measured against the
            past hour alone, and absorbs triggers.
    """

    detector: str
    background: str | None
    rate: float
    sound: bool
    frame: int
    bands: Bands
    on: float
    off: float
    again: float
    stations: int | None
    lta: int
    coincidence: int
    separation: int
    longest: int
    before: int
    after: int
    centred: bool
    hop: int
    tracks: tuple[tuple[float, float] | None, ...]
    tree_window: int
    alone: float = 1.0
    rules: int = RULES
    reach: int = 0
    threshold: float = 0.0
    weights: str = ""
    min_interval: int = 0
    sites: Mapping[str, Plan] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, model: Model, settings: ScanSettings, rate: float | None = None) -> Plan:
        """Plan a scan at the model's rate. A plan that `has_own_rate` can be given another."""
        whose, rate, sound = (
            "recordings'" if rate else "model's",
            rate or model.sampling_rate,
            model.card.sound,
        )
        if sliding := model.sliding:
            return cls._sliding(sliding, rate, sound, settings)
        sta_s = settings.sta_s or (min(sum(model.card.cut_s) / 20, _LONGEST_SHORT / rate) if sound else 1.0)
        preprocess = [member.recipe.preprocess for member in model.members.values()]
        centred = all(p.align == "center" for p in preprocess)
        detector = _detector(model, settings, sound or centred)
        tracks = None
        if detector == "windows" and any(p.event_band for p in preprocess):
            learned = model.attachments.get("scan", {}).get("bands_hz", ())
            tracks = settings.bands_hz or tuple((float(low), float(high)) for low, high in learned)
        elif detector == "windows" and settings.bands_hz:
            raise TremoraError(
                "Windows in several bands need a model that filters each event to its own band. Train with "
                "preprocess.event_band=true on a catalogue with low_hz and high_hz, or drop scan.bands_hz."
            )
        return (
            replace(
                cls._triggering(rate, sound, sta_s, model.card.cut_s, settings, whose),
                detector=detector,
                background=background_class(model, settings),
                centred=centred,
                tracks=tracks or (None,),
                tree_window=int(model.attachments["detector"]["window"]) if detector == "tree" else 0,
            )
            ._learned_if_it_fits(settings)
            ._checked()
        )

    @classmethod
    def _sliding(cls, sliding: Sliding, rate: float, sound: bool, settings: ScanSettings) -> Plan:
        """Return the plan of a frames model. Short windows serve only its measures and plots."""
        if settings.detector != "auto" or settings.background:
            raise TremoraError(
                "A frames model finds events by itself, and has no background class. "
                "Leave out scan.detector and scan.background."
            )
        step = sliding.step
        sta_s = settings.sta_s or (min(SHORT * step, _LONGEST_SHORT) / rate if sound else 1.0)
        plan = cls._triggering(rate, sound, sta_s, (0, 2 * PIECE * step / rate), settings, "model's")
        return replace(plan, detector="frames", hop=step, reach=sliding.reach, alone=1.0)._checked()

    @classmethod
    def without_model(cls, rate: float, sound: bool, settings: ScanSettings) -> Plan:
        if settings.detector in ("windows", "tree") or settings.background or "windows" in settings.formats:
            raise TremoraError(
                "The detectors windows and tree, scan.background and windows.csv need a model. "
                "Leave the setting out, or use tremora scan."
            )
        sta_s = settings.sta_s or (float(np.clip(_SOUND_SHORT / rate, *_SOUND_SHORT_S)) if sound else 1.0)
        cut_s = _CUT_SHORTS[0] * sta_s, _CUT_SHORTS[1] * sta_s
        plan = cls._triggering(rate, sound, sta_s, cut_s, settings, "recordings'")
        if sound and not settings.trigger.separation_s:
            plan = replace(plan, min_interval=_PULSE_FRAMES)
        return plan._learned_if_it_fits(settings)._checked()

    @classmethod
    def _triggering(
        cls,
        rate: float,
        sound: bool,
        sta_s: float,
        cut_s: tuple[float, float],
        settings: ScanSettings,
        whose: str,
    ) -> Plan:
        """Return the plan of STA/LTA alone."""
        trigger, frame = settings.trigger, max(round(sta_s * rate / SHORT), 1)
        before, window = round(cut_s[0] * rate), max(round(sum(cut_s) * rate), 1)
        if settings.hop_s:
            check_step("scan.hop_s", settings.hop_s, rate)
        if settings.bands_hz and (top := max(high for _, high in settings.bands_hz)) >= rate / 2:
            raise TremoraError(
                f"scan.bands_hz reaches {top:g} Hz, but the {whose} Nyquist frequency is "
                f"{significant(rate / 2, 4)} Hz. Give lower bands."
            )

        def frames(seconds: float | None, shorts: int) -> int:
            return max(round(seconds * rate / frame), 1) if seconds else shorts * SHORT

        return cls(
            detector="sta_lta",
            background=None,
            rate=rate,
            sound=sound,
            frame=frame,
            bands=settings.bands_hz or _bands(rate, sound, SHORT * frame / rate),
            on=trigger.on,
            off=trigger.off,
            again=trigger.again,
            stations=trigger.stations,
            lta=frames(trigger.lta_s, 60),
            coincidence=frames(trigger.coincidence_s, 3),
            separation=frames(trigger.separation_s, _SEPARATION["sta_lta"]),
            longest=frames(trigger.longest_s, 120),
            before=before,
            after=window - before,
            centred=False,
            hop=max(round(settings.hop_s * rate) if settings.hop_s else window // 4, 1),
            tracks=(None,),
            tree_window=0,
            alone=1.0 if sound or trigger.stations == 1 else trigger.alone,
            min_interval=frames(trigger.separation_s, _SEPARATION["sta_lta"]) * sound,
        )

    def _learned_if_it_fits(self, settings: ScanSettings) -> Plan:
        """Take the learned detector if it is asked for, or in the place of an STA/LTA that was not."""
        fits = (
            not (self.sound or settings.bands_hz or settings.sta_s not in (None, 1)) and len(self.bands) >= 3
        )
        if settings.detector == "learned" and not fits:
            raise TremoraError(
                "The learned detector knows ground motion that is sampled at 14 Hz or more, in its own bands "
                "and short window. Leave out any scan.bands_hz and scan.sta_s, or use scan=sta_lta."
            )
        usual = (settings.detector, settings.trigger, self.detector) == ("auto", TriggerSettings(), "sta_lta")
        if not ((fits and usual) or settings.detector == "learned"):
            return self
        separation = self.separation if settings.trigger.separation_s else _SEPARATION["learned"] * SHORT
        return replace(self, detector="learned", threshold=settings.learned.threshold, separation=separation)

    def with_sta_lta(self) -> Plan:
        """Return the plan with STA/LTA in the place of a learned detector that was chosen by default."""
        if self.detector != "learned":
            return self
        return replace(self, detector="sta_lta", threshold=0.0, separation=_SEPARATION["sta_lta"] * SHORT)

    def _checked(self) -> Plan:
        if sum(self.margins) * self.block > _MARGIN_SAMPLES:
            raise TremoraError(
                f"These settings look {sum(self.margins) * self.block_s:,.0f} s around every chunk, which "
                "is too much to hold. Lower scan.sta_s, scan.trigger.lta_s or scan.trigger.longest_s."
            )
        return self

    def under_rules(self, rules: int) -> Plan:
        alone, min_interval = self.alone if rules > 1 else 1.0, self.min_interval if rules > 2 else 0
        return replace(self, rules=rules, alone=alone, min_interval=min_interval)

    def at(self, site: str) -> Plan:
        """Return the plan by which a site is scanned."""
        return self.sites.get(site, self)

    @property
    def has_own_rate(self) -> bool:
        """Whether events are found at the recordings' rate, whatever the model's."""
        return self.detector in TRIGGERED and not self.sound

    @property
    def needed_hz(self) -> float:
        """The frequency that a channel must reach to be used: the top of the lowest band."""
        top = min(HIGHEST_CORNER * self.rate, *(high for _, high in self.bands))
        return 0.98 * top if self.rules > 1 and not self.sound else 0.0

    @property
    def window(self) -> int:
        return self.before + self.after

    @property
    def block(self) -> int:
        """Samples in a block."""
        return BLOCK * self.frame

    @property
    def block_s(self) -> float:
        return self.block / self.rate

    @property
    def sta_s(self) -> float:
        return SHORT * self.frame / self.rate

    @property
    def settling(self) -> int:
        """The frames after a gap in which the filters still ring."""
        return math.ceil(1.5 * self._slowest)

    @property
    def _slowest(self) -> float:
        """The frames in one period of the lowest corner, or of the narrowest band's width."""
        return self.rate / self.frame / min(min(low, high - low) for low, high in self.bands)

    @property
    def margins(self) -> tuple[int, int]:
        """The blocks that are read before and after a stretch."""
        window, tree = self.window / self.frame, self.tree_window / self.frame
        forgotten = 15 * self._slowest  # by then a filter's start is below rounding error
        near = ONSET_SEARCH + self.coincidence + self.separation + 4 * self._slowest
        if self.detector == "windows":
            reach = 2 * window + self.hop / self.frame + SHORT
            back, ahead = forgotten + self.lta + BLOCK + near + reach, reach
        elif self.detector == "frames":
            reach = self.reach / self.frame + window + 2 * SHORT
            back, ahead = max(forgotten + self.lta + BLOCK + near, reach), reach
        elif self.detector == "learned":
            near = max(self.longest, window) + self.coincidence + self.separation
            back, ahead = forgotten + max(LEARNED_REACH[0], self.lta + BLOCK) + near, LEARNED_REACH[1] + near
        else:
            back = forgotten + 2 * (self.lta + BLOCK + near) + max(self.longest, window) + 4 * tree
            ahead = max(self.longest, window) + near + SHORT * 4 + (window / 2 + 4 * tree if tree else 0)
            if self.min_interval:  # whether a pulse starts an event depends on those around it
                train = self.lta + 3 * TRAIN_REACH * self.separation
                back = max(back, forgotten + self.lta + BLOCK + near + 5 / 3 * self.longest + train)
                ahead += train
        return math.ceil(back / BLOCK), math.ceil(ahead / BLOCK)

    def needed(self, live: np.ndarray) -> np.ndarray:
        """Return how many of `live` stations must agree. A call may reach only one audio channel."""
        wanted = self.stations or (1 if self.sound else np.where(live >= 6, 3, 2))
        return np.minimum(wanted, live).clip(1)

    def blocks(self, start: float, end: float) -> tuple[int, int]:
        """Return the first block of a stretch of time, and the one after its last."""
        return math.floor(start / self.block_s + 1e-6), math.ceil(end / self.block_s - 1e-6)

    def time(self, block: int) -> float:
        return block * self.block / self.rate

    def chunk(self, chunk_s: float | None, traces: int) -> int:
        """Return the blocks to read at a time from a site with about this many traces."""
        if chunk_s:
            return max(round(chunk_s / self.block_s), 1)
        samples = min(_CHUNK_SAMPLES / traces, _LONGEST_CHUNK_S * self.rate)
        if self.detector == "windows":
            samples = min(samples, _WINDOWS_PER_CHUNK * self.hop)
        return max(int(samples / self.block), sum(self.margins))

    def identity(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "sites"}

    def __str__(self) -> str:
        if self.detector == "windows":
            bands = "".join(f", {band[0]:g}–{band[1]:g} Hz" for band in self.tracks if band)
            return (
                f"windows of {significant(self.window / self.rate)} s every "
                f"{significant(self.hop / self.rate)} s{bands}"
            )
        if self.detector == "frames":
            return f"a score for every class every {significant(self.hop / self.rate)} s"
        if self.detector == "learned":
            return f"the learned detector, at a threshold of {self.threshold:g}"
        if self.detector == "tree":
            return f"a decision tree on windows of {significant(self.tree_window / self.rate)} s"
        return (
            f"STA/LTA of {significant(self.sta_s, 2)} s over "
            f"{significant(self.lta * self.frame / self.rate, 2)} s, in "
            f"{len(self.bands)} bands from {significant(self.bands[0][0])} to "
            f"{significant(self.bands[-1][1], 4)} Hz"
        )


def background_class(model: Model, settings: ScanSettings) -> str | None:
    """Return the class that means "no event": as set, as trained, or one named like NoWhale beside Whale."""
    if settings.background is not None:
        if settings.background not in model.classes:
            raise TremoraError(
                f'scan.background: the model has no class "{settings.background}". '
                f"{suggest(settings.background, model.classes)}"
            )
        return settings.background
    if model.card.background is not None:
        return model.card.background
    if name := denied_class(model.classes):
        log.info(f'Taking the class "{name}" for the background. Set scan.background to choose another.')
    return name


def _detector(model: Model, settings: ScanSettings, clips: bool) -> str:
    knows_noise = background_class(model, settings) is not None
    if settings.detector == "windows" and not knows_noise:
        raise TremoraError(
            "Sliding windows need a background class, and this model has none. Name one with "
            "scan.background=CLASS, train with background.complete=true, or use scan=sta_lta."
        )
    if settings.detector == "tree" and "detector" not in model.attachments:
        raise TremoraError(
            "This model has no tree detector: its training records held too little noise, or it was trained "
            "with detector.enabled=false. Train it with background examples, or use scan=sta_lta."
        )
    if settings.detector == "auto":
        return "windows" if knows_noise and clips else "sta_lta"
    return settings.detector


def _bands(rate: float, sound: bool, sta_s: float) -> Bands:
    top = HIGHEST_CORNER * rate
    if not sound and top > 4:
        return tuple((low, min(high, top)) for low, high in _SEISMIC_BANDS if 1.25 * low < top)
    bottom = min(max(4 / sta_s, rate / 200), top / 4)
    edges = np.geomspace(bottom, top, min(round(math.log2(top / bottom)), _MOST_BANDS) + 1)
    return tuple((float(f"{low:.3g}"), float(f"{high:.3g}")) for low, high in pairwise(edges))
