"""Rare calls from ten examples, as the table in docs/accuracy.md.

    python benchmarks/studies/rare_calls.py DATA WORK [--control] [--draws 0 1] [--seed 0] [key=value ...]

The seed deals the right whale clips into two recordings in which 5% of the clips are calls: the unlabelled
background, and the one that is scanned. Each draw labels ten other calls and ten other noise clips.
`--control` trains on the labelled clips alone, and also runs with an earlier release on PYTHONPATH.
Results are kept in WORK, and the table shows all that are there.
"""

import argparse
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

import tremora

DRAWS, LABELLED, CALLS, ASKED = 5, 10, 0.05, 20
# A window with no join in it scores higher, as the labelled clips have none. At 2 s apart, every fourth
# window of training would be such a one, and none of a scan's. This spacing drifts against both.
CLIP_S = 1.98
RATES = np.geomspace(2, 200, 21)  # asked one after another, which moves a scan's threshold


def deal(data: Path, folder: Path, seed: int) -> np.ndarray:
    """Write the recordings and each draw's catalogue, and return which of the scanned clips are calls."""
    source, rng = data.resolve() / "right_whale_upcalls", np.random.default_rng(seed)
    table = pd.read_csv(source / "catalog.csv").drop_duplicates("group")
    table["path"] = [source / name for name in table["path"]]
    calls, noise = (
        rng.permutation(table.index[table["label"] == name]) for name in ("RightWhale", "NoWhale")
    )
    folder.mkdir(parents=True, exist_ok=True)
    for draw in range(DRAWS):
        own = slice(draw * LABELLED, (draw + 1) * LABELLED)
        table.loc[[*calls[own], *noise[own]]].to_csv(folder / f"draw{draw}.csv", index=False)
    calls, halves = calls[DRAWS * LABELLED :], np.array_split(noise[DRAWS * LABELLED :], 2)
    n = round(len(halves[0]) * CALLS / (1 - CALLS))
    for k, name in enumerate(("unlabelled", "scanned")):
        clips = table.loc[rng.permutation([*halves[k], *calls[k * n :][:n]])]
        joined_clips(clips["path"], folder / f"{name}.wav", CLIP_S)
    return (clips["label"] == "RightWhale").to_numpy()


def joined_clips(paths: pd.Series, path: Path, seconds: float = 2.0) -> None:
    """Write the first `seconds` of each clip, end to end. Neighbours cross-fade over 20 ms."""
    clips = [soundfile.read(name) for name in paths]
    rate, n = clips[0][1], round(seconds * clips[0][1])
    half = rate // 100
    fade = np.sin(np.linspace(0, np.pi / 2, 2 * half))
    sound = np.zeros(len(clips) * n + 2 * half)
    for i, (clip, _) in enumerate(clips):
        padded = np.pad(clip[:n] - clip.mean(), half, "reflect")
        padded[: 2 * half] *= fade
        padded[-2 * half :] *= fade[::-1]
        sound[i * n : (i + 1) * n + 2 * half] += padded
    soundfile.write(path, sound[half:-half], rate, "FLOAT")


def curve(found: pd.DataFrame, is_call: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the recall and the false alarms an hour after each row, the surest first.

    A row finds the calls whose middle second it overlaps. One that finds none is a false alarm.
    """
    rows = found[found["predicted"] == "RightWhale"].sort_values("confidence", ascending=False, kind="stable")
    start, end = (rows[name].astype(float).to_numpy()[:, None] for name in ("start", "end"))
    middle = CLIP_S * (np.flatnonzero(is_call) + 0.5)
    hit = (start < middle + 0.5) & (end > middle - 0.5)
    hours = len(is_call) * CLIP_S / 3600
    return np.r_[0, np.maximum.accumulate(hit).mean(1)], np.r_[0, (~hit.any(1)).cumsum() / hours]


def run(
    catalog: Path, is_call: np.ndarray, output: Path, control: bool, words: list[str]
) -> dict[str, float]:
    folder = catalog.parent
    background = [] if control else [f"background.recordings=['{folder / 'unlabelled.wav'}']"]
    model = tremora.train(catalog, overrides=[*background, *words])

    def scanned(*settings: str) -> tuple[np.ndarray, np.ndarray]:
        found = tremora.scan(model, folder / "scanned.wav", output=output, overrides=list(settings))
        return curve(found, is_call)

    if control:  # it has no rate to ask for, so its list is cut at the best place
        as_asked = scanned()
        curves = [as_asked, scanned("decision.novelty=null")]
    else:
        as_asked, *others = (scanned(f"decision.false_alarms_per_hour={rate}") for rate in (ASKED, *RATES))
        curves = [(recall[-1:], rate[-1:]) for recall, rate in others]
    best = max(recall[rate <= ASKED].max(initial=0) for recall, rate in curves)
    return {"ranked": best, "recall": as_asked[0][-1], "rate": as_asked[1][-1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--control", action="store_true")
    parser.add_argument("--draws", type=int, nargs="*", default=range(DRAWS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_intermixed_args()
    logging.getLogger("tremora").setLevel(logging.ERROR)
    name = " ".join(["control" if args.control else "background", *args.words])
    is_call = deal(args.data, folder := args.work.resolve() / f"seed{args.seed}", args.seed)
    for draw in args.draws:
        if not (kept := folder / f"draw{draw}" / f"{name}.json").exists():
            figures = run(folder / f"draw{draw}.csv", is_call, kept.with_suffix(""), args.control, args.words)
            kept.write_text(json.dumps(figures))
    table = pd.DataFrame(
        {"way": path.stem, **json.loads(path.read_text())}
        for path in sorted(args.work.glob("*/draw*/*.json"))
    )
    print(f"| Training | Recall at {ASKED} an hour, by draw | Listed: recall | False alarms an hour |")
    print("|---|---|---|---|")
    for way, own in table.groupby("way"):
        ranked, rates = (
            ", ".join(f"{x:.0f}" for x in values) for values in (100 * own["ranked"], own["rate"])
        )
        print(
            f"| {way} | {own['ranked'].mean():.0%} ({ranked}) | {own['recall'].mean():.0%} | "
            f"{own['rate'].mean():.0f} ({rates}) |"
        )


if __name__ == "__main__":
    main()
