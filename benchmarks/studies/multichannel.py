"""Stations and components as modes, against their average, on Montserrat's five steady stations.

The events are those that all five recorded. Figures are balanced accuracy in percent, over folds that keep
each day together, with every label and with five of each class. Models are not calibrated, so each picks the
class with its highest score. Name "comparison" or "export" to run only that part. The second counts the
events of the whole catalogue on which an export, in a process without Tremora, agrees with `predict`.
"""

import json
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import tremora
from tremora.api.exporting import export
from tremora.data.events import EventSet

sys.path.insert(0, str(Path(__file__).parents[1]))
from harness import real_data

STATIONS = ("MBBE", "MBGA", "MBGB", "MBGE", "MBGH")
METHODS = {
    "`finetune`": ["recipe=finetune"],
    "`multichannel`": ["recipe=multichannel"],
    "`multichannel head=linear`": ["recipe=multichannel", "head=linear"],
}
LABELS = {"Five of each class": ["max_per_class=5"], "All labels": []}
PLAIN = ["calibration.folds=0", "decision.priors=training", "decision.novelty=null", "report.page=false"]
PLAIN += ["split.folds=3", f"recordings.stations=[{','.join(STATIONS)}]"]

EXPORTED = """
import json, sys, numpy as np
from model_onnx import Model
model = Model()
print(json.dumps([model.predict(x, float(sys.argv[1])) for x in np.load("raw.npz").values()]))
assert "tremora" not in sys.modules
"""


def comparison(catalog: Path, folder: Path) -> None:
    events, _ = tremora.read_events(catalog, overrides=PLAIN[-1:])
    assert isinstance(events, EventSet)
    table = pd.read_csv(catalog).iloc[[r.position for r in events.records if r.stations == STATIONS]]
    table.assign(path=[catalog.parent / path for path in table["path"]]).to_csv(
        folder / "steady.csv", index=False
    )
    print(f"{len(table)} events.\n| Labels | Recipe | Balanced accuracy (95%) |\n|---|---|---|")
    for labels, cap in LABELS.items():
        for name, words in METHODS.items():
            figures = tremora.evaluate(folder / "steady.csv", overrides=[*words, *cap, *PLAIN]).metrics
            low, high = (100 * x for x in figures["intervals"]["balanced_accuracy"])
            score = f"{100 * figures['balanced_accuracy']:.1f} ({low:.0f} to {high:.0f})"
            print(f"| {labels} | {name} | {score} |", flush=True)


def exported(catalog: Path, folder: Path) -> None:
    model = tremora.train(catalog, overrides=["copies.per_event=0", "detector.enabled=false"])
    events, _ = tremora.read_events(catalog)
    export(model, folder / "model.onnx")
    np.savez(folder / "raw.npz", *(np.where(event.real[0], event.samples[0], np.nan) for event in events))
    command = [sys.executable, "-c", EXPORTED, str(model.sampling_rate)]
    theirs, table = json.loads(subprocess.check_output(command, cwd=folder)), model.predict(events)
    likeliest = table.filter(like="p_").idxmax(axis=1).str.removeprefix("p_")
    print(f"Of {len(table)} events, the export names the most probable class for {sum(likeliest == theirs)},")
    print(f"and gives its answer, which may be unknown, for {sum(table['predicted'] == theirs)}.", flush=True)


if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    data = real_data() or sys.exit("Set TREMORA_TEST_DATA to the folder of real data.")
    for part in sys.argv[1:] or ("comparison", "export"):
        with tempfile.TemporaryDirectory() as name:
            {"comparison": comparison, "export": exported}[part](data / "montserrat/catalog.csv", Path(name))
