"""How far a scan of real continuous data can be trusted, as the table in docs/accuracy.md.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/continuous.py [PART ...] [key=value ...]

The model is the default recipe, trained on two of every three days of Montserrat. The parts are:

    added      the other days' events, added to single stations of St Helens and Redoubt
    cut        accuracy on those events as they were cut, the classes that noise gets, and the time to train
    volcanoes  St Helens, Redoubt and Gareloi with all their stations
    pnw        the Pacific Northwest's clear traces, each scanned alone

Without key=value words, every detector and way of training is measured. With them there is one column:
`scan` words are for the scans, and the others for training. `--tuning` trains on the same days, but adds
those days' own events and takes the other half of the Pacific Northwest's: use it to choose a detector's
settings. `--plots DIR` draws the volcanoes' detections.
"""

import argparse
import glob
import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import injection
import numpy as np
import obspy
import pandas as pd
from matplotlib.figure import Figure
from scans import best_class, montserrat_split
from sklearn.metrics import balanced_accuracy_score

import tremora
from tremora.model.model import Model

Row = tuple[str, str]

PARTS = ("added", "cut", "volcanoes", "pnw")
DETECTORS = {"STA/LTA": ["scan=sta_lta"], "learned": ["scan=learned"]}
TRAININGS = {"no copies": ["copies.per_event=0"], "copies": []}
VOLCANOES = {
    "St Helens": "st_helens_2004_continuous",
    "Redoubt": "redoubt_2009_continuous",
    "Gareloi": "gareloi_2022_continuous",
}
TOLERANCE_S = 3.0
CLEAR = 5.0  # the RMS of a trace's loudest second, over that of its noise


def seconds(times: pd.Series, start: obspy.UTCDateTime) -> np.ndarray:
    return np.array([obspy.UTCDateTime(t) - start for t in times])


@cache
def hosts(data: Path) -> list[injection.Host]:
    return list(injection.hosts(data))


def added(model: Model, scan: Sequence[str], data: Path, guests: list[injection.Guest]) -> Iterator[Row]:
    """An event is found by its own row within 3 s of its onset. New rows are those beyond the host's."""
    before = sum(len(tremora.scan(model, host.stream(host.samples), overrides=scan)) for host in hosts(data))
    yield "Rows at the ten stations before anything is added", str(before)
    for condition in injection.CONDITIONS:
        n, n_plain, rows, found = 0, 0, 0, []
        for host, stream, events in injection.injected(hosts(data), guests, condition):
            table = tremora.scan(model, stream, overrides=scan)
            n, rows, starts = n + len(events), rows + len(table), seconds(table["start"], host.start)
            for event in events:
                n_plain, apart_s = n_plain + event.plain, np.abs(starts - event.onset_s)
                if apart_s.min(initial=np.inf) <= TOLERANCE_S:
                    found.append((event, table["predicted"][i := apart_s.argmin()]))
                    starts[i] = np.inf
        kept, unknown = sum(e.label == given for e, given in found), sum(b == "unknown" for _, b in found)
        yield f"Added, {condition} ({n}): found", f"{len(found) / n:.1%}"
        yield (
            f"{condition}: plain at their start ({n_plain / n:.0%}), found",
            f"{sum(event.plain for event, _ in found) / n_plain:.1%}",
        )
        yield f"{condition}: new rows for each", f"{(rows - before) / n:.2f}"
        yield f"{condition}: with their class; unknown", f"{kept / n:.1%}; {unknown / n:.1%}"


def cut(model: Model, data: Path, test: Path, trained_s: float) -> Iterator[Row]:
    """Noise is 30 s of each calm place of the ten stations, given to the model as if it were an event."""
    right = balanced_accuracy_score(
        pd.read_csv(test)["label"], best_class(tremora.predict(model, test), model)
    )
    yield "Cut events: balanced accuracy", f"{right:.1%}"
    with tempfile.TemporaryDirectory() as folder:
        for host in hosts(data):
            for at, _ in host.slots[:20]:
                noise = host.samples[at - round(6 * injection.RATE) :][: round(30 * injection.RATE)]
                host.stream(noise).write(f"{folder}/{host.name}-{at}.mseed", format="MSEED")
        classed = tremora.predict(model, folder)["predicted"] != "unknown"
    yield f"Calm stretches ({len(classed)}) that get a class", f"{classed.mean():.1%}"
    yield "Processor time to train", f"{trained_s:.0f} s"


def volcanoes(model: Model, scan: Sequence[str], data: Path, plots: Path | None) -> Iterator[Row]:
    for name, folder in VOLCANOES.items():
        listed = path if (path := data / folder / "catalog.csv").exists() else None
        table = tremora.scan(model, data / folder, reference=listed, overrides=scan)
        if listed:
            yield (
                f"{name}: listed events found",
                "{n_matched} of {n_listed}".format(**table.attrs["reference"]),
            )
        shares = ((table["predicted"] == label).mean() for label in ("rockfall", "unknown"))
        yield f"{name}: rows; rockfalls; unknown", "{}; {:.0%}; {:.0%}".format(len(table), *shares)
        if plots:
            draw(table, data / folder, plots.with_name(f"{plots.name} {name}.png"))


