"""Which channels are used, and as which component. The rules are stated in docs/recordings.md."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field

from tremora.errors import TremoraError
from tremora.io.recordings.findings import Finding

USUAL_ENDINGS = {ending: c for c, own in {"Z": "Z3UV", "N": "N1RY", "E": "E2TX"}.items() for ending in own}
"""The component that a code's last character usually stands for."""

SCHEMES = [
    dict(zip(own, "ZNE", strict=True)) for own in ("012", "Z23", "234", "456", "UVW", "ABC", "LQT", "VLT")
]
"""Other ways to name a sensor's three channels. One is taken where it fits them better."""

_ENDINGS = set(USUAL_ENDINGS).union(*SCHEMES)
_NAMED = {"": "Z", "UD": "Z", "NS": "N", "EW": "E"}
GROUND_MOTION = "HLNPGX"  # SEED instrument codes; M is mass position and D is pressure


class Channel(NamedTuple):
    """A trace's codes, tidied by `Channel.of`."""

    network: str
    station: str
    location: str
    code: str

    @staticmethod
    @lru_cache(maxsize=2**14)
    def of(network: str, station: str, location: str, code: str) -> "Channel":
        location, code = location.strip().upper(), code.replace(" ", "").upper()
        if len(code) == 2 and location in ("Z", "N", "E"):  # SEISAN's four-letter codes, as ObsPy splits them
            location, code = "", code + location
        return Channel(network.strip(), station.strip(), "" if location == "--" else location, code)

    def __str__(self) -> str:
        return f"{self.station} channel {self.code}" if self.code.isdigit() else ".".join(self)

    @property
    def sensor(self) -> str:
        """The code without its component: HH for HHZ."""
        return self.code[2:] if self.code[:2] in ("UD", "NS", "EW") else self.code[:-1]

    @property
    def ending(self) -> str:
        """What the code says of the component: Z for HHZ, and for UD."""
        return _NAMED.get(self.code[:2], self.code[-1:])

    def matches(self, pattern: str) -> bool:
        """Match CHA, STA.CHA, NET.STA.CHA or NET.STA.LOC.CHA, with * and ? as wildcards."""
        *place, code = pattern.upper().split(".")
        if len(place) == 3:
            location = place.pop()
            if not (fnmatchcase(self.location, location) or {location, self.location} <= {"", "--", "00"}):
                return False
        return fnmatchcase(self.code, code.replace(" ", "")) and (not place or self.at(".".join(place)))

    def at(self, pattern: str) -> bool:
        """Match STA or NET.STA. A recording that names no network matches any."""
        network, _, station = pattern.upper().rpartition(".")
        return fnmatchcase(self.station.upper(), station) and (
            not (network and self.network) or fnmatchcase(self.network.upper(), network)
        )


def shown_name(site: str, station: str) -> str:
    """Return what a person calls a station: for sound, its recorder with any later channel, as pond_ch2."""
    return site + channel[1] if (channel := re.fullmatch(r"audio(_ch\d+|)", station)) else station


