"""What `tremora:volcano` does with no labels and with few, as the tables in docs/accuracy.md.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/general.py [PART ...] [--model DIR] [--plots DIR]

    none       Montserrat and the mass movements with no labels, and each member alone
    volcanoes  scans of St Helens, Redoubt and Gareloi
    labels     accuracy by the number of labels, with it and without, on Montserrat and the Pacific Northwest
    scales     simulated volcanoes: no labels, one a class, and knowing the scale

`--plots` draws the scans' detections, and the curves as labels.png.
"""

import argparse
import logging
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
from continuous import TOLERANCE_S, VOLCANOES, draw, seconds
from matplotlib.figure import Figure
from sklearn.metrics import recall_score

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import fit, open_training
from tremora.data.splits import event_groups, grouped_folds
from tremora.general.examples import Cut, cuts
from tremora.model.model import Model
from tremora.simulate.trains import Dice
from tremora.simulate.traits import Traits
from tremora.tasks.events.general import at_scale

Row = tuple[str, str]

PARTS = ("none", "volcanoes", "labels", "scales")
FOUR = ["VT", "LP", "hybrid", "rockfall"]
MONTSERRAT = ["catalog.rename={volcano-tectonic:VT,long-period:LP}", "catalog.drop=[lp-rockfall]"]
DRAWS = {1: 6, 5: 3, 20: 1, None: 1}  # for each number of labels a class, in each of three folds
SCALES, VOLCANOES_A_SCALE, SCENES = (0.6, 0.85, 1.2, 1.7, 2.4), 5, 8


def accuracy(
    labels: Sequence | np.ndarray, p: np.ndarray, classes: Sequence[str], among: Sequence[str] = ()
) -> float:
    """Return the balanced accuracy of the likeliest class, or of the likeliest `among` some."""
    allowed = np.isin(classes, among or classes)
    named = np.array(classes)[np.nan_to_num(p * allowed).argmax(1)]
    labels = np.array(labels)
    return 100 * float(np.mean([np.mean(named[labels == name] == name) for name in set(labels)]))


def shares(named: pd.Series) -> str:
    return ", ".join(f"{name} {share:.0%}" for name, share in named.value_counts(normalize=True).items())


def none(model: Model, data: Path) -> Iterator[Row]:
    events, table = tremora.read_events(data / "montserrat/catalog.csv", overrides=MONTSERRAT)
    labels = table.label.tolist()
    scores, classes = model.score(events), model.classes
    yield "Montserrat, among the four classes", f"{accuracy(labels, scores.probabilities, classes, FOUR):.1f}"
    yield "Among all seven", f"{accuracy(labels, scores.probabilities, classes):.1f}"
    for name, p in scores.members.items():
        yield f"Among the four, member {name} alone", f"{accuracy(labels, p, classes, FOUR):.1f}"
    for scale in SCALES:
        p = at_scale(model, scale).score(events).probabilities
        yield f"Among the four, at scale {scale}", f"{accuracy(labels, p, classes, FOUR):.1f}"
    right = np.array(classes)[scores.probabilities.argmax(1)] == np.array(labels)
    yield "Mean confidence; share right", f"{scores.probabilities.max(1).mean():.0%}; {right.mean():.0%}"
    routine = pd.read_csv(data / "montserrat/catalog.csv").query("label != 'lp-rockfall'")
    agreed = recall_score(
        routine.label, routine.routine_label, labels=routine.label.unique(), average="macro"
    )
    yield "Its routine analysts", f"{100 * agreed:.1f}"
    yield "Mass movements", shares(tremora.predict(model, data / "esec_mass_movements/catalog.csv").predicted)


def volcanoes(model: Model, data: Path, plots: Path | None) -> Iterator[Row]:
    for name, folder in VOLCANOES.items():
        table = tremora.scan(model, data / folder)
        yield f"{name}, {len(table)} rows", shares(table.predicted)
        if (listed := data / folder / "catalog.csv").exists():
            zero = obspy.UTCDateTime(table.start[0])
            late_s = seconds(table.start, zero) - seconds(pd.read_csv(listed).start, zero)[:, None]
            nearest = table.predicted.to_numpy()[np.abs(late_s).argmin(1)]
            named = pd.Series(np.where(np.abs(late_s).min(1) <= 2 * TOLERANCE_S, nearest, "missed"))
            yield f"{name}, its {len(named)} listed events", shares(named)
        if plots:
            draw(table, data / folder, plots / f"{name}.png")


