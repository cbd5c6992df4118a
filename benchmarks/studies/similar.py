"""Families and searches on real data, as the tables in docs/accuracy.md.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/similar.py [redoubt] [whales]

Whales: noise clips and so many calls that they are 5% of the clips, joined in random order. The queries are
other calls. Only every second clip is used: the rest served to choose the features and the scoring.
Any key=value word is a setting for those searches.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

import tremora

SETTINGS = [word for word in sys.argv[1:] if "=" in word]
RECORDINGS, TRIALS, TOP = 3, 12, 20


def seconds(times: pd.Series) -> np.ndarray:
    return (pd.to_datetime(times, format="ISO8601") - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


def redoubt(data: Path, work: Path) -> None:
    folder = data / "redoubt_2009_continuous"
    listed, cluster = (
        pd.read_csv(folder / "catalog.csv"),
        pd.read_csv(folder / "redpy_redoubt.csv")["Cluster"],
    )
    found = tremora.detect(folder, output=work / "found", reference=folder / "catalog.csv")
    families = tremora.families(work / "found/events.csv").set_index("id")["family"]
    print(f"{len(found)} detections; families of {families.value_counts().tolist()} events")
    for number in (481, 482):
        members = listed[cluster == number]
        own = families.reindex(members["id"].astype(str).map(found.attrs["reference"]["matches"]))
        shares = []
        for k in range(len(members)):
            members[k : k + 1].to_csv(work / "query.csv", index=False)
            hits = seconds(tremora.search(work / "query.csv", waveforms=folder)["start"][:60])
            others = np.delete(seconds(members["start"]), k)
            shares.append(np.mean(np.abs(hits - others[:, None]).min(1) < 2))
        print(
            f"REDPy's {number}: its {len(members)} events fall in the families {own.tolist()}. "
            f"One finds {np.mean(shares):.0%} of the others in 60 hits, and {min(shares):.0%} at worst."
        )


def whales(data: Path, work: Path) -> None:
    folder, rng = data / "right_whale_upcalls", np.random.default_rng(0)
    table = pd.read_csv(folder / "catalog.csv").drop_duplicates("group")
    noise, calls = (table.loc[table["label"] == name, "path"][1::2] for name in ("NoWhale", "RightWhale"))
    n = round(len(noise) * 5 / 95)
    precision: dict[int, list[float]] = {1: [], 5: [], 100: []}
    for k in range(RECORDINGS):
        chosen = rng.permutation(calls).tolist()
        clips = rng.permutation([*noise, *chosen[:n]])
        samples = [soundfile.read(folder / name)[0] for name in clips]
        soundfile.write(work / f"{k}.wav", np.concatenate([x - x.mean() for x in samples]), 2000, "FLOAT")
        for examples, found in precision.items():
            for trial in range(TRIALS):
                queries = [folder / name for name in chosen[n + 5 * trial :][:examples]]
                middles = searched(queries, work / f"{k}.wav")[:TOP]
                found.append(len(set(clips[(middles // 2).astype(int)]) & set(chosen[:n])) / TOP)
    print(f"{n} calls among {len(clips)} clips, so chance is {n / len(clips):.1%}.")
    for examples, found in precision.items():
        print(f"From {examples}: precision of the first {TOP} is {mean(found)}.")


def searched(queries: list[Path], recording: Path) -> np.ndarray:
    """Return the middle of each hit, in seconds."""
    overrides = ["search.min_level_db=0", "search.hits=20", *SETTINGS]
    hits = tremora.search(queries, waveforms=recording, output=recording.with_suffix(""), overrides=overrides)
    return (hits["start"].astype(float) + hits["end"].astype(float)).to_numpy() / 2


def mean(shares: list[float]) -> str:
    return f"{np.mean(shares):.1%} ± {np.std(shares, ddof=1) / len(shares) ** 0.5:.1%}"


if __name__ == "__main__":
    for study in (redoubt, whales):
        if study.__name__ in (set(sys.argv[1:]) - set(SETTINGS) or [study.__name__]):
            with tempfile.TemporaryDirectory() as temporary:
                study(Path(os.environ["TREMORA_TEST_DATA"]).resolve(), Path(temporary))
