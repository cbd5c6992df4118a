"""The default beside recipe=birdnet, on three sets of sound, as the table in docs/accuracy.md.

    TREMORA_TEST_DATA=FOLDER python benchmarks/studies/birdnet.py BIRDNET.tflite [SET ...]

Figures are balanced accuracy in percent, from five folds that keep groups together (ESC-10's own). With
five labels a class, each fold has four draws. Of the whales and the finch, every third clip is used.
"""

import logging
import sys
import tempfile
from pathlib import Path

import pandas as pd
from accuracy import header, row
from default_recipe import Described, catalog, described

SETS = {"right_whale_upcalls": 3, "esc10": 1, "finch_syllables": 3}


def thinned(name: str, folder: Path) -> str:
    """Write a catalogue of some of a set's clips, and return its folder."""
    table = pd.read_csv(catalog(name))[:: SETS[name]]
    table["path"] = [catalog(name).parent / path for path in table["path"]]
    table.assign(group=table.get("fold", table["group"])).to_csv(folder / "catalog.csv", index=False)
    return str(folder)


def compare(name: str, default: Described, fused: Described) -> None:
    folds = default.folds()[:5]
    for labels, some in {"Five a class": default.few(folds * 4, 5), "All": folds}.items():
        ours, both = default.accuracy(some), fused.accuracy(some)
        row(f"{name} ({len(default.y)})", labels, ours["fused"], both["main"], both["fused"])


if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    file, *names = sys.argv[1:] or sys.exit(__doc__)
    header("Set (clips)", "Labels", "The default", "BirdNET alone", "`recipe=birdnet`")
    for name in names or SETS:
        with tempfile.TemporaryDirectory() as temporary:
            place = thinned(name, Path(temporary))
            compare(name, described(place), described(place, f"recipe=birdnet backbone.file={file}"))