def curves(model: Model, catalog: Path, words: list[str]) -> pd.DataFrame:
    """Labels are drawn from two thirds of the days, and the others are scored. Any class may be named."""
    calls = {"with": Invocation(parent=model, overrides=words), "without": Invocation(overrides=words)}
    opened = {name: open_training(call, catalog) for name, call in calls.items()}
    events, rng, rows = opened["with"][0].event_set, np.random.default_rng(0), []
    labels = np.array(events.labels)
    for train, test in grouped_folds(
        np.unique(labels, return_inverse=True)[1], event_groups(events.records)[0], 3, 0
    ):
        for n, draws in DRAWS.items():
            for _ in range(draws):
                order = rng.permutation(train)
                chosen = np.sort(np.concatenate([order[labels[order] == name][:n] for name in set(labels)]))
                for name, call in calls.items():
                    own = fit(call, opened[name][1], events.subset(chosen), None, call.parent)
                    p = own.score(events.subset(test)).probabilities
                    rows.append(
                        (
                            n or round(len(train) / len(set(labels))),
                            n or 999,
                            name,
                            accuracy(labels[test], p, own.classes),
                        )
                    )
    table = pd.DataFrame(rows, columns=["labels", "asked", "start", "accuracy"])
    result = table.pivot_table("accuracy", "asked", "start")
    return result.assign(labels=table.groupby("asked").labels.mean().round())


def labels(model: Model, data: Path, plots: Path | None) -> Iterator[Row]:
    sets = {"Montserrat": ("montserrat", MONTSERRAT), "Pacific Northwest": ("pnw_quake_blast", [])}
    figure = Figure((8, 3), layout="constrained")
    for axes, (name, (folder, words)) in zip(figure.subplots(1, 2), sets.items(), strict=True):
        table = curves(model, data / folder / "catalog.csv", words)
        for asked, row in table.iterrows():
            yield (
                f"{name}, {asked if asked in DRAWS else 'all'} a class: with; without",
                f"{row['with']:.1f}; {row['without']:.1f}",
            )
        axes.semilogx(table.labels, table["with"], "o-", label="from tremora:volcano")
        axes.semilogx(table.labels, table["without"], "s--", label="from nothing")
        axes.set_xticks(table.labels, [*map(str, table.index[:-1]), "all"])
        axes.set(title=name, xlabel="Labels a class", ylabel="Balanced accuracy (%)")
        axes.minorticks_off()
    axes.legend(frameon=False)
    if plots:
        figure.savefig(plots / "labels.png", dpi=100)


def simulated(scale: float, number: int) -> tuple[list[Cut], list[Cut]]:
    """Return one event of each of the four classes at three stations of a volcano, and further ones."""
    volcano, found = Traits.drawn(Dice(1_000_000, number), scale), []
    for k in range(100):
        found += [cut for cut in cuts(volcano, (1_000_000, number, k), 3) if cut.label in FOUR]
        if k >= SCENES and all(sum(cut.label == name for cut in found) >= 3 for name in FOUR):
            break
    firsts = [next(i for i, cut in enumerate(found) if cut.label == name) for name in FOUR]
    return [found[i] for i in firsts], [cut for i, cut in enumerate(found) if i not in firsts]


def taught(model: Model, examples: list[Cut]) -> Model:
    with tempfile.TemporaryDirectory() as folder:
        for label, event, _ in examples:
            header = {"channel": "EHZ", "sampling_rate": event.sampling_rate}
            traces = zip(event.samples[0, :, 0].numpy(), event.real[0, :, 0].numpy(), strict=True)
            stream = obspy.Stream(
                obspy.Trace(np.ma.array(x, mask=~real), header | {"station": f"S{s}"})
                for s, (x, real) in enumerate(traces)
            )
            Path(folder, label).mkdir()
            stream.split().write(f"{folder}/{label}/event.mseed", format="MSEED")
        return tremora.train(folder, from_model=model, overrides=["cut.sampling_rate=50"])


def scales(model: Model) -> Iterator[Row]:
    every = []
    for s, scale in enumerate(SCALES):
        rows = []
        for number in range(s * VOLCANOES_A_SCALE, (s + 1) * VOLCANOES_A_SCALE):
            examples, others = simulated(scale, number)
            truth, events = [cut.label for cut in others], [cut.waveforms for cut in others]
            models = model, taught(model, examples), at_scale(model, scale)
            rows.append([accuracy(truth, m.score(events).probabilities, m.classes, FOUR) for m in models])
        yield (
            f"Scale {scale}: no labels; one a class; scale known",
            "; ".join(f"{x:.1f}" for x in np.mean(rows, 0)),
        )
        every += rows
    yield "All scales", "; ".join(f"{x:.1f}" for x in np.mean(every, 0))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", choices=[[], *PARTS])
    parser.add_argument("--model", default="tremora:volcano")
    parser.add_argument("--plots", type=Path)
    args, data = parser.parse_args(), Path(os.environ["TREMORA_TEST_DATA"]).resolve()
    logging.getLogger("tremora").setLevel(logging.ERROR)
    model = tremora.load(args.model)
    if args.plots:
        args.plots.mkdir(parents=True, exist_ok=True)
    parts = {
        "none": none(model, data),
        "volcanoes": volcanoes(model, data, args.plots),
        "labels": labels(model, data, args.plots),
        "scales": scales(model),
    }
    for name in args.parts or PARTS:
        for measure, value in parts[name]:
            print(f"| {measure} | {value} |", flush=True)


if __name__ == "__main__":
    main()
