"""The episodes in which an alert rule holds. They follow from the scan alone, so every run finds the same."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tremora.io.recordings.channels import shown_name
from tremora.io.recordings.sources import Span
from tremora.monitor.bulletin.activity import MINUTE_S
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.settings import AlertSettings
from tremora.signal.triggers import trigger_spans

ANY = "any"
"""In place of a class or a station: all of them."""

_OFF = 0.5  # an episode ends below this share of its threshold
_HOLD = 0.75
_RSAM_WINDOW_S = 600
_USUAL_S = 6 * 3600  # the past that says what a station and the network usually do
_SETTLED = 0.9  # a station is a newcomer until it has been live this much of twice that past
_SIGMAS = 3


@dataclass(frozen=True)
class Episode:
    """A stretch in which a rule held.

    Attributes:
        rule: "rate", "rising", "rsam" or "silent".
        subject: the class or the station, or "any".
        start: when the threshold was reached; for a silent station, when its data stopped.
        value: the peak so far, in events an hour, in the recordings' unit, or in seconds.
        threshold: for a rise, the rate before it.
        events: for a rate, the ids of the events that reached the threshold.
    """

    rule: str
    site: str
    subject: str
    start: float
    end: float
    value: float
    threshold: float
    stations: tuple[str, ...]
    events: tuple[str, ...] = ()


def episodes(
    bulletin: Bulletin, minutes: Mapping[str, pd.DataFrame], settings: AlertSettings, now: Mapping[str, float]
) -> list[Episode]:
    """Apply the rules. `minutes` is each site's `Activity`, and `now` the time up to which it is due."""
    found: list[Episode] = []
    for site, table in minutes.items():
        if table.empty:
            continue
        network = _Network(table, bulletin.sustained.get(site, []))
        events = bulletin.events[bulletin.has_signal & (bulletin.events["site"] == site)].sort_values("start")
        for name, threshold in by_name(settings.rate).items():
            found += _rate(site, network, events, name, threshold, settings.window_s)
        found += _rsam(site, network, by_name(settings.rsam))
        if settings.silent_s:
            found += _silent(site, bulletin, settings.silent_s, now.get(site))
    return sorted(found, key=lambda episode: episode.start)


def by_name(thresholds: float | Mapping[str, float] | None) -> Mapping[str, float]:
    return thresholds if isinstance(thresholds, Mapping) else {} if thresholds is None else {ANY: thresholds}


