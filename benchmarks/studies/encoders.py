"""Hub encoders, frozen, with their real weights and with random ones, on one seismic and one sound set.

Usage: encoders.py [BACKBONE ...]. Figures are balanced accuracy in percent, over five folds that keep groups
together (ESC-10's official ones), with one seed. "Frozen" is the Tucker head that fine-tuning starts from.
"""

import logging
import sys
from pathlib import Path

import tremora

sys.path.insert(0, str(Path(__file__).parents[1]))
from harness import real_data

SETS = {"pnw_quake_blast": [], "esc10": ["catalog.group_column=fold"]}
STATES = {
    "frozen, random weights": ["backbone.weights=random", "backbone.freeze=all", "trainer.max_epochs=0"],
    "frozen": ["trainer.max_epochs=0"],
}
# A network with a temperature alone picks the same class uncalibrated, at a fraction of the cost.
PLAIN = ["calibration.folds=0", "decision.priors=training", "report.page=false"]

if __name__ == "__main__":
    logging.getLogger("tremora").setLevel(logging.ERROR)
    data = real_data() or sys.exit("Set TREMORA_TEST_DATA to the folder of real data.")
    print("| Backbone |", " | ".join(SETS), "|\n|---|---|---|")
    for backbone in sys.argv[1:] or ("resnet18", "dinov2", "whisper"):
        for state, settings in STATES.items():
            words = [f"backbone={backbone}", *settings, *PLAIN]
            runs = (
                tremora.evaluate(data / s / "catalog.csv", "finetune", overrides=words + SETS[s])
                for s in SETS
            )
            scores = [f"{100 * run.metrics['balanced_accuracy']:.1f}" for run in runs]
            print(f"| `{backbone}`, {state} |", " | ".join(scores), "|", flush=True)
