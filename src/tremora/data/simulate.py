"""Simulated events as files and Streams."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import obspy

from tremora.io.atomic import atomic_path
from tremora.io.tables import write_rows
from tremora.simulate.volcano import CLASSES, STATIONS, ground_motion, noise

_FIRST_DAY = obspy.UTCDateTime(2020, 1, 1)


def as_stream(motion: np.ndarray, start: obspy.UTCDateTime, rate: float) -> obspy.Stream:
    """Record `motion` in counts, on the components that each station has."""
    header = {"network": "XX", "starttime": start, "sampling_rate": rate}
    return obspy.Stream(
        obspy.Trace(
            np.round(20 * station.gain * motion[s, c]).astype(np.int32),
            {**header, "station": station.name, "channel": f"HH{code}"},
        )
        for s, station in enumerate(STATIONS)
        for c, code in enumerate(station.components)
    )


def simulate_catalog(
    folder: str | Path,
    per_class: int = 40,
    *,
    classes: Sequence[str] = CLASSES,
    sampling_rate: float = 50.0,
    seed: int = 0,
    first_day: int = 0,
) -> Path:
    """Write simulated events as miniSEED files with a catalog.csv, and return the catalogue's path.

    Records last 40 to 60 s, stations come and go, and a few traces are dead.
    """
    folder, rng, rows = Path(folder), np.random.default_rng(seed), []
    labels = rng.permutation(np.repeat(classes, per_class))
    for i, label in enumerate(labels):
        n, lead = (int(rng.uniform(*span) * sampling_rate) for span in ((40, 60), (6, 12)))
        motion = noise(rng, n, sampling_rate)
        motion[..., lead:] += ground_motion(str(label), rng, n - lead, sampling_rate)
        start = _FIRST_DAY + 86400 * (first_day + i // 4) + 20000 * (i % 4) + int(rng.integers(3600))
        running = {s.name for s in STATIONS if rng.random() > 0.15} or {STATIONS[0].name}
        stream = obspy.Stream(
            t for t in as_stream(motion, start, sampling_rate) if t.stats.station in running
        )
        for trace in stream[1:]:
            trace.data *= rng.random() > 0.03
        name = f"events/{start.strftime('%Y%m%d-%H%M%S')}.mseed"
        with atomic_path(folder / name, durable=False) as temporary:
            stream.write(str(temporary), format="MSEED", reclen=512)
        rows.append((name, str(label)))
    write_rows(folder / "catalog.csv", ("path", "label"), rows)
    return folder / "catalog.csv"


def simulate_recording(
    events: Sequence[tuple[float, str]], duration_s: float, *, sampling_rate: float = 50.0, seed: int = 0
) -> obspy.Stream:
    """Return continuous data that hold an event for each (origin time in seconds from the start, class)."""
    rng = np.random.default_rng(seed)
    motion = noise(rng, round(duration_s * sampling_rate), sampling_rate)
    for origin_s, label in events:
        event = ground_motion(label, rng, int(42 * sampling_rate), sampling_rate)
        place = motion[..., round(origin_s * sampling_rate) :][..., : event.shape[-1]]
        place += event[..., : place.shape[-1]]
    return as_stream(motion, _FIRST_DAY, sampling_rate)


def simulate_archive(folder: Path, hours: int, *, seed: int = 0, first_day: int = 0) -> Path:
    """Write continuous data to FOLDER/archive, a file for each hour, and return the list of their events.

    An event comes about every 90 s. A third of them repeat one of three sources, and so form families.
    """
    rng, rate, rows = np.random.default_rng(seed), 50.0, []
    n, start = int(42 * rate), _FIRST_DAY + 86400 * first_day
    repeating = {label: ground_motion(label, rng, n, rate) for label in ("VT", "LP", "hybrid")}
    for event in repeating.values():
        event *= 50 / np.abs(event).max()  # well above the noise, or its repeats would not correlate
    motion = noise(rng, round(3600 * hours * rate), rate)
    for slot_s in range(90, 3600 * hours - 90, 90):
        repeats = rng.random() < 1 / 3
        label = str(rng.choice(list(repeating) if repeats else CLASSES))
        event = repeating[label] * rng.lognormal(0, 0.3) if repeats else ground_motion(label, rng, n, rate)
        first = round((slot_s + rng.uniform(0, 40)) * rate)
        motion[..., first : first + n] += event
        rows.append((str(start + first / rate), label))
    for hour, part in enumerate(np.split(motion, hours, axis=-1)):
        begins = start + 3600 * hour
        name = f"archive/{begins.strftime('%Y%m%d-%H')}.mseed"
        with atomic_path(folder / name, durable=False) as temporary:
            as_stream(part, begins, rate).write(str(temporary), format="MSEED")
    write_rows(folder / "true_events.csv", ("start", "label"), rows)
    return folder / "true_events.csv"
