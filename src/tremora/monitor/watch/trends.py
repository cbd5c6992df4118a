"""Rates with their intervals, and the test for a rate that rises beyond chance.

Events come in clusters, so counts scatter more than Poisson's law allows. Both measure that scatter on the
counts themselves.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import bdtrc, gammaincinv, stdtr

from tremora.errors import significant
from tremora.io.recordings.sources import Span, joined
from tremora.io.times import format_time, shown_time
from tremora.monitor.bulletin.events import Bulletin
from tremora.monitor.watch.counts import seconds_before
from tremora.monitor.watch.rules import ANY, Episode

HOUR_S = 3600
CONFIDENCE = 0.9
FEWEST_BINS = 18
"""How many comparable bins the test needs."""

_STEPS_S = (HOUR_S, 6 * HOUR_S, 24 * HOUR_S)
_THIRD = 8  # of the window, in bins
_SPAN = 192  # bins: the window, and a week of hours before it
_EACH_STEP, _IN_ALL = 1.4, 4.0  # the least factors: up to the middle third and on to the last, and in all
_CHANCE, _POISSON_CHANCE = 1e-3, 1e-6  # of one look, of which there is one for each bin
_BATCH = 512
_WILDEST = 15.0  # times the median, for one pair of bins: more is a change of the rate, not scatter

_Find = tuple[float, float, float, float]
"""When a rise is found, a third of the window, and the rates in the last third and before the window."""


@dataclass(frozen=True)
class Rise:
    """A stretch in which a rate was found to be rising. Times are in seconds, and rates in events an hour.

    Attributes:
        name: the class, or None for all events.
        start, end: when it was first and last found.
        rate: over the `recent_s` before `end`.
        before: in the comparable time before it began.
        ongoing: whether one of the last three looks found it.
    """

    site: str
    name: str | None
    start: float
    end: float
    rate: float
    recent_s: float
    before: float
    ongoing: bool

    def as_fact(self, several_sites: bool) -> dict[str, Any]:
        """Return it as plain data, with a sentence that tells of it."""
        start, end = (format_time(t) for t in (self.start, self.end))
        first, last = (shown_time(t, "minutes") for t in (self.start, self.end))
        rate, before = significant(self.rate, 2), significant(self.before, 2)
        text = (
            f"{f'{self.site}: ' * several_sites}The rate of {self.name or 'all'} events "
            f"{'is rising' if self.ongoing else 'rose'} beyond chance: {rate} an hour in the "
            f"{self.recent_s / HOUR_S:g} hours to {last} UTC, against {before} before. "
            f"This was first clear at {first}."
        )
        facts = {"site": self.site, "class": self.name, "start": start, "end": end}
        return facts | {"rate": self.rate, "before": self.before, "ongoing": self.ongoing, "text": text}


def find_rises(bulletin: Bulletin) -> list[Rise]:
    """Test each dated site's events: all together, and each class's."""
    found: list[Rise] = []
    for site, events in bulletin.events[bulletin.has_signal & bulletin.events["clock"]].groupby("site"):
        times: dict[str | None, np.ndarray] = {None: events["start"].to_numpy(float)}
        for name, own in events.groupby("predicted") if "predicted" in events else ():
            times[str(name)] = own["start"].to_numpy(float)
        if bulletin.live[str(site)]:
            found += RiseTest.of(bulletin, str(site)).rises(times, str(site))
    return sorted(found, key=lambda rise: rise.start)


def rising_episodes(
    bulletin: Bulletin, rises: Sequence[Rise], wanted: bool | Sequence[str]
) -> Iterator[Episode]:
    """Yield the rises of the classes that are `wanted`. True wants every class, and all events together."""
    for rise in rises:
        if wanted is True or (rise.name or ANY) in (wanted or ()):
            live = bulletin.live[rise.site].items()
            stations = tuple(name for name, spans in live if any(a < rise.start <= b + 1 for a, b in spans))
            rates = rise.rate, float(significant(rise.before))
            yield Episode("rising", rise.site, rise.name or ANY, rise.start, rise.end, *rates, stations)


@dataclass(frozen=True, eq=False)
class Bins:
    """One site's time in even steps that have ended.

    Attributes:
        hours: how much of each bin was recorded.
        live: (bin, station), whether it recorded for most of that.
        sustained: whether a sustained signal filled most of that.
        model: how many times another model had taken over by its end.
    """

    edges: np.ndarray
    hours: np.ndarray
    live: np.ndarray
    sustained: np.ndarray
    model: np.ndarray

    @classmethod
    def of(
        cls,
        live: Mapping[str, Sequence[Span]],
        sustained: Sequence[Span],
        takeovers: Sequence[float],
        step_s: float,
    ) -> Bins:
        recorded = joined(chain(*live.values()))
        edges = np.arange(recorded[0][0] // step_s, (recorded[-1][1] + 1) // step_s + 1) * step_s
        total, noisy, *own = (
            np.diff(seconds_before(s, edges)) for s in (recorded, sustained, *live.values())
        )
        model = np.searchsorted(takeovers, edges[1:])
        return cls(edges, total / HOUR_S, np.transpose(own) > total[:, None] / 2, noisy > total / 2, model)

    def comparable(self, latest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bins up to each of `latest`, (latest, span), and those in which it counted alike.

        A count grows for other reasons when a station is added or left alone, when tremor ends, and
        when another model takes over.
        """
        at = latest[:, None] + np.arange(1 - _SPAN, 1)
        alike, at = at >= 0, at.clip(0)
        company = self.live.sum(1) > 1
        alike &= (self.hours[at] >= self.usual_hours / 2) & (self.model[at] == self.model[latest, None])
        alike &= (self.live[at] >= self.live[latest, None]).all(2) & (company[at] == company[latest, None])
        return at, alike & (self.sustained[at] <= self.sustained[latest, None])

    @cached_property
    def usable(self) -> np.ndarray:
        return np.flatnonzero(self.hours >= self.usual_hours / 2)

    @cached_property
    def usual_hours(self) -> float:
        """Less than a bin's length where a recorder has a duty cycle."""
        return float(np.median(self.hours[self.hours > 0]))


