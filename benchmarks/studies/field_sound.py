"""What the rules for drop-outs and channels change in the sound sets, as the table in docs/sound.md.

    python benchmarks/studies/field_sound.py DATA

A set whose events are all read alike with and without them has the same accuracy, and is not evaluated.
"""

import sys
from pathlib import Path

import tremora

SETS = ("right_whale_upcalls", "finch_syllables", "esc10")
WITHOUT = ["recordings.mend_faults=false", "recordings.split_channels=false"]
WITH = ["recordings.split_channels=true"]  # read_events does not split them by itself
QUICK = ["report.page=false", "report.conditions=false"]


def main(data: Path) -> None:
    print("| Set | Events | Read differently | Accuracy: without; with |\n|---|---|---|---|")
    for name in SETS:
        catalog = data / name / "catalog.csv"
        before, now = (tremora.read_events(catalog, overrides=words)[0].records for words in (WITHOUT, WITH))
        changed = sum(a.content != b.content for a, b in zip(before, now, strict=True))
        runs = (tremora.evaluate(catalog, overrides=[*QUICK, *words]) for words in (WITHOUT, WITH))
        accuracy = "; ".join(f"{run.metrics['accuracy']:.1%}" for run in runs) if changed else "the same"
        print(f"| {name} | {len(now):,} | {changed} | {accuracy} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
