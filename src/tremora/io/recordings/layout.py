"""Where each of a set of channels goes: its station's name, its sensor and its component, or why nowhere."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from tremora.io.recordings.channels import SCHEMES, USUAL_ENDINGS, Channel, RecordingSettings
from tremora.io.recordings.findings import Finding


class Place(NamedTuple):
    """`sensor` orders a station's sensors, and `component` counts Z, N, E from 0.

    Of two channels for one place, the lower `claim` is used. With `assumed`, the code does not name it.
    """

    sensor: tuple[int, str, str]
    component: int
    claim: int
    assumed: bool


class ChannelLayout:
    """Made from all the channels that are known, so that a block which lacks some places the rest alike.

    Attributes:
        left_out: the channels that have no place, with the reason.
        clashing: the station codes that two networks use.
    """

    def __init__(self, channels: Iterable[Channel], settings: RecordingSettings) -> None:
        channels = list(channels)
        self.places: dict[Channel, Place] = {}
        self.left_out: dict[Channel, Finding] = {}
        endings = defaultdict(set)
        for channel in channels:
            endings[channel[:3], channel.sensor].add(channel.ending)
        for channel in channels:
            if refusal := settings.refusal(channel):
                self.left_out[channel] = refusal
                continue
            scheme = _scheme(endings[channel[:3], channel.sensor])
            chosen = settings.chosen_component(channel)
            if component := chosen or scheme.get(channel.ending):
                claim = 0 if chosen else 1 if channel.ending == component else 2
                assumed = not chosen and scheme is not USUAL_ENDINGS and channel.ending != component
                self.places[channel] = Place(
                    settings.sensor_rank(channel), "ZNE".index(component), claim, assumed
                )
            else:
                self.left_out[channel] = Finding(
                    "no component", str(channel), "it is not one of a set of three"
                )
        networks = {(channel.network, channel.station) for channel in self.places if channel.network}
        self.clashing = {code for code, n in Counter(code for _, code in networks).items() if n > 1}

    def station(self, channel: Channel) -> str:
        clashes = channel.station in self.clashing
        return f"{channel.network}.{channel.station}" if clashes else channel.station or "S0"

    def stations(self) -> tuple[str, ...]:
        return tuple(sorted(set(map(self.station, self.places))))


def _scheme(endings: set[str]) -> dict[str, str]:
    """Choose the scheme that keeps a Z, fills the most components, and begins with the lowest ending."""

    def fit(scheme: dict[str, str]) -> tuple[bool, int, bool]:
        filled = {scheme[ending] for ending in endings if ending in scheme}
        return "Z" in endings and "Z" in scheme, len(filled), min(endings) in scheme

    # An unusual letter alone, as in a time signal's code, is no sign of ground motion.
    likely = (scheme for scheme in SCHEMES if min(scheme).isdigit() or len(endings & scheme.keys()) > 1)
    return max((USUAL_ENDINGS, *likely), key=fit)
