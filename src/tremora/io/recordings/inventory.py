"""Station metadata: which response a channel had at a time, and the filter that removes it."""

import glob
import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tremora.errors import TremoraError, log, prefixed
from tremora.io.paths import content_hash, matches, stamp, walk
from tremora.io.recordings import fdsn
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.findings import Finding
from tremora.io.recordings.pieces import NS, Piece, nominal_rate
from tremora.io.text import read_text, split_lines
from tremora.io.times import format_time, parse_number, parse_time
from tremora.signal.response import InverseFilter, corners

Response = Callable[[np.ndarray], np.ndarray]
"""Counts per m/s or per Pa, complex, at frequencies in Hz."""

_METRES = {"": 1.0, "C": 1e-2, "M": 1e-3, "U": 1e-6, "N": 1e-9}
_PASCALS = {"PA": 1.0, "PASCAL": 1.0, "PASCALS": 1.0, "HPA": 1e2, "KPA": 1e3, "MPA": 1e-3, "UPA": 1e-6}
_PASCALS |= {"BAR": 1e5, "MBAR": 1e2, "UBAR": 0.1}


class Measured(NamedTuple):
    """A sensor's input: `scale` times `unit`, differentiated `order` times."""

    unit: str
    scale: float
    order: int


@dataclass(frozen=True, eq=False)
class Epoch:
    """A channel between two POSIX times. `response` is the reason where there is none to use.

    `flat` says why, where the metadata give a gain but nothing on how it varies with frequency.
    A channel is `reversed` if it points down, south or west. Its `place` is its latitude and longitude.
    """

    channel: Channel
    start: float
    end: float
    response: Response | str
    unit: str = "m/s"
    flat: str = ""
    reversed: bool = False
    place: tuple[float, float] | None = None


