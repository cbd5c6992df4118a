"""SeisBench data sets: metadata[chunk].csv beside waveforms[chunk].hdf5, one row per station's array."""

from __future__ import annotations

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tremora.errors import TremoraError, prefixed
from tremora.io import limits
from tremora.io.atomic import atomic_folder
from tremora.io.catalogs.events import CatalogSettings, Event, Listing, Part, StoredArray
from tremora.io.catalogs.formats.columns import find_columns
from tremora.io.catalogs.formats.headings import USUAL, Heading
from tremora.io.catalogs.formats.table import RowReader, load
from tremora.io.paths import stamp
from tremora.io.recordings.channels import Channel
from tremora.io.recordings.files import reading_file
from tremora.io.recordings.findings import Unreadable
from tremora.io.recordings.pieces import Piece, to_ns
from tremora.io.tables import write_rows
from tremora.io.text import read_text
from tremora.io.times import format_time, parse_decimal, parse_time

if TYPE_CHECKING:
    from tremora.io.recordings.assemble import Reading

OWN_COLUMNS = {
    "id": ["id", "sourceid", "eventid"],
    "start": ["start", "tracestarttime"],
    "label": ["label", "sourcetype", "sourceeventcategory", "tracecategory", *USUAL["label"]],
    "duration": [],
}
_ARRAY_COLUMN = re.compile(
    r"trace_(name|sampling_rate_hz|dt_s|start_time|channel|component_order|units?)|station_(\w*code|channel|type)"
)
_P_PICK = re.compile(r"trace_p[gnb1]?_arrival_sample")
_WRITTEN_UNITS = {"m/s": "mps", "m/s²": "mps2"}
_PREFIXES = {"k": 1e3, "h": 1e2, "": 1.0, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_QUANTITIES = {"m/s": "m[p/]s(ec)?", "m/s²": r"m[p/]s(2|\^2|\*\*2|/s|ps)", "m": "m", "Pa": "pa"}
_UNIT = re.compile(
    "([khcmuμn]??)(?:" + "|".join(f"(?P<q{i}>{q})" for i, q in enumerate(_QUANTITIES.values())) + ")"
)


def recognises(path: Path, head: str) -> bool:
    return bool(re.search(r"(?im)(^|[,;\t])\W?trace_name\W? *([,;\t]|\r?$)", head))


def chunk_of(path: Path) -> str:
    return path.stem.removeprefix("metadata")


def waveforms_name(path: Path) -> str:
    return (path.stem.replace("metadata", "waveforms") if "metadata" in path.stem else "waveforms") + ".hdf5"


def describes_array(column: str) -> bool:
    """Whether `stored_array` reads a column of this name."""
    return bool(_ARRAY_COLUMN.fullmatch(column.lower()) or _P_PICK.fullmatch(column.lower()))


def read(path: Path, settings: CatalogSettings) -> Listing:
    table = load(path, settings, ["tracename"])
    columns = find_columns(table, settings, OWN_COLUMNS)
    if "path" not in columns:
        check_chunks(path)
        file = waveforms_name(path)
        columns["path"] = Heading(len(table.header), "trace_name")
        table = replace(
            table, header=[*table.header, "path"], rows=[(n, [*row, file]) for n, row in table.rows]
        )
    at = {name.lower(): i for i, name in enumerate(table.header)}
    events, unnamed = [], Counter[str]()
    rows = RowReader(table, columns, settings)
    for event, (_, row) in zip(rows, rows.table.rows, strict=True):
        cells = {name: row[i].strip() for name, i in at.items()}
        if (
            chunk_of(path)
            and path.stem.startswith("metadata")
            and not ("id" in columns and row[columns["id"].index])
        ):
            event = replace(event, id=f"{chunk_of(path)}:{event.id}")
        if cells.get("trace_name") and event.paths and event.paths[0].suffix in (".hdf5", ".h5"):
            with prefixed(f"{event.origin}:"):
                member = stored_array(cells, unnamed[event.id], settings, event.paths[0])
            unnamed[event.id] += 1
            event = replace(event, parts=(Part(event.paths[0], member=member),))
        events.append(event)
    return Listing(events, rows.sources(), rows.table.left_out)


def check_chunks(path: Path) -> None:
    if (listing := path.with_name("chunks")).is_file():
        present = {chunk_of(file) for file in path.parent.glob("metadata*.csv")}
        if missing := [chunk for chunk in read_text(listing).split() if chunk not in present]:
            raise TremoraError(
                f"{listing} lists metadata{missing[0]}.csv, which is missing. Fetch it, or unlist it."
            )


def stored_array(cells: dict[str, str], count: int, settings: CatalogSettings, file: Path) -> StoredArray:
    """Describe the array in `file` that a row names, its event's `count`-th. Columns are in lower case."""

    def first(*names: str) -> str:
        return next((cells[name] for name in names if cells.get(name, "").lower() not in ("", "nan")), "")

    rate, step, start = first("trace_sampling_rate_hz"), first("trace_dt_s"), first("trace_start_time")
    number = parse_decimal(rate or step) if rate or step else None
    if number is not None and number <= 0:
        raise TremoraError(f'the sampling rate or step "{rate or step}" must be positive. Correct it.')
    location = first("station_location_code").removesuffix(".0")  # pandas turns 00 into 0.0
    hz = number if rate or number is None else 1 / number
    picks = [
        text
        for name in cells
        if "arrival_sample" in name and _P_PICK.fullmatch(name) and (text := first(name))
    ]
    samples = [
        sample
        for text in picks
        if text.casefold() not in ("none", *settings.missing) and (sample := parse_decimal(text)) >= 0
    ]
    pick_hz = (hz or _stated_rate(file, stamp(file))) if samples else None
    return StoredArray(
        cells["trace_name"],
        cells.get("station_network_code", ""),
        cells.get("station_code") or f"S{count}",
        location.zfill(2) if location.isdigit() else location,
        first("trace_channel", "station_channel_code", "station_channel", "station_type")[:2],
        hz,
        parse_time(start, settings.date_orders) if start else None,
        first("trace_component_order"),
        first("trace_unit", "trace_units"),
        min(samples) / pick_hz if pick_hz else None,
    )


@lru_cache(maxsize=256)
def _stated_rate(path: Path, stamped: object) -> float | None:
    with suppress(OSError, KeyError, TremoraError):  # reading an array says why
        return parse_decimal(_data_format(path, stamped)["sampling_rate"])
    return None


@lru_cache(maxsize=256)
def _data_format(path: Path, stamped: object) -> dict[str, str]:
    """Return what a file states of all its arrays, which takes longer to read than one of them."""
    import h5py

    with h5py.File(path, "r") as file:
        return {key: _text(value[()]) for key, value in file.get("data_format", {}).items()}


def read_member(path: Path, member: StoredArray) -> tuple[list[Piece], str]:
    """Return one row's traces and their unit. A component that is all zeros is padding."""
    import h5py

    with reading_file(path), h5py.File(path, "r") as file:
        stated = _data_format(path, stamp(path))
        name, _, place = member.name.partition("$")
        if f"data/{name}" not in file:
            raise Unreadable(f'it has no trace "{name}"')
        array, index = file[f"data/{name}"], _index(place)
        size = np.broadcast_to(False, array.shape)[index].size
        limits.check(size, limits.SAMPLES, f"{path}: {member.name} has {{}} samples", "Split it.")
        data = np.asarray(array[index])
    order, rate = stated.get("dimension_order", "CW"), member.rate or stated.get("sampling_rate")
    data = data[None] if data.ndim == 1 else data.T if order == "WC" else data
    components = member.components or stated.get("component_order", "")
    if order not in ("CW", "WC", "W") or data.ndim != 2 or data.dtype.kind not in "iuf":
        raise Unreadable(f'"{member.name}" is not an array of components and samples')
    if len(components) < len(data):
        raise Unreadable(f'component_order "{components}" does not name the {len(data)} components')
    if not rate:
        raise Unreadable("no sampling rate is stated: add the column trace_sampling_rate_hz")
    unit, scale = _unit(member.unit or stated.get("unit", ""), member.sensor)
    data = data if scale == 1 else data * np.float64(scale)
    sound, start, rate = unit == "full scale", to_ns(member.start or 0), parse_decimal(str(rate))
    sensor = member.sensor if re.fullmatch(r"[A-Z]{2}", member.sensor) else ""
    codes = [str(c + 1) if sound else sensor + letter for c, letter in enumerate(components)]
    pieces = [
        Piece(
            Channel.of(member.network, member.station, member.location, code),
            start,
            rate,
            trace,
            start,
            sound,
            member.start is not None,
        )
        for code, trace in zip(codes, data, strict=False)
        if trace.any()
    ]
    if not pieces or rate <= 0:
        raise Unreadable(f'"{member.name}" holds no samples')
    return pieces, unit


def _unit(stated: str, sensor: str) -> tuple[str, float]:
    """Return a unit's SI name, and the factor that converts to it.

    A unit that is not known keeps its own name, so that it is never mixed with another.
    """
    text = unicodedata.normalize("NFKC", stated).casefold().replace(" ", "")
    if re.fullmatch(r"(raw|digital)?counts?|raw|none|unknown|", text):
        return "counts", 1
    if match := _UNIT.fullmatch(text):
        return next(name for i, name in enumerate(_QUANTITIES) if match[f"q{i}"]), _PREFIXES[match[1]]
    listed = dict(_unit(part, sensor) for part in text.split("/")) if "/" in text else {}
    if len(listed) > 1 and listed.keys() <= {"counts", *_QUANTITIES}:  # "mps/mps2": the sensor tells which
        name = {"H": "m/s", "L": "m/s", "P": "m/s", "N": "m/s²", "G": "m/s²", "D": "Pa"}.get(sensor[1:], "")
        if name not in listed:
            raise Unreadable(f'its unit is one of "{stated}": add the column trace_unit to say which')
        return name, listed[name]
    return stated.strip(), 1


def _text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.ndim:
        return "".join(map(_text, value))
    return value.decode() if isinstance(value, bytes) else str(value)


def _index(place: str) -> tuple[int | slice, ...]:
    """Read NumPy's index notation, as in 7,:3,:6000."""
    return tuple(
        slice(*(int(n) if n else None for n in axis.split(":"))) if ":" in axis else int(axis)
        for axis in place.replace(" ", "").split(",")
        if axis
    )


class _Disk(io.FileIO):
    """A file that keeps a failed write from HDF5, which crashes the interpreter when it closes after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def write(folder: Path, events: Iterable[tuple[Event, Reading]]) -> int:
    """Write a new data set, and count its events. Gaps and absent components are zeros."""
    import h5py

    rows: list[dict[str, object]] = []
    unit, order = None, ""
    with atomic_folder(folder) as temporary:
        with _Disk(temporary / "waveforms.hdf5", "w+") as disk, h5py.File(disk, "w") as file:
            for event, reading in events:
                if unit not in (None, reading.unit):
                    raise TremoraError(
                        f"{event.origin} is in {reading.unit}, others in {unit}. Convert them apart."
                    )
                unit = reading.unit
                own = "123456789ABCDEFG"[: reading.samples.shape[1]] if unit == "full scale" else "ZNE"
                order = max(order, own, key=len)
                for data, row in _stations(event, reading, own):
                    name = f"block{len(rows) // 1000}/trace{len(rows)}"
                    file.create_dataset(f"data/{name}", data=data)
                    disk.check()
                    rows.append({"trace_name": name, **row})
            if unit is None:
                raise TremoraError("No event could be read, so nothing was written. Run tremora inspect.")
            stated = {
                "dimension_order": "CW",
                "component_order": order,
                "unit": _WRITTEN_UNITS.get(unit, unit),
            }
            stated["instrument_response"] = "restituted" if unit in _QUANTITIES else "not restituted"
            for key, value in stated.items():
                file.create_dataset(f"data_format/{key}", data=value)
        disk.check()
        header = list(dict.fromkeys(name for row in rows for name, value in row.items() if value is not None))
        write_rows(temporary / "metadata.csv", header, ([row.get(name) for name in header] for row in rows))
    return len({row["source_id"] for row in rows})


def _stations(event: Event, reading: Reading, order: str) -> Iterator[tuple[np.ndarray, dict[str, object]]]:
    for s in range(len(reading.stations)):
        held = np.flatnonzero(reading.real[s].any(0))
        first, last = int(held[0]), int(held[-1]) + 1
        data = np.zeros((len(order), last - first), np.float32)
        data[: reading.samples.shape[1]] = reading.samples[s, : len(order), first:last]
        channel = next(channel for (row, _), (channel, _) in reading.channels.items() if row == s)
        start = None if reading.start is None else format_time(reading.start + first / reading.sampling_rate)
        low, high = event.band or (None, None)
        row: dict[str, object] = {
            "source_id": event.id,
            "source_type": event.label,
            "split": event.split,
            "group": event.group,
            "low_hz": low,
            "high_hz": None if high == np.inf else high,
            "station_network_code": channel.network,
            "station_code": channel.station,
            "station_location_code": channel.location,
            "trace_channel": channel.sensor,
            "trace_component_order": order,
            "trace_sampling_rate_hz": reading.sampling_rate,
            "trace_start_time": start,
            "trace_npts": last - first,
        }
        # The first row's columns about its trace or station would be wrong for the others.
        own = {k: v for k, v in event.extra.items() if not k.startswith(("trace_", "station_", "path_"))}
        yield data, row | {name: value for name, value in own.items() if name not in row}