class _Network:
    """One site's minutes that have data: the times at which they end, and arrays (minute, station)."""

    def __init__(self, table: pd.DataFrame, sustained: list[Span]) -> None:
        blocks, rsam, solo = (table[name].unstack("station") for name in ("blocks", "rsam", "solo"))
        self.stations, self.ends = np.array(blocks.columns), (blocks.index.to_numpy() + 1.0) * MINUTE_S
        self.live, self.solo = blocks.notna().to_numpy(), solo.fillna(0).to_numpy()
        self.rsam = (rsam / blocks).set_axis(pd.to_datetime(self.ends, unit="s"))
        self.sustained = np.searchsorted(np.ravel(sustained), self.ends - MINUTE_S / 2) % 2 == 1

    def trailing(self, x: np.ndarray, window_s: float) -> np.ndarray:
        """Sum each minute's `x` with that of the others in the window that ends with it."""
        total = np.concatenate([np.zeros_like(x[:1], float), x.cumsum(0, float)])
        return total[1:] - total[np.searchsorted(self.ends, self.ends - window_s, "right")]

    def minute_of(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends, times, "right").clip(max=len(self.ends) - 1)

    def seen_without_newcomers(self, events: pd.DataFrame) -> np.ndarray:
        """Mark the events that the network would have found without its newcomers."""
        at = self.minute_of(events["start"].to_numpy(float))
        share = self.trailing(self.live, 2 * _USUAL_S)
        old = (self.live & (share >= _SETTLED * share.max(1, keepdims=True)))[at]
        kept = np.ones(len(at), bool)
        for i in np.flatnonzero((old != self.live[at]).any(1)):
            seen = np.isin(self.stations[old[i]], events["stations"].iloc[i].split())
            seen &= self.solo[at[i] : at[i] + 2, old[i]].any(0)
            kept[i] = seen.sum() >= min(len(seen), 2)
        return kept

    def expected_solo_triggers(self, events: pd.DataFrame) -> np.ndarray:
        """Return the triggers that are expected in each minute only because one station was left alone.

        That is how often it rose by itself while it last had company, less the events of that time.
        """
        company = self.live.sum(1) > 1
        found = np.bincount(self.minute_of(events["start"].to_numpy(float)), minlength=len(company))
        expected = np.zeros(len(company))
        for s in range(len(self.stations)):
            accompanied = np.flatnonzero(company & self.live[:, s])
            alone = np.flatnonzero(~company & self.live[:, s])
            total = np.r_[0, (self.solo[accompanied, s] - found[accompanied]).cumsum()]
            last = np.searchsorted(accompanied, alone)
            first = (last - _USUAL_S // MINUTE_S).clip(0)
            expected[alone] = ((total[last] - total[first]) / (last - first).clip(1)).clip(0)
        return expected


def _rate(
    site: str, network: _Network, events: pd.DataFrame, name: str, threshold: float, window_s: float
) -> Iterator[Episode]:
    chance = network.trailing(network.expected_solo_triggers(events), window_s)
    if name != ANY:
        events = events[events["predicted"] == name]
    events = events[network.seen_without_newcomers(events)]
    times = events["start"].to_numpy(float)
    first, last = (np.searchsorted(times, network.ends - back) for back in (window_s, 0))
    rate = (last - first - chance - _SIGMAS * chance**0.5) * 3600 / window_s
    # An episode is not ended by an outage, by tremor that hides events, or by the allowance for chance.
    recorded_s = network.trailing(np.full(len(rate), MINUTE_S), window_s)
    over = (recorded_s >= window_s / 2) & ((last - first - chance) * 3600 / recorded_s < _OFF * threshold)
    over &= network.trailing(network.sustained, window_s) * MINUTE_S < window_s / 2
    for a, b in trigger_spans(np.where(rate >= threshold, 1, np.where(over, 0, _HOLD)), 1, _OFF):
        reached = last[a] - int((rate[a] - threshold) * window_s / 3600 + 1e-9)
        ids, start = tuple(events["id"].iloc[first[a] : reached]), times[reached - 1]
        stations = tuple(network.stations[network.live[a]])
        peak = float(rate[a : b + 1].max())
        yield Episode("rate", site, name, start, network.ends[b], peak, threshold, stations, ids)


def _rsam(site: str, network: _Network, thresholds: Mapping[str, float]) -> Iterator[Episode]:
    """One episode covers all stations, so that one tremor is one alert."""
    names = [shown_name(site, station) for station in network.stations]
    limits = np.array([thresholds.get(name, thresholds.get(ANY, np.inf)) for name in names])
    if np.isinf(limits).all():
        return
    fewest = _RSAM_WINDOW_S // MINUTE_S // 2
    level = network.rsam.rolling(f"{_RSAM_WINDOW_S}s", min_periods=fewest).median().to_numpy()
    ratio = np.where(np.isinf(limits), np.nan, level / limits)
    for a, b in trigger_spans(np.nan_to_num(np.fmax.reduce(ratio, 1), nan=_HOLD), 1, _OFF):
        s = int(np.nanargmax(ratio[a]))
        peak, stations = float(np.nanmax(level[a : b + 1, s])), tuple(network.stations[ratio[a] >= 1])
        yield Episode("rsam", site, ANY, network.ends[a], network.ends[b], peak, limits[s], stations)


def _silent(site: str, bulletin: Bulletin, threshold: float, now: float | None) -> Iterator[Episode]:
    coverage = bulletin.coverage[(bulletin.coverage["site"] == site) & (bulletin.coverage["status"] == "gap")]
    scanned_to = max([*coverage["end"], *(spans[-1][1] for spans in bulletin.live[site].values())], default=0)
    began = coverage["start"].min()
    dead = {station: [(-np.inf, began)] for own, station in bulletin.dead if own == site}
    for station, spans in (bulletin.live[site] | dead).items():
        own = coverage[(coverage["station"] == station) & (coverage["start"] > spans[0][0])]
        gaps = dict(zip(own["start"], own["end"], strict=True))
        if now is not None and gaps.get(spans[-1][1], scanned_to) >= scanned_to:
            gaps[spans[-1][1]] = max(now, scanned_to)
        for start, end in gaps.items():
            if end - start >= threshold:
                name = shown_name(site, station)
                yield Episode("silent", site, name, start, end, end - start, threshold, (station,))