@dataclass(frozen=True)
class RecordingSettings:
    """How recordings are read: the config section `recordings`.

    Attributes:
        stations: use only these: STA or NET.STA, with wildcards. For a scan of sound, recorders.
        channels: use only these: CHA, STA.CHA or NET.STA.LOC.CHA. Audio channels are 1, 2, …
        exclude_stations, exclude_channels: leave these out, named in the same way.
        components: channel pattern to Z, N, E or none, ahead of the built-in rules.
        sensors: the order of choice among a station's sensors: HH, or with its location 10.HH.
        codes: the recordings' sensor or channel codes to the inventory's, as {SB: BH, MBLG.SZ: SHZ}.
        listed_station: read only the station that a catalogue row names in `channel` or `station`.
        flat_s: a value held this long is a gap.
        mend_faults: take spikes, steps and calibration pulses out of seismic data, and bridge brief gaps.
            In sound, make drop-outs gaps.
        polarity: turn over a channel whose dip or azimuth in the inventory says that it is reversed.
        split_channels: make each audio channel a station. Otherwise they are one station's components.
        response_low_hz: the response is removed from here up. The filter reaches 4 / this many seconds.
        clock: how a sound file's name gives its time: "auto", "none" or a strptime pattern.
            "header" is "auto" with a broadcast WAV's time too.
        timezone: of sound files' times that state none.
    """

    stations: tuple[str | int, ...] = ()
    exclude_stations: tuple[str | int, ...] = ()
    channels: tuple[str | int, ...] = ()
    exclude_channels: tuple[str | int, ...] = ()
    components: dict[str, str] = field(default_factory=dict)
    sensors: tuple[str, ...] = ("HH", "BH", "EH", "SH", "CH", "DH", "SB", "?H", "?P", "?", "")
    codes: dict[str, str] = field(default_factory=dict)
    listed_station: bool = False
    flat_s: Annotated[float, Field(gt=0, le=3600)] = 1.0
    mend_faults: bool = False
    polarity: bool = False
    split_channels: bool = False
    response_low_hz: Annotated[float, Field(ge=0.001, le=1000)] = 0.2
    clock: str = "auto"
    timezone: str = "UTC"

    def __post_init__(self) -> None:
        for pattern, component in self.components.items():
            if component.upper() not in ("Z", "N", "E", "NONE"):
                raise TremoraError(f'recordings.components: {pattern} is "{component}". Use Z, N, E or none.')
        if self.clock not in ("auto", "header", "none") and "%" not in self.clock:
            raise TremoraError(
                f'recordings.clock is "{self.clock}". Use auto, header, none or a pattern like %Y%m%d_%H%M.'
            )

    def wants_station(self, channel: Channel) -> bool:
        return (not self.stations or any(channel.at(str(p)) for p in self.stations)) and not any(
            channel.at(str(p)) for p in self.exclude_stations
        )

    def wants_channel(self, channel: Channel) -> bool:
        return (not self.channels or any(channel.matches(str(p)) for p in self.channels)) and not any(
            channel.matches(str(p)) for p in self.exclude_channels
        )

    def audio_places(self, codes: Iterable[str], recorder: str = "audio") -> dict[str, tuple[str, int]]:
        """Return the station and the component of each of a recorder's channels in use, in their order."""
        ordered = enumerate(sorted(set(codes), key=int))
        if self.split_channels:
            return {code: (f"{recorder}_ch{code}" if k else recorder, 0) for k, code in ordered}
        return {code: (recorder, k) for k, code in ordered}

    def chosen_component(self, channel: Channel) -> str | None:
        """Return what `components` says of a channel: Z, N, E or NONE."""
        return next((c.upper() for pattern, c in self.components.items() if channel.matches(pattern)), None)

    def refusal(self, channel: Channel) -> Finding | None:
        """Return why a seismic channel is not used, whatever others are beside it."""
        chosen, code = self.chosen_component(channel), channel.code
        if chosen == "NONE" or not (self.wants_station(channel) and self.wants_channel(channel)):
            return Finding("unused", str(channel), "excluded")
        if chosen or code[:2] in _NAMED:
            return None
        pressure = len(code) == 2 and code[0] in "AP"  # SEISAN's "A N" and "AP"
        instrument = code[1] if len(code) == 3 and code[:2] != "SB" else ""
        if pressure or (instrument.isalpha() and instrument not in GROUND_MOTION):
            return Finding("unused", str(channel), "not ground motion")
        # SEISAN's B0Z has a digit for the instrument. In 001 and DS10, the last digit could be any component.
        if len(code) > 3 or channel.ending not in ("ZNE" if instrument.isdigit() else _ENDINGS):
            return Finding("no component", str(channel), "its code fits no known scheme")
        return None

    def sensor_rank(self, channel: Channel) -> tuple[int, str, str]:
        """Order a station's sensors: by `sensors`, then by code and location."""
        for rank, pattern in enumerate(self.sensors):
            if channel.matches(("*.*." if "." in pattern else "") + pattern + "?"):
                return rank, channel.sensor, channel.location
        return len(self.sensors), channel.sensor, channel.location

    def inventory_code(self, channel: Channel) -> str:
        """Return the code by which the inventory knows a channel."""
        for old, new in self.codes.items():
            if channel.matches(old) or channel.matches(old + "?"):
                return (
                    new.upper().rstrip("?") + channel.code[-1:] if len(new.rstrip("?")) < 3 else new.upper()
                )
        return channel.code
