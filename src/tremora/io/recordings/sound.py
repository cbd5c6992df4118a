"""One sound file: its header, and its samples at their true times."""

import io
import math
import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tremora.io import limits
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.clocks import Clock, sound_clock
from tremora.io.recordings.findings import Finding, Unreadable
from tremora.io.recordings.pieces import NS, Header, Piece, Window
from tremora.io.recordings.wav import FrameRun, Wav, read_wav

_HEADER_BYTES = 4096
_UNKNOWN_FRAMES = 2**62
_UNFINISHED = (
    "its header is unfinished and {}: mend it with the recorder's software, or convert it with ffmpeg"
)


@dataclass(frozen=True)
class Sound:
    """An open sound file.

    Attributes:
        file: libsndfile's, or None where the header misleads and the samples are read as `wav` places them.
        rate: the true one, which in a time-expanded file is above the header's.
    """

    path: Path
    file: Any
    wav: Wav | None
    channels: int
    rate: float
    runs: list[FrameRun]
    clock: Clock
    findings: list[Finding]

    @property
    def start_ns(self) -> int:
        return round((self.clock.start or 0) * 1e6) * 1000

    def headers(self) -> tuple[Header, ...]:
        start, clock, last = self.start_ns, self.clock, self.runs[-1]
        end = start + round((last.timed + last.frames) * NS / self.rate)
        facts = start, end, self.rate, True, clock.start is not None, clock.serial, clock.label
        return tuple(Header(Channel("", clock.name, "", str(c + 1)), *facts) for c in range(self.channels))

    def pieces(self, window: Window | None) -> list[Piece]:
        began, rate, headers = self.start_ns, self.rate, self.headers()
        first, last = 0, _UNKNOWN_FRAMES
        if window:
            first = math.floor((window[0] - began) * rate / NS)
            last = math.ceil((window[1] - began) * rate / NS) + 1
        spans = [(run, max(first, run.timed), min(last, run.timed + run.frames)) for run in self.runs]
        spans = [span for span in spans if span[1] < span[2]]
        limits.check(
            sum(b - a for _, a, b in spans) * self.channels,
            limits.SAMPLES,
            f"{self.path} has {{}} samples to read",
            "Give the event a start and an end, or use tremora scan.",
        )
        pieces = []
        for run, a, b in spans:
            data, start = self._frames(a - run.timed + run.stored, b - a), began + round(a * NS / rate)
            if len(self.runs) == 1 or data.any():  # a triggered file opens and closes with blank blocks
                pieces += [
                    Piece(h.channel, start, rate, data[:, c], began, True, h.clock, str(self.path))
                    for c, h in enumerate(headers)
                ]
        return pieces

    def _frames(self, first: int, count: int) -> np.ndarray:
        if self.file is not None:
            self.file.seek(first)
            return self.file.read(count, dtype="float32", always_2d=True)
        import soundfile

        assert self.wav is not None
        with self.path.open("rb") as file:
            file.seek(self.wav.offset + first * self.wav.frame_bytes)
            raw = io.BytesIO(file.read(count * self.wav.frame_bytes))
        layout = {"samplerate": self.wav.rate, "channels": self.channels, "subtype": self.wav.subtype}
        return soundfile.read(raw, dtype="float32", always_2d=True, format="RAW", endian="LITTLE", **layout)[
            0
        ]


@contextmanager
def open_sound(path: Path, settings: RecordingSettings) -> Iterator[Sound]:
    wav, name = read_wav(path), str(path)
    findings: list[Finding] = []
    unfinished = wav is not None and wav.size > wav.stated_size
    if wav and unfinished and not (wav.subtype and wav.rate):
        raise Unreadable(_UNFINISHED.format("does not say how to read the samples"))
    with nullcontext() if unfinished else _libsndfile(path) as file:
        if wav and wav.subtype:
            channels, played_rate, runs = wav.channels, wav.rate, wav.runs
        else:
            assert file is not None
            channels, played_rate, runs = file.channels, file.samplerate, [FrameRun(0, 0, file.frames)]
        frames = runs[-1].timed + runs[-1].frames
        if frames >= _UNKNOWN_FRAMES or (frames <= 0 and not wav and path.stat().st_size > _HEADER_BYTES):
            raise Unreadable(_UNFINISHED.format("states no length"))
        if frames <= 0:
            raise Unreadable("it holds no samples")
        tags: dict[str, Any] = (
            wav.tags if wav else {"ICMT": file and file.comment, "IART": file and file.artist}
        )
        rate = _true_rate(played_rate, tags)
        if rate > limits.SAMPLING_RATE:
            raise Unreadable(
                f"its sampling rate is {rate:,.0f} Hz, and the limit is {limits.SAMPLING_RATE:,}: resample it"
            )
        rules = {
            "the header's size is too small, so all that follows it is read": unfinished,
            "a triggered recording, whose quiet stretches are gaps": len(runs) > 1,
            f"time-expanded, so read at {rate:g} Hz": rate != played_rate,
        }
        if applied := [text for text, holds in rules.items() if holds]:
            findings.append(Finding("header", name, "; ".join(applied)))
        if wav and wav.stated_size - wav.size > _HEADER_BYTES:
            findings.append(Finding("damaged", name, "it ends before its header says"))
        clock = sound_clock(path, tags, settings)
        findings += [Finding("clock", name, "; ".join(clock.doubts))] if clock.doubts else []
        yield Sound(path, file, wav, channels, rate, runs, clock, findings)


def true_seconds(path: Path, played_s: float) -> float:
    """Turn a position in a file, as a player shows it, into the seconds since its start.

    The two differ where a recorder left quiet stretches out, or slowed the sound down.
    """
    runs, played_rate, rate = _timing(path)
    run = runs[max(bisect_right(runs, played_s * played_rate, key=lambda run: run.stored) - 1, 0)]
    return played_s * (played_rate / rate) + (run.timed - run.stored) / rate


def played_seconds(path: Path, true_s: float) -> float:
    """The inverse of `true_seconds`."""
    runs, played_rate, rate = _timing(path)
    run = runs[max(bisect_right(runs, true_s * rate, key=lambda run: run.timed) - 1, 0)]
    return true_s * (rate / played_rate) - (run.timed - run.stored) / played_rate


def _timing(path: Path) -> tuple[list[FrameRun], float, float]:
    """Return a file's runs, its header's rate and its true one. For all but a WAV, they change nothing."""
    with suppress(OSError, Unreadable):
        if (wav := read_wav(path)) and wav.runs and wav.rate:
            return wav.runs, wav.rate, _true_rate(wav.rate, wav.tags)
    return [FrameRun(0, 0, 0)], 1, 1


@contextmanager
def _libsndfile(path: Path) -> Iterator[Any]:
    import soundfile

    # Given a name, libsndfile takes the ._ file that macOS leaves beside an MP3 for part of it.
    beside = path.suffix.lower() == ".mp3" and path.with_name(f"._{path.name}").exists()
    native = str(path) if os.name == "nt" else os.fsencode(path)
    opened: Any = path.open("rb") if beside else nullcontext(native)
    with opened as source, soundfile.SoundFile(source) as file:
        yield file


def _true_rate(played_rate: int, tags: dict[str, Any]) -> float:
    """Bat detectors may slow a recording down by the factor in GUANO's TE."""
    try:
        factor = float(tags.get("TE", 1))
        rate = float(tags.get("Samplerate", played_rate * factor)) if factor > 1 else played_rate
    except ValueError:
        rate = math.nan
    if not rate >= played_rate:
        raise Unreadable("the TE or Samplerate in its GUANO block is not understood")
    return float(rate)
