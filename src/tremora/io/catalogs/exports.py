"""A scan's events as QuakeML and Nordic, with the picks and amplitudes that a locator needs.

A scan locates nothing. Each event has a nominal origin at its start, for the picks to belong to.
The tables have the columns of events.csv and picks.csv, with POSIX times.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import escape, quoteattr

from tremora.io.catalogs.bulletins import channel_of, plain, write_lines
from tremora.io.catalogs.formats.quakeml import CLASS_COMMENT, nearest_type, resource_id
from tremora.io.recordings.channels import Channel
from tremora.io.times import EPOCH, format_time

if TYPE_CHECKING:
    import pandas as pd

Row = dict[Any, Any]

_NOMINAL = "nominal origin, not located"
_AUTOMATIC = "<evaluationMode>automatic</evaluationMode>"
_WEIGHT_LIMITS_S = (0.05, 0.1, 0.25, 0.6)  # the most uncertainty of Nordic's weights 0 to 3; 4 is not used


@dataclass(frozen=True, eq=False)
class Network:
    """What the events' own rows do not say.

    Attributes:
        origin: latitude and longitude, if they are known.
        unit: of the amplitudes.
        fitted: `size` is on the scale of a catalogue's magnitudes.
    """

    channels: dict[str, Channel]
    picks: pd.DataFrame
    origin: Sequence[float] | None = None
    unit: str = "counts"
    fitted: bool = False

    def each(self, events: pd.DataFrame) -> Iterator[tuple[Row, list[Row]]]:
        """Yield each event with its picks."""
        own = defaultdict(list)
        for pick in self.picks.to_dict("records"):
            own[pick["id"]].append(pick)
        return ((event, own[event["id"]]) for event in events.to_dict("records"))


def _summary(event: Row) -> str:
    confidence = "" if math.isnan(event["confidence"]) else f", confidence {event['confidence']:.3f}"
    model = f", {event['model']}" if event.get("model") else ""
    return f"automatic{confidence}, duration {event['end'] - event['start']:.1f} s{model}"


def _size(event: Row) -> float:
    return math.nan if event.get("sustained") else event.get("size", math.nan)


def _weight(pick: Row) -> int:
    return sum(not pick["uncertainty_s"] <= limit for limit in _WEIGHT_LIMITS_S)


def write_quakeml(path: Path, events: pd.DataFrame, network: Network) -> None:
    """Write QuakeML that survives SeisComP, which needs an origin for a time and an id for each comment.

    Its stylesheet that leads back to QuakeML leaves out the amplitudes, since they have no station magnitude.
    """

    def lines() -> Iterator[str]:
        yield '<?xml version="1.0" encoding="utf-8"?>'
        yield '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">'
        yield f'<eventParameters publicID="{resource_id("scan")}">'
        for event, picks in network.each(events):
            name, label = resource_id(event["id"]), plain(event["predicted"])
            yield f'<event publicID="{name}">'
            yield f"  <type>{'not reported' if label == 'unknown' else nearest_type(label)}</type>"
            yield "  <typeCertainty>suspected</typeCertainty>"
            yield f'  <comment id="{name}/class"><text>{escape(CLASS_COMMENT + label)}</text></comment>'
            yield f'  <comment id="{name}/note"><text>Tremora {_summary(event)}</text></comment>'
            yield from _origin(name, event, picks, network)
            for number, pick in enumerate(picks, 1):
                yield from _pick(name, number, pick, network)
            yield "</event>"
        yield "</eventParameters>"
        yield "</q:quakeml>"

    write_lines(path, lines())


def _quantity(tag: str, value: object, uncertainty: float = math.nan) -> str:
    spread = "" if math.isnan(uncertainty) else f"<uncertainty>{uncertainty:g}</uncertainty>"
    return f"<{tag}><value>{value}</value>{spread}</{tag}>"


def _origin(name: str, event: Row, picks: list[Row], network: Network) -> Iterator[str]:
    latitude, longitude = (round(float(degrees), 5) for degrees in network.origin or (0, 0))
    yield f"  <preferredOriginID>{name}/origin</preferredOriginID>"
    yield f'  <origin publicID="{name}/origin">'
    yield f"    {_quantity('time', format_time(event['start']))}"
    yield f"    {_quantity('latitude', latitude)}{_quantity('longitude', longitude)}{_quantity('depth', 0)}"
    yield f"    <methodID>{resource_id('nominal')}</methodID>"
    yield f"    {_AUTOMATIC}<evaluationStatus>preliminary</evaluationStatus>"
    yield f'    <comment id="{name}/origin/nominal"><text>{_NOMINAL}</text></comment>'
    for number, pick in enumerate(picks, 1):
        yield (
            f'    <arrival publicID="{name}/arrival/{number}"><pickID>{name}/pick/{number}</pickID>'
            f"<phase>P</phase><timeWeight>{1 - _weight(pick) / 4:g}</timeWeight></arrival>"
        )
    yield "  </origin>"
    if not math.isnan(size := _size(event)):
        yield f"  <preferredMagnitudeID>{name}/size</preferredMagnitudeID>"
        yield (
            f'  <magnitude publicID="{name}/size">{_quantity("mag", size)}'
            f"<type>{'M' if network.fitted else 'Mrel'}</type><originID>{name}/origin</originID>"
            f"<stationCount>{len(picks)}</stationCount>{_AUTOMATIC}</magnitude>"
        )


def _pick(name: str, number: int, pick: Row, network: Network) -> Iterator[str]:
    codes = (quoteattr(plain(code)[:8]) for code in channel_of(pick["station"], network.channels))
    waveform = "<waveformID networkCode={} stationCode={} locationCode={} channelCode={}/>".format(*codes)
    weight = _weight(pick)
    onset = "impulsive" if weight < 2 else "emergent" if weight < 4 else "questionable"
    yield f'  <pick publicID="{name}/pick/{number}">'
    yield f"    {_quantity('time', format_time(pick['time']), pick['uncertainty_s'])}"
    yield f"    {waveform}"
    yield f"    <onset>{onset}</onset><phaseHint>P</phaseHint>{_AUTOMATIC}"
    yield "  </pick>"
    if pick["amplitude"] > 0:
        period = _quantity("period", f"{1 / pick['peak_hz']:.3g}") if pick["peak_hz"] > 0 else ""
        snr = f"<snr>{pick['snr']:g}</snr>" if pick["snr"] > 0 else ""
        yield f'  <amplitude publicID="{name}/amplitude/{number}">'
        yield f"    {_quantity('genericAmplitude', pick['amplitude'])}{period}{snr}"
        yield f"    <type>A</type><unit>{'m/s' if network.unit == 'm/s' else 'other'}</unit>"
        yield f"    <pickID>{name}/pick/{number}</pickID>{waveform}{_AUTOMATIC}"
        if pick["clipped"]:
            yield f'    <comment id="{name}/amplitude/{number}/clipped"><text>clipped</text></comment>'
        yield "  </amplitude>"


def write_nordic(path: Path, events: pd.DataFrame, network: Network) -> None:
    """Write one file of local volcanic events. The origin is flagged as a locator's starting point."""

    def lines() -> Iterator[str]:
        place = "{:7.3f}{:8.3f}  0.0SS".format(*network.origin) if network.origin else ""
        scale = "size" if network.fitted else "relative size"
        for event, picks in network.each(events):
            t, size = EPOCH + timedelta(seconds=round(event["start"], 2)), _size(event)
            hundredths = t.second + t.microsecond / 1e6
            date = f" {t.year} {t.month:2}{t.day:2} {t.hour:02}{t.minute:02}"
            yield f"{date} {math.floor(hundredths * 10 + 1e-6) / 10:4.1f} LV{place}".ljust(79) + "1"
            yield f"{date} {hundredths:6.3f}".ljust(79) + "H"
            yield f" VOLC MAIN {' '.join(plain(event['predicted']).split())}"[:79].ljust(79) + "3"
            yield f" TREMORA {_summary(event)}"[:79].ljust(79) + "3"
            yield f" TREMORA {_NOMINAL}{'' if math.isnan(size) else f', {scale} {size:.2f}'}".ljust(79) + "3"
            yield " STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ7"
            for pick in picks:
                yield from _phases(pick, round(event["start"], 2) // 86_400 * 86_400, network)
            yield " " * 80

    write_lines(path, lines(), "latin-1")


def _phases(pick: Row, midnight: float, network: Network) -> Iterator[str]:
    """Yield a station's P with its duration, and its amplitude unless clipped. Hours run on past 24.

    The amplitude is in counts, or in nm/s.
    """
    channel, weight = channel_of(pick["station"], network.channels), _weight(pick)
    where = f" {channel.station:5.5}{channel.code[:1] if len(channel.code) > 1 else ' '}{channel.code[-1:]:1}"
    hundredths = round((pick["time"] - midnight) * 100)
    minutes = max(hundredths // 6000, 0)
    when = f"{minutes // 60:2}{minutes % 60:2}{(hundredths - 6000 * minutes) / 100:6.2f}"
    coda = min(max(round(pick["duration_s"]), 1), 9999) if pick["duration_s"] > 0 else ""
    yield f"{where} {'I' if weight < 2 else 'E'}P   {weight}A  {when} {coda:>4}".ljust(80)
    if pick["amplitude"] > 0 and pick["peak_hz"] > 0 and not pick["clipped"]:
        value = pick["amplitude"] * (1e9 if network.unit == "m/s" else 1)
        amplitude = f"{value:7.1f}" if 1 <= value < 99_999 else f"{value:7.1E}"
        yield f"{where}  AMP  A  {when}     {amplitude} {min(1 / pick['peak_hz'], 9.99):4.2f}".ljust(80)
