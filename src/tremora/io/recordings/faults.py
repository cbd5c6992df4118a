"""Takes the faults of instruments and links out of a channel's runs, and says what was found."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from tremora.errors import significant
from tremora.io.recordings.findings import BRIDGED, Finding
from tremora.io.recordings.pieces import NS, Piece, Window, joined_in_step, split_at
from tremora.signal import faults
from tremora.signal.gaps import bridge

LONGEST_BRIDGE_S = 1.0
"""A gap is filled only if it is shorter."""


def mended_runs(runs: list[Piece], window: Window, findings: list[Finding]) -> list[Piece]:
    """Return the runs without their faults and brief gaps. Those within `window` go into `findings`."""
    found: list[Finding] = []
    parts: list[Piece] = []
    for run in runs:
        data, own = faults.mended(run.data, run.rate, round(run.start_ns / NS * run.rate))
        flat = faults.plateaus(data, run.rate)
        found += _findings(run, own + flat)
        if not (own or flat):
            parts.append(run)
            continue
        missing = np.isnan(data)
        for kind, first, last in flat:
            missing[first:last] = kind == "hold"
        parts += split_at(replace(run, data=data), missing)
    if len(parts) > 1:
        ends = {run.end_ns // 1000 for run in runs}  # a gap elsewhere is a fault's, and already noted
        parts = list(joined_in_step(list(_with_bridges(parts, ends, found))))
    findings += [f for f in found if (f.end or 0) * NS > window[0] and (f.start or 0) * NS < window[1]]
    return parts


def without_drop_outs(runs: list[Piece]) -> list[Piece]:
    """Return the runs of an audio channel, parted where the sound cut out."""
    parts: list[Piece] = []
    for run in runs:
        edges = [
            0,
            *(at for fault in faults.drop_outs(run.data, run.rate) for at in fault[1:]),
            len(run.data),
        ]
        parts += [run.part(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b > a]
    return parts


def _findings(run: Piece, found: Iterable[faults.Fault]) -> Iterator[Finding]:
    for name, first, last in found:
        kind, detail = ("clipped", "") if name == "clipping" else ("fault", name)
        yield Finding(kind, str(run.channel), detail, _time(run, first), _time(run, last))


def _time(run: Piece, sample: int) -> float:
    return round(run.start_ns / NS + sample / run.rate, 6)


def _with_bridges(runs: list[Piece], ends: set[int], findings: list[Finding]) -> Iterator[Piece]:
    """Yield the runs, each lengthened to meet the next if the gap between them can be filled."""
    for run, following in pairwise(runs):
        n = round(run.position(following.start_ns)) - len(run.data)
        brief = 0 < n < LONGEST_BRIDGE_S * run.rate and abs(following.rate / run.rate - 1) < 1e-3
        if (
            brief
            and run.rate >= faults.SLOWEST_HZ
            and (fill := bridge(run.data, following.data, n)) is not None
        ):
            if ends & {run.end_ns // 1000 + k for k in (-1, 0, 1)}:
                span = _time(run, len(run.data)), _time(following, 0)
                findings.append(
                    Finding("gap", str(run.channel), f"{significant(n / run.rate)} s{BRIDGED}", *span)
                )
            run = replace(run, data=np.concatenate([run.data, fill]))
        yield run
    yield runs[-1]