class Inventory:
    """StationXML, dataless SEED, RESP and SAC pole-zero files, folders or globs of them, or FDSN services."""

    def __init__(self, specs: Sequence[str], settings: RecordingSettings) -> None:
        self.settings = settings
        self.services = [url for spec in specs if (url := fdsn.service_url(spec))]
        self.files: dict[Path, bool] = {}  # whether the user named the file itself
        for spec in specs:
            if not fdsn.service_url(spec):
                found = matches(spec)
                if not found:
                    raise TremoraError(f"{spec}: no such file or folder of station metadata. Check -i.")
                for path in map(Path.absolute, found):
                    self.files |= (
                        dict.fromkeys(walk(path), False) if path.is_dir() else {path: len(found) == 1}
                    )
        self._stations: dict[str, list[Epoch]] | None = None
        self._epochs: dict[Channel, list[Epoch]] = {}
        self._unknown: dict[Channel, float] = {}
        if not self._from_files() and not self.services:
            raise TremoraError(
                f"{', '.join(map(str, specs))} describes no channels. Give metadata with responses."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stations": None, "_epochs": {}}  # a worker reads the files once itself

    def fingerprint(self) -> list[str]:
        return [*self.services, *map(content_hash, self.files)]

    def epochs(self, channel: Channel) -> list[Epoch]:
        """Return a channel's epochs: those of its own location first, then of one written another way."""
        if channel not in self._epochs:
            code = self.settings.inventory_code(channel)
            listed = self._station(channel)
            if code == channel.code and not any(e.channel.code == code for e in listed):
                code = _seed_code(code)
                told = any(epochs and c.sensor == channel.sensor for c, epochs in self._epochs.items())
                if not told and any(e.channel.code == code for e in listed):
                    log.warning(
                        f"Channels coded {channel.sensor}? take the inventory's responses for {code[:-1]}?. "
                        "If those are other sensors, set recordings.codes."
                    )
            own = [e for e in listed if e.channel.code == code]
            blank = channel.location in ("", "00") or (
                len(channel.location) == 1 and channel.location.isalpha()
            )
            places = dict.fromkeys([channel.location, *(("", "00") if blank else ())])
            self._epochs[channel] = [
                epoch
                for place in places
                for epoch in sorted(own, key=lambda e: (isinstance(e.response, str), bool(e.flat), -e.start))
                if epoch.channel.location == place
            ]
        return self._epochs[channel]

    def likely_codes(self) -> dict[str, str]:
        """Suggest `recordings.codes` for the channels met so far that the inventory lacks."""
        votes: dict[str, Counter[str]] = defaultdict(Counter)
        for channel, time in self._unknown.items():
            fitting = [e.channel for e in self._station(channel) if e.start <= time < e.end]
            votes[channel.sensor].update({c.sensor for c in fitting if c.code[-1:] == channel.code[-1:]})
        best = {old: own.most_common(1)[0][0] for old, own in votes.items() if old and own}
        known = {
            channel.sensor for channel, epochs in self._epochs.items() if epochs
        }  # a mapping would lose them
        return {old: new for old, new in best.items() if old not in (new, *known, *self.settings.codes)}

    def split_at_epochs(self, run: Piece) -> list[Piece]:
        start, end = run.start_ns / NS, run.end_ns / NS
        changes = {
            t for epoch in self.epochs(run.channel) for t in (epoch.start, epoch.end) if start < t < end
        }
        if not changes:
            return [run]
        cuts = sorted(
            {0, len(run.data), *(min(math.ceil(run.position(round(t * NS))), len(run.data)) for t in changes)}
        )
        return [run.part(first, last) for first, last in pairwise(cuts)]

    def unit(self, channels: Iterable[Channel]) -> str:
        """Return Pa if these channels measure pressure and none of them ground motion, and else m/s."""
        unit = "m/s"
        for epoch in (e for channel in channels for e in self.epochs(channel) if callable(e.response)):
            if (unit := epoch.unit) == "m/s":
                break
        return unit

    def centre(self, channels: Iterable[Channel]) -> tuple[float, float] | None:
        """Return the mean latitude and longitude of these channels, if the metadata place any."""
        places = [next((e.place for e in self.epochs(channel) if e.place), None) for channel in channels]
        if not (known := [place for place in places if place]):
            return None
        latitude, longitude = np.array(known).T
        # As a direction, since a network may lie across the date line.
        return float(latitude.mean()), float(np.angle(np.exp(1j * np.radians(longitude)).mean(), deg=True))

    def inverse(
        self, run: Piece, sampling_rate: float, unit: str, findings: list[Finding]
    ) -> InverseFilter | str:
        """Return the filter that turns a run, once at `sampling_rate`, into `unit`, or why there is none."""
        time = (run.start_ns + run.end_ns) / 2 / NS
        epochs = self.epochs(run.channel)
        for epoch in epochs:
            if epoch.start <= time < epoch.end:
                if epoch.unit != unit and callable(epoch.response):
                    return f"it gives {epoch.unit}, not {unit}: choose one kind with recordings.channels"
                findings += [Finding("flat", str(run.channel), epoch.flat)] if epoch.flat else []
                turned = epoch.reversed and self.settings.polarity
                findings += [Finding("reversed", str(run.channel))] if turned else []
                rates = nominal_rate(run.rate), sampling_rate
                return _inverse(epoch, *rates, self.settings.response_low_hz, -1 if turned else 1)
        if epochs:
            return f"no epoch on {format_time(time)[:10]}"
        self._unknown[run.channel] = time
        listed = sorted(
            {f"{e.channel.location}.{e.channel.code}".lstrip(".") for e in self._station(run.channel)}
        )
        return f"the inventory has {' '.join(listed)}" if listed else "the station is not in the inventory"

    def _station(self, channel: Channel) -> list[Epoch]:
        epochs = list(self._from_files().get(channel.station, ()))
        for url in self.services:
            if path := fdsn.station_file(url, channel.network, channel.station):
                epochs += _read(path, stamp(path))
        return [e for e in epochs if channel.network in ("", e.channel.network) or not e.channel.network]

    def _from_files(self) -> dict[str, list[Epoch]]:
        if self._stations is None:
            self._stations = defaultdict(list)
            for path, named in self.files.items():
                try:
                    for epoch in _read(path, stamp(path)):
                        self._stations[epoch.channel.station].append(epoch)
                except TremoraError as error:
                    if named:
                        raise
                    log.warning("Skipped %s", error)
        return self._stations


def _seed_code(code: str) -> str:
    """SEISAN's codes from before SEED: "S Z" is SHZ, "B Z" is BHZ, and so is SBZ."""
    if len(code) == 2 and code[0] in "SBLEH":
        return f"{code[0]}H{code[1]}"
    return f"BH{code[2]}" if len(code) == 3 and code.startswith("SB") else code


@lru_cache(maxsize=1024)
def _inverse(
    epoch: Epoch, recorded_rate: float, rate: float, low_hz: float, sign: int
) -> InverseFilter | str:
    if isinstance(response := epoch.response, str):
        return response
    band = corners(low_hz, recorded_rate, rate)
    if band[1] >= band[2]:
        return f"recordings.response_low_hz={low_hz:g} is too high for {min(rate, recorded_rate):g} Hz"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return InverseFilter(lambda hz: sign * response(hz), rate, band)
    except Exception as error:  # evalresp raises many kinds
        return f"its response cannot be evaluated: {error}"


@lru_cache(maxsize=4096)
def _read(path: Path, stamped: object) -> list[Epoch]:
    if re.search(r"^\s*(ZEROS|POLES)\s+\d+\s*$", read_text(path, 2**14), re.M | re.I):
        return list(_poles_and_zeros(path))
    import obspy

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inventory = obspy.read_inventory(glob.escape(str(path)))
    except Exception as error:
        raise TremoraError(
            f"{path} is not readable station metadata. "
            "Give StationXML, dataless SEED, RESP or SAC poles and zeros."
        ) from error
    return [
        Epoch(
            Channel.of(network.code, station.code, channel.location_code.replace("??", ""), channel.code),
            channel.start_date.timestamp if channel.start_date else -math.inf,
            # By custom an epoch ends at 23:59:59 and the next begins at midnight.
            channel.end_date.timestamp + (channel.end_date.second == 59) if channel.end_date else math.inf,
            *_response(channel.response),
            _is_reversed(channel.code, channel.dip, channel.azimuth),
            _place(channel.latitude, channel.longitude),
        )
        for network in inventory
        for station in network
        for channel in station
    ]


def _place(latitude: Any, longitude: Any) -> tuple[float, float] | None:
    """RESP files have no coordinates, for which ObsPy gives zeros."""
    with suppress(TypeError, ValueError):
        place = float(latitude), float(longitude)
        return place if any(place) and abs(place[0]) <= 90 and abs(place[1]) <= 360 else None
    return None


def _is_reversed(code: str, dip: float | None, azimuth: float | None) -> bool:
    """Whether a vertical points down, or a horizontal away from north or east. Up is a dip of −90°."""
    if code[-1:] in ("Z", "3"):
        return dip is not None and dip > 45
    usual = {"N": 0, "1": 0, "E": 90, "2": 90}.get(code[-1:])
    return usual is not None and azimuth is not None and math.cos(math.radians(azimuth - usual)) < -0.5


def _measured(unit: str) -> Measured | None:
    text = re.sub(r"[() ]", "", unit.upper())
    if text in _PASCALS:
        return Measured("Pa", _PASCALS[text], 0)
    match = re.fullmatch(r"([CMUN]?)M(/S(?:EC)?(\*\*2|\^?2|/S(?:EC)?)?)?", text)
    return Measured("m/s", _METRES[match[1]], bool(match[2]) + bool(match[3]) - 1) if match else None


def _response(response: Any) -> tuple[Response | str, str, str]:
    """Return an `Epoch`'s response, unit and flat."""
    stages: Any = response.response_stages if response else ()
    overall: Any = response and response.instrument_sensitivity
    if not stages and not (overall and overall.value):
        return "the inventory lists it without a response", "", ""
    unit = (stages and stages[0].input_units) or (overall and overall.input_units) or "no unit"
    measured = _measured(unit)
    if measured is None:
        return f"it measures {unit}, neither ground motion nor pressure", "", ""
    if not stages:
        at = f", at {overall.frequency:g} Hz" if overall.frequency else ""
        return partial(_rational, [], [], overall.value, measured), measured.unit, f"only a sensitivity{at}"
    # Accelerometers and microbarometers can be flat. A seismometer always has poles.
    shaped = any(
        getattr(s, name, None) for s in stages for name in ("poles", "response_list_elements", "denominator")
    )
    flat = "its stages have no poles" if not shaped and (measured.unit, measured.order) == ("m/s", 0) else ""
    # ObsPy scales some spellings of a unit and not others, so it is handed SI and the scale is applied here.
    # Pressure is handed to it as velocity, which it leaves as it is.
    stages[0].input_units = ("M", "M/S", "M/S**2")[measured.order + 1]
    evaluate = partial(
        response.get_evalresp_response_for_frequencies, output="VEL", hide_sensitivity_mismatch_warning=True
    )
    return lambda hz: evaluate(hz) / measured.scale, measured.unit, flat


def _rational(
    zeros: list[complex], poles: list[complex], gain: float, measured: Measured, hz: np.ndarray
) -> np.ndarray:
    s = 2j * np.pi * hz
    ratio = np.prod(s[:, None] - np.array(zeros), axis=1) / np.prod(s[:, None] - np.array(poles), axis=1)
    return gain / measured.scale * ratio * s**measured.order


def _poles_and_zeros(path: Path) -> Iterator[Epoch]:
    """Read SAC pole-zero blocks. They take displacement in metres, and zeros that are not listed are at 0."""
    named = re.match(r"SAC_?PZs?[._]([^._]*)[._]([^._]+)[._]([^._]*)[._]([^._]*)", path.name, re.I)
    codes = list(named.groups()) if named else ["", "", "", ""]
    if len(codes[2]) == 3:  # rdseed puts the channel before the location
        codes[2:] = codes[3], codes[2]
    blocks: list[dict[str, Any]] = [{}]
    roots: list[complex] = []
    at = 0
    for number, line in enumerate(split_lines(read_text(path)), 1):
        words = line.upper().split()
        comment = re.match(r"\*\s*([A-Z][A-Z ]*?)\s*(?:\(\w+\))?\s*:(.*)", line.strip().upper()[:200])
        key = comment[1] if comment else words[0] if words else "*"
        if key.startswith("*"):
            continue
        if key in blocks[-1] or (comment and {"POLES", "CONSTANT"} <= blocks[-1].keys()):
            blocks.append({})
        try:
            if comment:
                blocks[-1][key] = comment[2].strip()
            elif key in ("ZEROS", "POLES") and 0 <= int(words[1]) <= 1000:
                blocks[-1][key] = roots = [0j] * int(words[1])
                at = 0
            elif key == "CONSTANT":
                blocks[-1][key] = parse_number(words[1], ".")
            else:
                roots[at], at = complex(parse_number(words[0], "."), parse_number(words[1], ".")), at + 1
        except (ValueError, IndexError):
            raise TremoraError(
                f"{path}, line {number}: not a line of a SAC pole-zero file. Correct it."
            ) from None
    for block in blocks:
        zeros, poles, gain = block.get("ZEROS", []), block.get("POLES", []), block.get("CONSTANT", 1.0)
        if not (
            isinstance(zeros, list)
            and isinstance(poles, list)
            and isinstance(gain, float)
            and (zeros or poles)
        ):
            continue
        keys = ("NETWORK", "STATION", "LOCATION", "CHANNEL")
        channel = Channel.of(*(block.get(key, code) for key, code in zip(keys, codes, strict=True)))
        if not (channel.station and channel.code):
            raise TremoraError(
                f"{path} does not say which channel it is for. Name it SAC_PZs_NET_STA_CHA_LOC."
            )
        with prefixed(f"{path}:"):
            start = parse_time(block["START"]) if block.get("START") else -math.inf
            end = parse_time(block["END"]) if block.get("END", "")[:1].isdigit() else math.inf
        end += end % 60 == 59
        if measured := _measured(block.get("INPUT UNIT") or "M"):
            angles = (re.match(r"[-+]?\d+", block.get(key, "")) for key in ("DIP", "AZIMUTH"))
            turned = _is_reversed(channel.code, *(float(angle[0]) if angle else None for angle in angles))
            response = partial(_rational, zeros, poles, gain, measured)
            yield Epoch(
                channel,
                start,
                end,
                response,
                measured.unit,
                reversed=turned,
                place=_place(block.get("LATITUDE"), block.get("LONGITUDE")),
            )
        else:
            yield Epoch(channel, start, end, "it measures neither ground motion nor pressure")