def rate_intervals(counts: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Return (3, bin): events an hour, and the lower and upper ends of its interval; NaN without data.

    Counts are quasi-Poisson: k events weigh as k / φ independent ones.
    """
    dispersion, hours = _dispersion(counts[hours > 0], hours[hours > 0]), np.where(hours > 0, hours, np.nan)
    low, high = (gammaincinv(counts / dispersion + 0.5, (1 + side * CONFIDENCE) / 2) for side in (-1, 1))
    return np.array([counts, np.minimum(low * dispersion, counts), high * dispersion]) / hours


def _dispersion(counts: np.ndarray, hours: np.ndarray) -> float:
    """Return the variance of a count over its mean, judged between neighbours so that trends add little."""
    pair, share = counts[1:] + counts[:-1], hours[1:] / (hours[1:] + hours[:-1])
    pearson = (counts[1:] - share * pair)[pair > 1] ** 2 / (pair * share * (1 - share))[pair > 1]
    if not len(pearson):
        return 1.0
    return max(float(pearson.clip(max=_WILDEST * max(np.median(pearson), 0.5)).mean()), 1.0)


class RiseTest:
    """Looks at the end of each bin for a rate that has risen over the past day, 6 days or 24 days."""

    def __init__(
        self,
        live: Mapping[str, Sequence[Span]],
        sustained: Sequence[Span] = (),
        takeovers: Sequence[float] = (),
    ) -> None:
        scales = [Bins.of(live, sustained, takeovers, step_s) for step_s in _STEPS_S]
        self.scales = [bins for bins in scales if np.count_nonzero(bins.hours) >= FEWEST_BINS]

    @classmethod
    def of(cls, bulletin: Bulletin, site: str) -> RiseTest:
        events = bulletin.events[bulletin.events["site"] == site].reindex(columns=["start", "model"])
        start, model = events.astype({"model": object}).fillna("").sort_values("start").to_numpy(object).T
        return cls(
            bulletin.live[site], bulletin.sustained.get(site, ()), start[1:][model[1:] != model[:-1]].tolist()
        )

    @property
    def can_tell(self) -> bool:
        """Whether the latest hour has enough comparable ones before it."""
        return any(b.comparable(b.usable[-1:])[1].sum() >= FEWEST_BINS for b in self.scales[:1])

    def rises(self, times: Mapping[str | None, np.ndarray], site: str = "") -> list[Rise]:
        """Return the rises among each class's `times`. Finds within a window of each other are one rise."""
        finds: dict[str | None, list[_Find]] = {name: [] for name in times}
        for bins in self.scales:
            counts = {name: np.histogram(own, bins.edges)[0] for name, own in times.items()}
            for first in range(0, len(bins.usable), _BATCH):
                at, alike = bins.comparable(bins.usable[first : first + _BATCH])
                for name, own in finds.items():
                    own += _finds(bins, counts[name], at, alike)
        rises: list[Rise] = []
        for name, own in finds.items():
            for k, (time, third_s, rate, before) in enumerate(sorted(own)):
                ongoing = bool(self.scales[0].edges[-1] <= time + 2 * third_s / _THIRD)
                rise = Rise(site, name, time, time, rate, third_s, before, ongoing)
                if k and time - rises[-1].end <= 3 * third_s:
                    rise = replace(rise, start=rises[-1].start, before=rises.pop().before)
                rises.append(rise)
        return rises


def _finds(bins: Bins, counts: np.ndarray, at: np.ndarray, alike: np.ndarray) -> Iterator[_Find]:
    """Test the rows that `Bins.comparable` gave.

    A burst is no rise. So the window's middle third must be up, and its last third up again and not fading.
    """
    parts = [0, _SPAN - 2 * _THIRD, _SPAN - _THIRD]
    possible = (alike.sum(1) >= FEWEST_BINS) & (
        2 * np.count_nonzero(counts[at[:, parts[2] :]], 1) >= alike[:, parts[2] :].sum(1)
    )
    if not possible.any():
        return
    at, alike, rate = at[possible], alike[possible], counts / bins.hours.clip(bins.usual_hours / 2)
    n, hours = (np.add.reduceat(x[at] * alike, parts, axis=1).T for x in (counts, bins.hours))
    before, middle, last = n / hours.clip(1e-9)
    up = (hours > 0).all(0) & (last >= _EACH_STEP * middle)
    own = np.ma.array(rate[at], mask=~alike)
    up &= (np.ma.median(own[:, parts[1] : parts[2]], 1) > _EACH_STEP * before).filled(False)
    up &= (np.ma.median(own[:, parts[2] :], 1) > _IN_ALL * before).filled(False)
    up &= (_EACH_STEP * own[:, -2:].mean(1) >= last).filled(False)
    up &= bdtrc(n[2] - 1, n[2] + n[0], hours[2] / (hours[2] + hours[0]).clip(1e-9)) < _POISSON_CHANCE
    rows, third_s = np.flatnonzero(up), float(_THIRD * (bins.edges[1] - bins.edges[0]))
    for i in rows[_ramp_chance(np.log1p(rate[at[rows]] * bins.usual_hours), alike[rows]) < _CHANCE]:
        yield float(bins.edges[at[i, -1] + 1]), third_s, float(last[i]), float(before[i])


def _ramp_chance(y: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Fit y = a + b · ramp to each row's `used` bins, and return the one-sided p-value of b.

    The ramp is flat until the window begins. With c the centred ramp, the variance of c · y is
    Σₖ γ(k) Σₜ c(t) c(t + k), where γ is the residuals' autocovariance. A short series understates γ, so that
    of an autoregression with the same γ(1) is taken if it gives more.
    """
    n, lags = used.sum(1, keepdims=True), np.arange(_SPAN)

    def centred(x: np.ndarray) -> np.ndarray:
        return (x - (x * used).sum(1, keepdims=True) / n) * used

    def lagged_products(x: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.abs(np.fft.rfft(x, 2 * _SPAN)) ** 2)[:, :_SPAN]

    c = centred((lags - (_SPAN - 1 - 3 * _THIRD)).clip(0))
    weights = lagged_products(c) * np.where(lags, 2, 1)
    contrast = (c * y).sum(1)
    gamma = lagged_products(centred(y) - c * (contrast / weights[:, 0])[:, None]) / (n - 2)
    rho = gamma[:, 1:2] / gamma[:, :1].clip(1e-12)
    rho = (rho + (2 + 4 * rho) / n).clip(0, 0.95)  # without the bias of a short series
    variance = np.maximum((weights * gamma).sum(1), (weights * gamma[:, :1] * rho**lags).sum(1))
    freedom = ((n - 2) * (1 - rho**2) / (1 + rho**2))[:, 0]
    return stdtr(freedom.clip(1), -contrast / np.sqrt(variance.clip(1e-12)))
