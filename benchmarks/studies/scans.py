"""Scans of real data by each detector, as the figures in docs/accuracy.md.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/scans.py [montserrat] [detect] [whales]

Montserrat: every third day is unseen in training, and each of its events is faded into ten minutes of its own
stations' noise. Whales: a fifth of the clips are unseen, and are joined in random order. Detect: Redoubt with
no model, on both stations and on each alone. Any key=value word is a setting for training.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from rare_calls import joined_clips
from tapered import LEAD_S, in_noise, measured_span

import tremora
from tremora.api.invocation import Invocation
from tremora.model.model import Model

Row = tuple[str, str]

STUDIES = ["montserrat", "detect", "whales"]
FIRST_DAY = obspy.UTCDateTime(2020, 1, 1)


def part(table: pd.DataFrame, folder: Path, path: Path) -> Path:
    table.assign(path=[folder / name for name in table["path"]]).to_csv(path, index=False)
    return path


def best_class(table: pd.DataFrame, model: Model) -> np.ndarray:
    return np.array(model.classes)[table[[f"p_{name}" for name in model.classes]].to_numpy().argmax(1)]


def montserrat_split(data: Path, work: Path) -> tuple[Path, Path]:
    table = pd.read_csv(data / "montserrat/catalog.csv")
    unseen = table["group"].isin(sorted(set(table["group"]))[1::3])
    halves = ((table[~unseen], "train.csv"), (table[unseen], "test.csv"))
    train, test = (part(own, data / "montserrat", work / name) for own, name in halves)
    return train, test


def montserrat(model: Model, test: Path, detector: str) -> list[Row]:
    call, rng = Invocation(), np.random.default_rng(1)
    events = call.open(call.read_catalog(test), model).event_set
    labels, rate = np.array(events.labels), model.sampling_rate
    as_files = best_class(tremora.predict(model, test), model) == labels
    stream, spans = obspy.Stream(), []
    for i in range(len(events)):  # each on a day of its own
        event = events[i]
        spans.append((*measured_span(event), event.samples.shape[-1]))
        header = {"sampling_rate": rate, "starttime": FIRST_DAY + 86_400 * i}
        stream.extend(
            [
                obspy.Trace(trace.astype(np.float32), header | {"station": name, "channel": f"HH{code}"})
                for name, station in zip(event.stations[0], in_noise(event, spans[i][0], rng), strict=True)
                for code, trace in zip("ZNE", station, strict=False)
                if np.isfinite(trace[0])
            ]
        )
    # Each day has another event's noise, so a louder one would pass for tremor.
    found = tremora.scan(model, stream, overrides=[f"scan={detector}", "scan.sustained.enabled=false"])
    times = np.array([[obspy.UTCDateTime(t) - FIRST_DAY for t in found[k]] for k in ("start", "end")])
    right, errors, further, unknown, hours = [], [], 0, 0, found.attrs["hours"]
    outside = len(found)
    for i, (label, (onset, end, length)) in enumerate(zip(labels, spans, strict=True)):
        starts, ends = times - 86_400 * i - LEAD_S
        in_record = (starts > -1) & (starts < length / rate)
        shared = np.where(in_record, np.minimum(ends, end / rate) - np.maximum(starts, onset / rate), 0)
        hit = bool((shared > 0).any())
        outside, further = outside - in_record.sum(), further + in_record.sum() - hit
        right.append(hit and best_class(found, model)[shared.argmax()] == label)
        if hit:
            errors.append(abs(starts[shared.argmax()] - onset / rate))
            unknown += found["predicted"][shared.argmax()] == "unknown"
    return [
        (
            f"Montserrat in noise, scan={detector}: found",
            f"{len(errors)} of {len(labels)}, median onset difference {np.median(errors):.1f} s",
        ),
        ("false alarms in the noise", f"{outside} in {hours:.1f} h: {outside / hours:.2f} an hour"),
        (
            "further detections within the records",
            f"{further}; with them, {(outside + further) / hours:.2f} an hour",
        ),
        ("classed right: scanned; as cut files", f"{np.mean(right):.1%}; {as_files.mean():.1%}"),
        ("listed as unknown", str(unknown)),
    ]


def lone_stations(data: Path) -> list[Row]:
    """Count the detections at Redoubt, with and without the higher trigger level for a lone station."""

    def counts(*settings: str) -> str:
        found = (
            tremora.detect(
                data / "redoubt_2009_continuous",
                overrides=[f"recordings.stations=[{stations}]", *settings],
            )
            for stations in ("REF,RSO", "REF", "RSO")
        )
        return "; ".join(str(len(events)) for events in found)

    return [
        ("Redoubt, no model: detections with both stations; with REF alone; with RSO alone", counts()),
        ("the same with STA/LTA", counts("scan=sta_lta")),
        ("and with `scan.trigger.alone=1`", counts("scan=sta_lta", "scan.trigger.alone=1")),
    ]


def called(found: pd.DataFrame, clips: int) -> np.ndarray:
    """Say which clips a detected call covers the middle of, or has its own middle in."""
    calls = found[found["p_RightWhale"] > found["p_NoWhale"]]
    start, end = (calls[name].astype(float).to_numpy()[:, None] for name in ("start", "end"))
    middle = 2.0 * np.arange(clips) + 1
    return (((start <= middle) & (middle < end)) | ((start + end) // 4 == np.arange(clips))).any(0)


def whale_split(data: Path, work: Path) -> list[Path]:
    """Return the catalogues for training, for choosing settings, and for the test."""
    table = pd.read_csv(data / "right_whale_upcalls/catalog.csv").sample(frac=1, random_state=0)
    share = pd.factorize(table["group"])[0] % 10
    parts = {"train": share >= 3, "dev": share == 2, "test": share < 2}
    return [
        part(table[own], data / "right_whale_upcalls", work / f"whales-{name}.csv")
        for name, own in parts.items()
    ]


def whales(model: Model, test: Path, work: Path) -> list[Row]:
    table = pd.read_csv(test)
    as_clips = best_class(tremora.predict(model, test), model) == table["label"]
    joined_clips(table["path"], work / "joined.wav")
    found = tremora.scan(model, work / "joined.wav", output=work / "whale scan")
    said, truth = called(found, len(table)), (table["label"] == "RightWhale").to_numpy()
    return [
        (
            f"Whales, {len(table)} clips right: scanned; as clips",
            f"{np.mean(said == truth):.1%}; {as_clips.mean():.1%}",
        ),
        (
            "calls found; noise clips with a false call",
            f"{said[truth].mean():.1%}; {said[~truth].mean():.1%}",
        ),
    ]


def main(words: list[str]) -> None:
    data, overrides = Path(os.environ["TREMORA_TEST_DATA"]).resolve(), [word for word in words if "=" in word]
    studies = [word for word in words if "=" not in word] or STUDIES
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        if "montserrat" in studies:
            train, test = montserrat_split(data, work)
            model = tremora.train(train, overrides=overrides)
            rows += [*montserrat(model, test, "learned"), *montserrat(model, test, "sta_lta")]
        rows += lone_stations(data) if "detect" in studies else []
        if "whales" in studies:
            train, _, test = whale_split(data, work)
            rows += whales(tremora.train(train, overrides=overrides), test, work)
    print("| Measure | Result |\n|---|---|", *(f"| {name} | {value} |" for name, value in rows), sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
