"""What a scan keeps of the faults that reading met, and how coverage.csv lists them."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from tremora.errors import log
from tremora.io.recordings.assemble import Reading
from tremora.io.recordings.findings import BRIDGED
from tremora.io.recordings.pieces import stretches
from tremora.io.recordings.sources import Span, joined
from tremora.monitor.segment import Fault, without

_DROP_OUT, _CLIPPING = "drop-out", "clipping"
_TREATMENT = {_DROP_OUT: "bridged", _CLIPPING: "left as it is"}
_ONE_ROW_S = 30.0  # faults of a kind that follow each other this closely share a row


class Recorded(NamedTuple):
    """A reading's samples, counted from time zero.

    Attributes:
        read: by STATION/COMPONENT, those that the files held, sound or not.
        covered: by station, those that were both held and used.
    """

    read: dict[str, list[Span]]
    covered: dict[str, list[Span]]
    faults: list[Fault]

    @classmethod
    def of(cls, reading: Reading, zero: int) -> "Recorded":
        found = cls({}, {name: [] for name in reading.stations}, [])
        for (s, c), (channel, _) in reading.channels.items():
            station, real = reading.stations[s], reading.real[s, c]
            faults = sorted(
                (station, channel.code, kind, *_samples(f.start, f.end, reading.sampling_rate))
                for f in reading.findings
                if f.start is not None and f.subject == str(channel) and (kind := _kind(f.kind, f.detail))
            )
            runs = (zero + (np.array([(0, len(real))]) if real.all() else stretches(real))).tolist()
            used = list(without(runs, [fault[3:] for fault in faults if fault[2] == _DROP_OUT]))
            masked = (fault[3:] for fault in faults if fault[2] != _DROP_OUT)
            found.read[f"{station}/{channel.code[-1:]}"] = joined([*used, *masked])
            found.covered[station] = joined([*found.covered[station], *used])
            found.faults.extend(faults)
        return found


def _kind(finding: str, detail: str) -> str:
    return {"fault": detail, "clipped": _CLIPPING, "gap": _DROP_OUT * detail.endswith(BRIDGED)}.get(
        finding, ""
    )


def _samples(start: Any, end: Any, rate: float) -> tuple[int, int]:
    first, last = (math.ceil(time * rate - 0.501) for time in (start, end))
    return first, max(last, first + 1)


def fault_rows(faults: Iterable[Fault], spans: list[Span], rate: float) -> list[tuple[Any, ...]]:
    """Return the station, start, end, status and detail of the faults that begin within `spans`."""
    rows, removed = [], dict[str, None]()
    asked = sorted(f for f in faults if any(start <= (f[3] + 0.5) / rate < end for start, end in spans))
    for (station, code, kind), own in groupby(asked, lambda fault: fault[:3]):
        times = np.array([fault[3:] for fault in own]) / rate
        for some in np.split(times, np.flatnonzero(times[1:, 0] - times[:-1, 1] > _ONE_ROW_S) + 1):
            what = kind if len(some) == 1 or kind == _CLIPPING else f"{len(some)} {kind}s"
            detail = f"{what} on {code or 'its channel'}, {_TREATMENT.get(kind, 'removed')}"
            rows.append((station, float(some[0, 0]), float(some[:, 1].max()), "fault", detail))
        removed |= {} if kind == _CLIPPING else {f"{kind}s at {station}": None}
    if removed:
        more = ", and more" * (len(removed) > 8)
        log.warning(f"Mended: {', '.join(list(removed)[:8])}{more}. coverage.csv lists each fault.")
    return sorted(rows)
