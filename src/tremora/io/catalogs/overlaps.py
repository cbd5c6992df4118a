"""Boxes of a catalogue that share their time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from tremora.io.catalogs.events import Event


def overlapping(events: Sequence[Event], min_share: float = 0.0) -> Iterator[tuple[int, int]]:
    """Yield each two events of one recording, by index, that share over `min_share` of the shorter's time."""
    recordings = defaultdict(list)
    for i, event in enumerate(events):
        if event.start is not None and event.end is not None and not any(p.member for p in event.parts):
            recordings[event.paths, event.utc].append((event.start, event.end, i))
    for boxes in recordings.values():
        going: list[tuple[float, float, int]] = []
        for start, end, j in sorted(boxes):
            going = [box for box in going if box[1] > start]
            for first, last, i in going:
                if min(last, end) - start > min_share * min(last - first, end - start):
                    yield i, j
            going.append((start, end, j))


def share_a_band(a: tuple[float, float] | None, b: tuple[float, float] | None) -> bool:
    """Whether two bands overlap. An event with no band covers all."""
    return a is None or b is None or max(a[0], b[0]) < min(a[1], b[1])
