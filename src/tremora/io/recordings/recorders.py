"""Which sound files come from one recorder, and what each recorder is called."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from tremora.io.recordings.pieces import NS, Header

_DATE = re.compile(r"(?:19|20)\d\d(?:[-_]\d\d?)*|\d{6,}[\d_-]*|\d\d[-_]\d\d[-_]\d{2,4}")
# What varies between one recorder's files: counters, positions, and AudioMoth's marks.
_NO_NAME = re.compile(r"(?:part|seg|segment|chunk|clip|take|file)?[\d+.]*|T|SYNC", re.I)
_TOGETHER_NS = 2 * NS  # names give whole seconds, so consecutive files may overlap by less


class _Recorder(NamedTuple):
    """All that tells one from another. Fields are left empty where they do not."""

    name: str
    serial: str = ""
    folder: str = ""
    label: str = ""


def recorder_names(files: Mapping[Path, Header], taken: str) -> dict[Path, str]:
    """Return the site of each sound file. None is called `taken`."""
    groups: dict[_Recorder, list[Path]] = defaultdict(list)
    for path, header in files.items():
        groups[_recorder(path, header)].append(path)
    # One recorder makes one recording at a time, so files that overlap are parted by whatever differs.
    finer: tuple[Callable[[_Recorder, Path], _Recorder], ...] = (
        lambda recorder, path: recorder._replace(folder=_place(path.parent)),
        lambda recorder, path: recorder._replace(label=files[path].label),
        lambda recorder, path: recorder._replace(folder=str(path.parent)),
        lambda recorder, path: recorder._replace(label=_past_the_second(files[path]) or recorder.label),
    )
    crowded = {recorder for recorder, paths in groups.items() if len(paths) > 1}
    for refine in finer:
        for recorder in sorted(crowded):
            pairs = _overlaps(groups[recorder], files)
            if not pairs:
                crowded.remove(recorder)
            elif any(refine(recorder, a) != refine(recorder, b) for a, b in pairs):
                crowded.remove(recorder)
                for path in groups.pop(recorder):
                    groups[part := refine(recorder, path)].append(path)
                    crowded.add(part)
    names = _names(groups, taken)
    return {path: names[recorder] for recorder, paths in groups.items() for path in paths}


def _recorder(path: Path, header: Header) -> _Recorder:
    name = header.channel.station
    if not header.clock:
        return _Recorder("", folder=str(path))
    # A device's number holds wherever its files are put. A word such as REC does not.
    numbered = name and (header.serial or sum(map(str.isdigit, name)) >= 4)
    words = [word for word in re.split(r"[-_ ()]+", header.label) if not _NO_NAME.fullmatch(word)]
    label = "" if header.serial else "_".join(words)
    return _Recorder(name, header.serial, "" if numbered else _place(path.parent), label)


@lru_cache(maxsize=1024)
def _place(folder: Path) -> str:
    """Return a folder without the dated folders and the Data folder that recorders make inside it."""
    parts = folder.parts
    keep = len(parts)
    for depth in range(len(parts) - 1, 0, -1):
        if _DATE.fullmatch(parts[depth]) or (parts[depth].lower() == "data" and depth == keep - 1):
            keep = depth
        elif not re.fullmatch(r"[\d_-]+", parts[depth]):
            break
    return str(Path(*parts[:keep]))


def _past_the_second(header: Header) -> str:
    """The 101 of 20210315_083005_101, which was taken for milliseconds but may be a site's number."""
    return f"{header.start_ns % NS // 10**6:03}" if header.start_ns % NS else ""


def _overlaps(paths: list[Path], files: Mapping[Path, Header]) -> list[tuple[Path, Path]]:
    """Return pairs of files that were recorded at the same time, and are not copies of each other."""
    pairs = []
    latest, *rest = sorted(paths, key=lambda path: files[path].start_ns)
    for path in rest:
        a, b = files[latest], files[path]
        shorter = min(a.end_ns - a.start_ns, b.end_ns - b.start_ns)
        together = min(a.end_ns, b.end_ns) - b.start_ns > min(_TOGETHER_NS, 0.9 * shorter)
        if together and not (path.name == latest.name and _sample(path) == _sample(latest)):
            pairs.append((latest, path))
        latest = path if b.end_ns > a.end_ns else latest
    return pairs


def _sample(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        file.seek(path.stat().st_size // 2)
        return file.read(2**14)
    return b""


def _names(recorders: Iterable[_Recorder], taken: str) -> dict[_Recorder, str]:
    """Call each by its name, or else its folder, with only as much more as tells it from the others."""
    alike = defaultdict(list)
    for recorder in recorders:
        alike[recorder.name, "" if recorder.name else recorder.folder].append(recorder)
    paths = {}
    for (name, _), same in alike.items():
        labels, serials = ({getattr(r, key) for r in same} for key in ("label", "serial"))
        for r in same:
            more = r.label if len(labels) > 1 else ""
            if len(serials) > 1 and sum(o.label == r.label and o.folder == r.folder for o in same) > 1:
                more = f"{more}_{r.serial}".strip("_")
            paths[r] = [*Path(r.folder).parts, *filter(None, ["_".join(filter(None, [name, more]))])]
    names: dict[_Recorder, str] = {}
    depth = 0
    while left := [recorder for recorder in paths if recorder not in names]:
        depth += 1
        short = {recorder: "/".join(paths[recorder][-depth:]).replace("//", "/") for recorder in left}
        counts = Counter([*short.values(), *names.values(), taken])
        for recorder, name in short.items():
            if counts[name] == 1:
                names[recorder] = name
            elif depth > len(paths[recorder]):
                names[recorder] = f"{name} (sound {len(names) + 1})"
    return names