def draw(table: pd.DataFrame, folder: Path, path: Path, lines: int = 12, line_s: int = 300) -> None:
    """Draw the last hour at the station that saw most events best, with each row's span and class."""
    station = table["stations"].str.split().str[0].mode()[0].split(".")[-1]
    files = [p for p in folder.iterdir() if p.suffix == ".mseed" or ".EHZ." in p.name]
    stream = sum((obspy.read(glob.escape(str(p))) for p in files), obspy.Stream()).select(station=station)
    trace = stream.merge(fill_value="interpolate")[0]
    start = trace.stats.endtime - lines * line_s
    trace = trace.slice(start).detrend().filter("highpass", freq=0.8)
    spans = np.c_[seconds(table["start"], start), seconds(table["end"], start)]
    figure, limit = Figure((18, 12), layout="constrained"), 25 * np.median(np.abs(trace.data))
    for k, axes in enumerate(figure.subplots(lines)):
        own = trace.slice(start + k * line_s, start + (k + 1) * line_s)
        axes.plot(own.times() + k * line_s, own.data, "k", lw=0.3)
        for (first, last), label in zip(spans, table["predicted"], strict=True):
            axes.axvspan(first, last, alpha=0.15)
            axes.axvline(first, color="r", lw=0.8)
            axes.text(first, 0.7 * limit, label, fontsize=8, clip_on=True)
        axes.set(xlim=(k * line_s, (k + 1) * line_s), ylim=(-limit, limit), yticks=[])
    figure.suptitle(f"{station}, seconds from {start}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


@cache
def clear_traces(data: Path, tuning: bool) -> list[obspy.Trace]:
    """Return the whole traces, of every second event, that are clear within 20 s of its origin time."""
    table, traces = pd.read_csv(data / "pnw_quake_blast/catalog.csv"), []
    for name in table["path"][table["id"].isin(sorted(set(table["id"]))[not tuning :: 2])]:
        trace, *others = obspy.read(glob.escape(str(data / "pnw_quake_blast" / name)))
        if not others and len(trace) >= 149 * (rate := round(trace.stats.sampling_rate)):
            rms = (
                trace.copy().detrend().filter("highpass", freq=1).data[: 149 * rate].reshape(-1, rate).std(1)
            )
            traces += [trace] if rms[50:70].max() > CLEAR * np.sqrt(np.mean(rms[5:48] ** 2)) else []
    return traces


def pnw(scan: Sequence[str], data: Path, tuning: bool) -> Iterator[Row]:
    """Each trace begins 50 s before its origin time. They are laid an hour apart, so that each is alone.

    The S wave has passed the farthest station after 22 s. The rows in as long a span before the origin show
    how often the station has other signals.
    """
    start, starts, traces = obspy.UTCDateTime(2020, 1, 1), [], clear_traces(data, tuning)
    for rate in sorted({trace.stats.sampling_rate for trace in traces}):
        header = {"station": "ONE", "channel": "EHZ", "sampling_rate": rate}
        own = {3600 * i: t.data for i, t in enumerate(traces) if t.stats.sampling_rate == rate}
        stream = obspy.Stream([obspy.Trace(x, header | {"starttime": start + at}) for at, x in own.items()])
        starts += seconds(tremora.detect(stream, overrides=scan)["start"], start).tolist()
    trace, since_s = np.divmod(starts, 3600)
    before, rows = (
        np.bincount(trace[(since_s >= first) & (since_s < first + 24)].astype(int), minlength=len(traces))
        for first in (20, 48)
    )
    yield (
        f"Pacific Northwest ({len(traces)}): one row; none; several; a row before",
        "; ".join(f"{np.mean(case):.1%}" for case in (rows == 1, rows == 0, rows > 1, before > 0)),
    )


def processor_s() -> float:
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--plots", type=Path)
    args, data = parser.parse_intermixed_args(), Path(os.environ["TREMORA_TEST_DATA"]).resolve()
    parts, settings = [w for w in args.words if "=" not in w] or PARTS, [w for w in args.words if "=" in w]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    detectors, trainings = DETECTORS, TRAININGS
    if settings:
        detectors = {" ".join(settings): [w for w in settings if w.startswith("scan")]}
        trainings = {"": [w for w in settings if not w.startswith("scan")]}
    logging.getLogger("tremora").setLevel(logging.ERROR)
    columns: dict[str, dict[str, str]] = {}
    with tempfile.TemporaryDirectory() as folder:
        train, test = montserrat_split(data, Path(folder))
        guests = injection.guests(train if args.tuning else test) if "added" in parts else []
        alone = {
            name: dict(pnw(scan, data, args.tuning)) for name, scan in detectors.items() if "pnw" in parts
        }
        for training, overrides in trainings.items() if set(parts) != {"pnw"} else ():
            os.environ["TREMORA_CACHE"] = tempfile.mkdtemp(dir=folder)  # so that each training starts cold
            began = processor_s()
            model = tremora.train(train, overrides=overrides)
            as_cut = dict(cut(model, data, test, processor_s() - began)) if "cut" in parts else {}
            for detector, scan in detectors.items():
                name = ", ".join(filter(None, (detector, training)))
                column = columns[name] = dict(added(model, scan, data, guests)) if "added" in parts else {}
                plots = args.plots and args.plots / name.replace("/", "")
                column |= dict(volcanoes(model, scan, data, plots)) if "volcanoes" in parts else {}
                column |= alone.get(detector, {}) | as_cut
    table = pd.DataFrame(columns or alone)
    print(f"| Measure | {' | '.join(table.columns)} |\n|{'---|' * (1 + table.shape[1])}")
    for measure, values in table.iterrows():
        print(f"| {measure} | {' | '.join(values)} |")


if __name__ == "__main__":
    main()
