"""Picks, sizes, the network's frequency index and the exports, as the table in docs/accuracy.md.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/bulletin.py [PART ...] [key=value ...]

The parts are scenes, volcanoes and seiscomp. The scenes' seeds played no part in the choice of any rule;
`--tuning` takes those that did. `--plots DIR` draws picks at the volcanoes. `--stylesheets DIR` holds
SeisComP's stylesheets and schemas of SCML 0.14; without it, ObsPy's copies are used.
"""

import argparse
import glob
import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from lxml import etree
from matplotlib.figure import Figure

import tremora
from tremora.io.catalogs.catalog import read_catalog
from tremora.simulate.scenes import Scene, simulate_scene

Row = tuple[str, str]

VOLCANOES = {"St Helens": "st_helens_2004_continuous", "Redoubt": "redoubt_2009_continuous"}
SCENES, STATIONS, SCENE_S = 12, 4, 1800
CLEAR_SNR, LARGE_FAMILY, MATCH_S = 10, 10, 2.5
CONDITIONS = ("all stations", "the loudest lost halfway", "the loudest clipped", "all clipped")


def spoiled(scene: Scene, condition: str) -> np.ndarray:
    """Return a scene's samples, with gains that differ a hundredfold. They clip at 15 times their median."""
    samples = np.where(scene.real, scene.samples, np.nan)
    if condition.endswith("halfway"):
        samples[0, :, samples.shape[-1] // 2 :] = np.nan
    elif condition.endswith("clipped"):
        own = slice(None if condition.startswith("all") else 1)
        limit = 15 * np.nanmedian(np.abs(samples[own, :1]), -1, keepdims=True)
        samples[own] = samples[own].clip(-limit, limit)
    return samples * np.geomspace(1000, 10, STATIONS)[:, None, None]


def matched(scene: Scene, events: pd.DataFrame) -> Iterator[tuple]:
    """Yield each row of a bulletin that begins where a scene's event first shows, with that event."""
    listed = [e for e in scene.events if e.label != "tremor"]
    onsets = np.array([min(np.nan_to_num(s.onset_s, nan=np.inf) for s in e.sightings) for e in listed])
    for row in events[~events["sustained"]].itertuples() if listed else ():
        if (distance := np.abs(onsets - float(row.start))).min() <= MATCH_S:
            yield row, listed[distance.argmin()]


def scenes(work: Path, settings: Sequence[str], tuning: bool) -> Iterator[Row]:
    """A size is relative, so each scene's median difference from log₁₀ of the true size is taken off."""
    picks, sizes = [], []
    for seed in range(SCENES):
        rate = (50.0, 100.0)[seed % 2]
        scene = simulate_scene((7 if tuning else 2604, seed), SCENE_S, STATIONS, sampling_rate=rate)
        for condition in CONDITIONS:
            folder = work / f"{seed} {condition}" if condition == CONDITIONS[0] else None
            events = tremora.detect(spoiled(scene, condition), rate, output=folder, overrides=settings)
            pairs = list(matched(scene, events))
            off = np.array([(row.size, np.log10(row.amplitude)) - np.log10(e.size) for row, e in pairs])
            sizes += [(condition, *errors) for errors in np.abs(off - np.nanmedian(off, 0))]
            if folder is None:
                continue
            table = pd.read_csv(folder / "picks.csv")
            for row, event in pairs:
                for pick in table[table["id"] == row.id].itertuples():
                    arrival_s = event.sightings[int(pick.station[1:])].arrival_s
                    errors = abs(pick.time - arrival_s), abs(float(row.start) - arrival_s)
                    picks.append((pick.snr >= CLEAR_SNR, pick.uncertainty_s, *errors))
    table = pd.DataFrame(picks, columns=["clear", "uncertainty_s", "own", "network"])
    for clear, own in table.groupby("clear"):
        yield (
            f"Picks, `snr` {'from' if clear else 'under'} {CLEAR_SNR} ({len(own)}): median error; over 0.5 s",
            f"{own['own'].median():.2f} s; {(own['own'] > 0.5).mean():.0%} "
            f"(the event's start: {own['network'].median():.2f} s)",
        )
    rated = table.dropna()
    yield "Picks within their `uncertainty_s`", f"{(rated['own'] <= rated['uncertainty_s']).mean():.0%}"
    for condition, own in pd.DataFrame(sizes).groupby(0, sort=False):
        yield (
            f"Size, {condition} ({len(own)}): median error; 90th percentile",
            f"{own[1].median():.2f}; {own[1].quantile(0.9):.2f} "
            f"(log₁₀ `amplitude`: {own[2].median():.2f}; {own[2].quantile(0.9):.2f})",
        )


def volcanoes(data: Path, work: Path, settings: Sequence[str], plots: Path | None) -> Iterator[Row]:
    for name, folder in VOLCANOES.items():
        listed = data / folder / "catalog.csv"
        events = tremora.detect(data / folder, output=work / name, reference=listed, overrides=settings)
        figures, table = events.attrs["reference"], pd.read_csv(listed, dtype={"id": str})
        own = events.set_index("id").reindex(table["id"].map(figures["matches"])).reset_index()
        ranks = (own[column].corr(table["magnitude"], "spearman") for column in ("size", "amplitude"))
        yield (
            "{name}, size against {n} magnitudes: median error".format(name=name, **figures["size"]),
            "{error:.2f} (one value for all: {constant_error:.2f})".format(**figures["size"]),
        )
        yield f"{name}: rank correlation", "{:.2f} (`amplitude`: {:.2f})".format(*ranks)
        families = tremora.families(work / name / "events.csv").set_index("id")["family"]
        for _, family in events.groupby(events["id"].map(families)):
            spans = (
                family[["network_frequency_index", "frequency_index"]].quantile([0.15, 0.85]).diff().iloc[1]
            )
            if len(family) >= LARGE_FAMILY:
                yield (
                    f"{name}, a family of {len(family)}: the span of its middle 70%",
                    "{:.2f} (`frequency_index`: {:.2f})".format(*spans),
                )
        if plots:
            draw(events, pd.read_csv(work / name / "picks.csv"), data / folder, plots / f"{name}.png")


def draw(events: pd.DataFrame, picks: pd.DataFrame, folder: Path, path: Path, n: int = 6) -> None:
    """Draw events of all sizes at each station, with the pick and its uncertainty."""
    files = (obspy.read(glob.escape(str(p))) for p in folder.glob("*.EHZ.*"))
    stream = sum(files, obspy.Stream()).merge(fill_value="interpolate")
    chosen = events.sort_values("size").iloc[np.linspace(len(events) // 8, len(events) - 2, n).astype(int)]
    figure = Figure((20, 1.4 * len(stream) + 1), layout="constrained")
    for column, event in zip(figure.subplots(len(stream), n).T, chosen.itertuples(), strict=True):
        start, own = obspy.UTCDateTime(event.start), picks[picks["id"] == event.id]
        for axes, trace in zip(column, stream, strict=True):
            part = trace.slice(start - 2, start + 4)
            axes.plot(part.times() - 2, part.data, "k", lw=0.4)
            axes.set(yticks=[], title=f"{trace.stats.station}, size {event.size}")
            for pick in own[own["station"] == trace.stats.station].dropna().itertuples():
                at = obspy.UTCDateTime(pick.time) - start
                axes.axvline(at, color="r", lw=0.8)
                axes.axvspan(at - pick.uncertainty_s, at + pick.uncertainty_s, color="r", alpha=0.15)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def seiscomp(data: Path, work: Path, stylesheets: Path | None) -> Iterator[Row]:
    """St Helens is classed by a quick model of Montserrat. Both converted files are read back."""
    stylesheets = stylesheets or Path(obspy.__file__).parent / "io/seiscomp/data"
    model, folder = tremora.train(data / "montserrat/catalog.csv", "psd_tree"), work / "exported"
    settings = ["scan.formats=quakeml", "scan.origin=[46.2,-122.19]", "decision.novelty=null"]
    events = tremora.scan(model, data / VOLCANOES["St Helens"], output=folder, overrides=settings)
    meant = [(obspy.UTCDateTime(e.start), e.predicted) for e in events.itertuples()]
    tree = etree.parse(folder / "events.xml")
    for name in ("quakeml_1.2__scml_0.14", "scml_0.14__quakeml_1.2"):
        tree = etree.XSLT(etree.parse(stylesheets / f"{name}.xsl"))(tree)
        tree.write(path := folder / f"{name}.xml")
        read = [(obspy.UTCDateTime(e.start), e.label) for e in read_catalog(path)]
        yield (
            f"After {name}: times and classes kept",
            f"{sum(pair in read for pair in meant)} of {len(meant)}",
        )
    back, picks = obspy.read_events(path), pd.read_csv(folder / "picks.csv")
    times = {(p.waveform_id.station_code, p.time.ns) for event in back for p in event.picks}
    kept = sum((p.station, obspy.UTCDateTime(p.time).ns) in times for p in picks.itertuples())
    yield "Picks kept, there and back", f"{kept} of {len(picks)}"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("words", nargs="*")
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--plots", type=Path)
    parser.add_argument("--stylesheets", type=Path)
    args, data = parser.parse_intermixed_args(), Path(os.environ.get("TREMORA_TEST_DATA", "")).resolve()
    settings = [word for word in args.words if "=" in word]
    logging.getLogger("tremora").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        parts = {
            "scenes": scenes(Path(folder), settings, args.tuning),
            "volcanoes": volcanoes(data, Path(folder), settings, args.plots),
            "seiscomp": seiscomp(data, Path(folder), args.stylesheets),
        }
        asked = [word for word in args.words if "=" not in word] or list(parts)
        if unknown := set(asked) - set(parts):
            parser.error(f"there is no part {', '.join(unknown)}")
        print("| Measure | Result |\n|---|---|")
        for name in asked:
            for measure, result in parts[name]:
                print(f"| {measure} | {result} |", flush=True)


if __name__ == "__main__":
    main()
