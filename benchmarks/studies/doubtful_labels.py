"""Do the report's doubtful labels point at the labels that Montserrat's later review changed?

The default recipe is cross-validated on the observatory's routine labels, and never sees the reviewed ones.
"""

import os
from pathlib import Path

import pandas as pd

import tremora

CATALOG = Path(os.environ["TREMORA_TEST_DATA"]) / "montserrat/catalog.csv"


def main() -> None:
    table = pd.read_csv(CATALOG, index_col="path")
    changed = table["label"] != table["routine_label"]
    print(f"The review changed {changed.sum()} of {len(table)} labels ({changed.mean():.0%}).\n")
    print("| Seed | Listed | Changed by the review | Of those, to the class that the model names |")
    print("|---|---|---|---|")
    for seed in range(3):
        overrides = ["catalog.label_column=routine_label", "report.page=false"]
        listed = tremora.evaluate(CATALOG, seed=seed, overrides=overrides).metrics["doubtful"]
        found = [event for event in listed if changed[event["path"]]]
        agreed = sum(event["predicted"] == table["label"][event["path"]] for event in found)
        print(f"| {seed} | {len(listed)} | {len(found)} | {agreed} |", flush=True)


if __name__ == "__main__":
    main()
