"""The settings of scans. Light: every command may import this."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat

from tremora.config.build import Count, Positive

Format = Literal["quakeml", "nordic", "swarm", "raven", "audacity", "windows"]


@dataclass(frozen=True)
class TriggerSettings:
    """The STA/LTA detector. A length left at None is a multiple of `scan.sta_s`.

    Attributes:
        on: an event starts when power reaches this many times the background. Lower it if plain events are
            missed, and raise it if noise is listed.
        off: an event ends below this many times the background.
        again: the factor by which power must step up to start a new event in the coda of another. During a
            swarm (three clear steps within a minute), a quarter of its decibels is enough.
        stations: how many must agree, but never more than have data. None is two, three of six or more live
            ones, and for sound one.
        alone: how many times more power a seismic station needs when no other is live to confirm it, so that
            it does not count its own noise. With 1, or with `stations=1`, it needs no more.
        lta_s: the background is a low quantile of this much past; 60 short windows.
        coincidence_s: how far apart the stations may trigger; 3 short windows. Raise it for a network wider
            than about 15 km. It also widens the search for each station's pick.
        separation_s: the least time between two onsets; 4 short windows, or 5 for the learned detector.
            For regional events, raise it above the S–P time.
        longest_s: how far ahead an event's end is looked for; 120 short windows.
    """

    on: float = 6.0
    off: float = 2.5
    again: float = 3.5
    stations: Count | None = None
    alone: Annotated[float, Field(ge=1)] = 1.75
    lta_s: Positive | None = None
    coincidence_s: Positive | None = None
    separation_s: Positive | None = None
    longest_s: Positive | None = None

    def __post_init__(self) -> None:
        if not 1 < self.off <= self.on or self.again <= 1:
            raise ValueError("on, off and again must be above 1, and off cannot be above on")


@dataclass(frozen=True)
class LearnedSettings:
    """The learned detector.

    Attributes:
        threshold: the chance of an onset at which a lone station lists an event. Several need less.
            Raise it for fewer doubtful rows, and lower it to find more faint events and close pairs.
        weights: a folder that `tremora pretrain scan=learned` wrote. None is the shipped network.
    """

    threshold: float = 0.35
    weights: str | None = None

    def __post_init__(self) -> None:
        if not 0.05 <= self.threshold < 1:
            raise ValueError("threshold must be at least 0.05, and below 1")


@dataclass(frozen=True)
class SustainedSettings:
    """Signals that last too long, or start too gently, for a trigger: tremor, lahars, boats.

    Attributes:
        enabled: False turns this detector off. Every trigger is then listed, the swells of tremor too.
        on_db: the rise above the background at which one starts.
        off_db: it ends once the rise has been below this for 120 short windows.
        shortest_s: how long the rise must hold; 120 short windows.
        longest_s: after this long its row ends. A new one begins if the level is still above the background.
        background_days: how much of the past the background is taken from, besides the last 3,600 short
            windows. None is 7 for seismic data, and 0 for sound. A level that lasts three quarters of this
            becomes the background.
    """

    enabled: bool = True
    on_db: float = 6.0
    off_db: float = 3.0
    shortest_s: Positive | None = None
    longest_s: Positive = 86_400.0
    background_days: Annotated[float, Field(ge=0, le=366)] | None = None

    def __post_init__(self) -> None:
        if not 0 < self.off_db <= self.on_db:
            raise ValueError("off_db must be positive, and cannot be above on_db")


@dataclass(frozen=True)
class SmoothingSettings:
    """How the scores of sliding windows become events.

    Attributes:
        method: "hmm" is a hidden Markov model, which knows from training how long each class lasts.
            "hysteresis" uses the thresholds `on` and `off`.
        on, off: for hysteresis, the probability of any event at which one starts, and below which it ends.
        quiet_s: for the hidden Markov model, the usual time between events. None takes events to be as
            common as in training. Set it where they are rarer: that gives fewer false alarms, and misses
            more faint calls.
    """

    method: Literal["hmm", "hysteresis"] = "hmm"
    on: float = 0.6
    off: float = 0.4
    quiet_s: Positive | None = None

    def __post_init__(self) -> None:
        if not 0 < self.off <= self.on <= 1:
            raise ValueError("on and off must lie between 0 and 1, and off cannot be above on")


@dataclass(frozen=True)
class LiveSettings:
    """Following a feed.

    Attributes:
        late_s: how long a missing packet or a lagging channel is waited for. Later data are a gap.
        poll_s: the pause between looks at a folder or a service, and before a reconnection.
        idle_s: stop after this long without new data; None never stops.
    """

    late_s: Positive = 120.0
    poll_s: Positive = 5.0
    idle_s: Positive | None = None


@dataclass(frozen=True)
class AuditSettings:
    """What the report makes of a review's random sample.

    Attributes:
        decisions: the review's file of decisions, if it is not in the scan's folder.
        precision: the report gives each class's threshold of confidence for this precision.
    """

    decisions: str | None = None
    precision: Annotated[float, Field(gt=0, lt=1)] = 0.9


@dataclass(frozen=True)
class ScanSettings:
    """The config section `scan`.

    Attributes:
        detector: "auto" is sliding windows for a model that learned a background class from sound or from
            clips of one length. Otherwise it is the learned detector where that fits, or else STA/LTA.
        background: the class that means "no event", where the model does not say. A class whose name denies
            another's, such as NoWhale beside RightWhale, is taken for it with a notice.
        sta_s: the short window, which sets the scan's time scale: 1 s, or for sound 1/20 of the model's cut.
            With no model, sound gets 200 samples, within 0.025 to 0.1 s.
        bands_hz: the detector's bands, written [[1,5],[5,15]]. Sliding windows are scored once in each, if
            the model has `preprocess.event_band`; by default in the training catalogue's, if at most eight.
        hop_s: from one sliding window to the next; a quarter of the window.
        chunk_s: how much is read at a time. A longer chunk is faster and takes more memory.
        formats: further files to write: quakeml, nordic, swarm, raven, audacity or windows.
        origin: the latitude and longitude that exported events are given. The folder remembers them.
            None is the inventory's centre, or else 0° N, 0° E in QuakeML and no place in Nordic.
        takeover: let this model take over another's folder, for the "new" events or for "all".
        tolerance_s: how far an onset may be from a reference event's start; 5 short windows, or three steps
            of a frames model.
        workers: of a local Dask cluster; one for each core.
        day_plots: the most days that the report draws.
    """

    detector: Literal["auto", "learned", "sta_lta", "tree", "windows"] = "auto"
    background: str | None = None
    sta_s: Positive | None = None
    bands_hz: tuple[tuple[float, float], ...] | None = None
    hop_s: Positive | None = None
    trigger: TriggerSettings = field(default_factory=TriggerSettings)
    learned: LearnedSettings = field(default_factory=LearnedSettings)
    sustained: SustainedSettings = field(default_factory=SustainedSettings)
    smoothing: SmoothingSettings = field(default_factory=SmoothingSettings)
    live: LiveSettings = field(default_factory=LiveSettings)
    chunk_s: Positive | None = None
    formats: tuple[Format, ...] = ()
    origin: tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]] | None = (
        None
    )
    takeover: Literal["new", "all"] | None = None
    tolerance_s: Positive | None = None
    workers: Count | None = None
    day_plots: NonNegativeInt = 7
    audit: AuditSettings = field(default_factory=AuditSettings)

    def __post_init__(self) -> None:
        if self.bands_hz is not None and not (self.bands_hz and all(0 < a < b for a, b in self.bands_hz)):
            raise ValueError("bands_hz must list rising pairs above 0 Hz, such as [[1,5],[5,15]]")


@dataclass(frozen=True)
class AlertSettings:
    """The config section `alerts`: when a scan raises an alert, and whom it tells.

    Attributes:
        rate: alert at this many events an hour. Give one number for all events together, or numbers by
            class, as in {VT:30,any:60}.
        window_s: how much of the past the rate is taken over. With 600, ten events are a rate of 60.
        rsam: alert when the median RSAM of ten minutes reaches this; read a level off the report's plot.
            Give one number for any station, or numbers by station.
        silent_s: alert when a station, a recorder or the whole feed has had no data for this long.
        command: a program and its arguments, as in [python,notify.py]. It gets each alert as JSON on its
            standard input.
        webhook: an address to which each alert is posted as JSON. On the command line, quote it:
            "alerts.webhook='ADDRESS'".
        timeout_s: how long the program or the post may take.
        max_age_s: an episode that ended longer ago is listed, but nobody is told.
        rising: alert when the rate of these classes, or of "any" event, rises beyond chance. True is each.
    """

    rate: PositiveFloat | dict[str, PositiveFloat] | None = None
    window_s: Annotated[float, Field(ge=60)] = 3600.0
    rsam: PositiveFloat | dict[str, PositiveFloat] | None = None
    silent_s: Positive | None = None
    command: tuple[str, ...] = ()
    webhook: str | None = None
    timeout_s: Positive = 20.0
    max_age_s: Positive | None = None
    rising: bool | tuple[str, ...] = False

    def __post_init__(self) -> None:
        if self.webhook is not None and not re.match(r"https?://[^/\s]\S*$", self.webhook, re.I):
            raise ValueError("webhook must be an address that starts with http:// or https://")

    @property
    def has_rules(self) -> bool:
        return bool(self.rate or self.rising or self.rsam or self.silent_s)
