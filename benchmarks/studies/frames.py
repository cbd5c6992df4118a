"""How well recipe=frames finds crowded and overlapping events. docs/accuracy.md reports these figures.

python benchmarks/studies/frames.py finch|esc10|tremor|montserrat DATA WORK [SETTING ...]

DATA holds the data sets, and WORK takes the models and the scans. A model that is there already is reused.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import obspy
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.signal import welch
from scipy.signal.windows import tukey

import tremora
from tremora.data import simulate
from tremora.signal.onset import event_span
from tremora.signal.preprocess import Preprocess


def trained(catalog: Path, output: Path, recipe: str, settings: list[str], **options: Any) -> tremora.Model:
    if output.exists():
        return tremora.load(output)
    began = time.perf_counter()
    model = tremora.train(catalog, recipe, output=output, overrides=settings, **options)
    print(f"{recipe}: trained in {time.perf_counter() - began:.0f} s")
    return model


def table_of(folder: Path) -> pd.DataFrame:
    table = pd.read_csv(folder / "catalog.csv")
    return table.assign(path=[str(folder.absolute() / path) for path in table["path"]])


def finch(data: Path, work: Path, args: argparse.Namespace) -> None:
    """Train on two songs of every three, and scan the others. `--fold` chooses which."""
    table = table_of(data / "finch_continuous")
    test = pd.factorize(table["group"])[0] % 3 == args.fold % 3
    table[~test].to_csv(work / "train.csv", index=False)
    table[test].to_csv(work / "test.csv", index=False)
    model = trained(work / "train.csv", work / "model", "frames", args.settings)
    files, strict = list(table[test]["path"].unique()), ["scan.tolerance_s=0.02"]
    facts = tremora.scan(model, files, reference=work / "test.csv", overrides=strict).attrs
    began = time.perf_counter()
    speed = tremora.scan(model, files).attrs["hours"] * 3600 / (time.perf_counter() - began)
    print(f"{test.sum()} syllables, scanned at {speed:.0f} times real time")
    print("right class and onset:", facts["reference"]["right_class_and_onset"])


def esc10(data: Path, work: Path, args: argparse.Namespace) -> None:
    """Train on lone clips of the folds before `--fold`. Score its clips, and pairs of them at equal power."""
    table = table_of(data / "esc10")
    table[table["fold"] < args.fold].to_csv(work / "train.csv", index=False)
    table[table["fold"] == args.fold].to_csv(work / "test.csv", index=False)
    model = trained(work / "train.csv", work / "model", "frames", args.settings)
    events, rows = tremora.read_events(work / "test.csv")
    labels, n = rows["label"].tolist(), round(5 * model.sampling_rate)
    clips = [np.pad(x := e.samples.flatten().numpy()[:n], (0, n - len(x))) for e in events]
    lone = model.predict(work / "test.csv")
    best = lone.filter(regex="^p_").idxmax(axis=1).str[2:]
    exactly = np.mean(lone["predicted"] == labels)
    print(f"lone: exactly its class {exactly:.1%}; best {np.mean(best == labels):.1%}")
    drawn = np.random.default_rng(0).integers(len(clips), size=(400, 2))
    pairs = [(a, b) for a, b in drawn if labels[a] != labels[b]][:300]
    wanted = [";".join(sorted([labels[a], labels[b]])) for a, b in pairs]
    for name, scale in (("equal power", np.std), ("as recorded", lambda _: 1)):
        named = [
            model.predict(clips[a] / scale(clips[a]) + clips[b] / scale(clips[b]), model.sampling_rate)
            for a, b in pairs
        ]
        exactly = np.mean(pd.concat(named)["predicted"] == wanted)
        print(f"{len(pairs)} mixtures, {name}: exactly both {exactly:.1%}")


def quakes_in_tremor(seed: int, episodes: int, together: bool) -> tuple[obspy.Stream, pd.DataFrame]:
    """Simulate ten minutes for each episode of tremor, with three earthquakes inside it or else after it."""
    rng, rate, rows = np.random.default_rng(seed), 50, []
    motion = simulate.noise(rng, episodes * 600 * rate, rate)
    for at in 600 * np.arange(episodes) + rng.integers(30, 90, episodes):
        length = int(rng.integers(150, 240))
        shaking = simulate.ground_motion("tremor", rng, length * rate, rate)
        envelope = uniform_filter1d(shaking[0, 0] ** 2, 20 * rate).clip(1e-3 * shaking.var()) ** 0.5
        level = 10 ** rng.uniform(0.6, 1.3)  # over the noise, at the nearest station
        motion[..., at * rate :][..., : length * rate] += (
            level * shaking / envelope * tukey(length * rate, 0.05)
        )
        rows.append((at, at + length, "tremor"))
        for onset in at + (20 if together else length + 60) + 42 * np.arange(3) + rng.integers(0, 15, 3):
            quake = simulate.ground_motion("VT", rng, 30 * rate, rate)
            quake *= level * 10 ** rng.uniform(0.5, 1.2) / np.abs(quake[0, 0]).max()
            motion[..., onset * rate :][..., : 30 * rate] += quake
            rows.append((onset, onset + 10, "VT"))
    zero = obspy.UTCDateTime(2020, 1, 1 + seed)
    rows = [(str(zero + int(start)), str(zero + int(end)), label) for start, end, label in rows]
    return simulate.as_stream(motion, zero, rate), pd.DataFrame(rows, columns=["start", "end", "label"])


def tremor(data: Path, work: Path, args: argparse.Namespace) -> None:
    """Train on simulated tremor and earthquakes that never coincide, and scan earthquakes inside tremor."""
    for name, seed in (("train", 0), ("test", 1)):
        stream, table = quakes_in_tremor(seed, 20, together=name == "test")
        stream.write(str(work / f"{name}.mseed"), format="MSEED")
        table.to_csv(work / f"{name}.csv", index=False)
    for name, more in (("model", []), ("unmixed", ["classifier.mixing.share=0"])):
        options = {"waveforms": work / "train.mseed"}
        model = trained(work / "train.csv", work / name, "frames", [*args.settings, *more], **options)
        figures = tremora.scan(model, work / "test.mseed", reference=work / "test.csv").attrs["reference"]
        for label, own in figures["by_class"].items():
            print(
                f"{name}, {label}: {own['n_right']} of {own['n_listed']} found, in {own['n_detected']} rows"
            )


def in_noise(
    path: str, rng: np.random.Generator, start: obspy.UTCDateTime
) -> tuple[obspy.Stream, float, float]:
    """Fade a record into ten minutes of noise with each trace's own spectrum from before the event."""
    event = tremora.read_events(path)[0][0]
    rate, samples, live = event.sampling_rate, event.samples[0].double().numpy(), event.live[0].numpy()
    clean = Preprocess(window_s=None).adapted(event)(event)
    onset, end = (int(x) for x in event_span(clean.samples, clean.real, rate))
    n, lead, stream = round(600 * rate), round(300 * rate), obspy.Stream()
    fade = tukey(samples.shape[-1], 4 * rate / samples.shape[-1]) ** 0.5
    for s, c in zip(*live.nonzero(), strict=True):
        before = samples[s, c, : max(onset - round(rate), 256)]
        hz, density = welch(before, rate, nperseg=min(len(before), 256))
        gain = np.interp(np.fft.rfftfreq(n, 1 / rate), hz, density * rate / 2) ** 0.5
        x = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * gain, n)
        own = x[lead : lead + len(fade)]
        own[:] = own * (1 - fade**2) ** 0.5 + (samples[s, c] - before.mean()) * fade
        network, _, station = event.stations[0][s].rpartition(".")
        header = {"network": network, "station": station, "channel": f"BH{'ZNE'[c]}"}
        stream += obspy.Trace(x.astype(np.float32), header | {"sampling_rate": rate, "starttime": start})
    return stream, (lead + onset) / rate, (lead + end) / rate


