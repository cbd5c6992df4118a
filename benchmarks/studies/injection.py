"""Adds Montserrat's events to single stations elsewhere, for the study of continuous data."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import obspy
import scipy.signal
from obspy.signal.trigger import aic_simple
from tapered import measured_span

from tremora.api.invocation import Invocation
from tremora.io.recordings.sources import Source

RATE = 75.0
CLASSES = ("volcano-tectonic", "hybrid", "long-period")
HOSTS = {
    "st_helens_2004_continuous": ("EDM", "HSR", "JUN", "SEP", "SHW", "SOS", "STD", "YEL"),
    "redoubt_2009_continuous": ("REF", "RSO"),
}
CONDITIONS = {"clear": (15, 60), "pairs": (15, 60), "faint": (5, 10)}
"""Each condition's range of an event's peak over the deviation of the station's noise, at 1 to 20 Hz."""

_PAIR_S, _LEAD_S, _LONGEST_S, _SLOT_S, _CALM_S, _CALM = (6, 15), 2, 60, 150, (8, 25), 2.5
_BAND = scipy.signal.butter(2, (1, 20), "bandpass", output="sos", fs=RATE)
_OCTAVES = [
    scipy.signal.butter(2, band, "bandpass", output="sos", fs=RATE)
    for band in ((0.8, 2.5), (2.5, 5), (5, 10), (10, 20))
]
_START_S, _PLAIN = 4, 2.0


@dataclass(frozen=True)
class Guest:
    """One trace of an event, from `_LEAD_S` before its onset, with a peak of one."""

    label: str
    samples: np.ndarray


@dataclass(frozen=True, order=True)
class Added:
    """An event in a host. It is plain if its first 4 s have twice the power of all else, in some band."""

    onset_s: float
    label: str
    plain: bool


@dataclass(frozen=True)
class Host:
    """A station's recording, NaN in its gaps, with the samples at which it is calm and its noise there."""

    name: str
    start: obspy.UTCDateTime
    samples: np.ndarray
    slots: list[tuple[int, float]]

    def stream(self, samples: np.ndarray) -> obspy.Stream:
        header = {"station": self.name, "channel": "EHZ", "sampling_rate": RATE, "starttime": self.start}
        return obspy.Stream([obspy.Trace(np.ma.masked_invalid(samples.astype(np.float32)), header)]).split()


def guests(catalog: Path) -> list[Guest]:
    """Return the two clearest vertical traces of each VT, hybrid and LP event."""
    call, found = Invocation(overrides=[f"cut.sampling_rate={RATE}"]), []
    events = call.open([e for e in call.read_catalog(catalog) if e.label in CLASSES]).event_set
    for i, label in enumerate(events.labels):
        event, onset = events[i], measured_span(events[i])[0]
        if onset < 4 * RATE:
            continue
        traces = event.samples[0, :, 0][event.real[0, :, 0].float().mean(-1) > 0.98].double().numpy()
        traces = scipy.signal.detrend(traces)
        filtered = scipy.signal.sosfilt(_BAND, traces)
        early = max(onset - round(5 * RATE), round(3 * RATE))
        size = np.abs(filtered[:, early : onset + round(20 * RATE)])
        peak, noise = size.max(1), filtered[:, round(RATE) : early].std(1)
        for k in np.argsort(-peak / noise)[:2]:
            first = early - round(RATE)  # the trace's own onset, by Akaike's criterion up to its peak
            first += (
                int(aic_simple(filtered[k, first : early + size[k].argmax() + round(RATE)])[5:-5].argmin())
                + 5
            )
            own = slice(first - round(_LEAD_S * RATE), first + round(_LONGEST_S * RATE))
            x = scipy.signal.sosfilt(
                scipy.signal.butter(2, 0.3, "highpass", output="sos", fs=RATE), traces[k]
            )[own]
            fade = np.minimum(np.arange(len(x)) / RATE, np.arange(len(x))[::-1] / (5 * RATE)).clip(0, 1)
            found.append(Guest(str(label), x * fade / peak[k]))
    return found


def hosts(data: Path) -> Iterator[Host]:
    """Yield each station with the places, 150 s or more apart, around which it has no event of its own.

    Calm is judged by amplitude, and by no detector: no second may exceed 2.5 times the usual RMS.
    """
    second = round(RATE)
    for folder, names in HOSTS.items():
        source = Source([data / folder])
        (site,), spans = source.sites(), source.intervals()
        start = np.ceil(spans[0][0])
        reading = source.read(start, min(spans[-1][1], start + 4 * 3600), RATE, site)
        for name in names:
            s = next(i for i, station in enumerate(reading.stations) if station.endswith(name))
            x = np.where(reading.real[s, 0], reading.samples[s, 0], np.nan).astype(float)
            filtered = scipy.signal.sosfilt(_BAND, np.nan_to_num(x - np.nanmedian(x))) + 0 * x
            rms = filtered[: len(x) // second * second].reshape(-1, second).std(1)
            slots, at = [], _SLOT_S
            while at < len(rms) - _SLOT_S:
                usual = np.median(rms[at - 60 : at + 60])
                if calm := rms[at - _CALM_S[0] : at + _CALM_S[1]].max() < _CALM * usual:
                    slots.append((at * second, float(usual)))
                at += _SLOT_S if calm else 1
            yield Host(name, obspy.UTCDateTime(start), x, slots)


def injected(
    hosts: list[Host], guests: list[Guest], condition: str, seed: int = 0
) -> Iterator[tuple[Host, obspy.Stream, list[Added]]]:
    """Yield each host's recording with its share of the guests, and the list of those."""
    rng = np.random.default_rng([seed, list(CONDITIONS).index(condition)])
    places = [(h, *slot) for h, host in enumerate(hosts) for slot in host.slots]
    chosen = [places[i] for i in rng.permutation(len(places))[: len(guests)]]
    partners = rng.permutation(len(guests))
    for h, host in enumerate(hosts):
        x, added = host.samples.copy(), []
        for g, (_, at, noise) in ((g, place) for g, place in enumerate(chosen) if place[0] == h):
            group = [(guests[g], at)]
            if condition == "pairs":
                group.append((guests[partners[g]], at + round(rng.uniform(*_PAIR_S) * RATE)))
            for guest, onset in group:
                size = noise * np.exp(rng.uniform(*np.log(CONDITIONS[condition])))
                x[onset - round(_LEAD_S * RATE) :][: len(guest.samples)] += size * guest.samples
                added.append((onset, guest.label, size * guest.samples))
        yield host, host.stream(x), sorted(Added(at / RATE, k, _is_plain(own, x, at)) for at, k, own in added)


def _is_plain(own: np.ndarray, whole: np.ndarray, onset: int) -> bool:
    lead = round(_LEAD_S * RATE)
    own = own[: lead + round(_START_S * RATE)]
    both = scipy.signal.detrend([own, np.nan_to_num(whole[onset - lead :][: len(own)] - own)])
    power = np.array([scipy.signal.sosfilt(band, both)[:, lead:].var(1) for band in _OCTAVES])
    return bool((power[:, 0] >= _PLAIN * power[:, 1]).any())