def montserrat(data: Path, work: Path, args: argparse.Namespace) -> None:
    """Keep every third day out of training, and scan its events in noise with both recipes."""
    table, rng, rows = table_of(data / "montserrat"), np.random.default_rng(0), []
    test = pd.factorize(table["group"], sort=True)[0] % 3 == 2
    table[~test].to_csv(work / "train.csv", index=False)
    (work / "noise").mkdir(exist_ok=True)
    for k, row in enumerate(table[test].itertuples() if not (work / "test.csv").exists() else ()):
        zero = obspy.UTCDateTime(2020, 1, 1) + 3600 * k
        stream, onset, end = in_noise(row.path, rng, zero)
        stream.write(str(work / "noise" / f"{k}.mseed"), format="MSEED")
        rows.append((str(zero + onset), str(zero + end), row.label))
    if rows:
        pd.DataFrame(rows, columns=["start", "end", "label"]).to_csv(work / "test.csv", index=False)
    for recipe, settings in (("frames", args.settings), ("default", [])):
        model = trained(work / "train.csv", work / recipe, recipe, settings)
        found = tremora.scan(
            model, work / "noise", reference=work / "test.csv", overrides=["scan.tolerance_s=5"]
        )
        figures = found.attrs["reference"]
        keys = ("right_class", "n_listed", "n_matched", "n_detected", "hours", "onset_error_s")
        print(recipe, {key: figures[key] for key in keys}, flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (finch, esc10, tremor, montserrat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("settings", nargs="*")
    parser.add_argument("--fold", type=int, default=5)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    studies[args.study](args.data, args.work, args)
