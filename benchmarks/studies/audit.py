"""How often an audit's intervals hold the truth, and what precision its thresholds give.

Scans and verdicts are simulated: `python benchmarks/studies/audit.py [RUNS] [SEED]`.
"""

import sys

import numpy as np
import pandas as pd
from scipy.special import softmax

from tremora.explore.audit import draw_order, strata
from tremora.explore.audit_estimates import ALL_EVENTS, estimates

WANTED = 0.9
# The true shares of the classes and, last, of false detections; how far apart the model sees them; events.
SCANS = {
    "Volcano, good model": ([0.55, 0.25, 0.1, 0.05, 0.05], 3.2, 5000),
    "Volcano, poor model": ([0.45, 0.2, 0.1, 0.05, 0.2], 1.8, 5000),
    "A day's events": ([0.5, 0.3, 0.1, 0.1], 2.4, 400),
    "Rare calls": ([0.1, 0.05, 0.85], 3.0, 10_000),
}


def scan(
    rng: np.random.Generator, shares: list[float], apart: float, n: int
) -> tuple[pd.DataFrame, pd.Series]:
    """Return events.csv's rows and their true classes. The model is too sure, and knows no background."""
    names, y = np.array([f"class {k}" for k in range(len(shares) - 1)]), rng.choice(len(shares), n, p=shares)
    p = softmax(1.5 * (rng.normal(size=(n, len(names))) + apart * np.eye(len(shares))[y, :-1]), axis=1).round(
        4
    )
    events = pd.DataFrame(p, columns=[f"p_{name}" for name in names]).assign(
        id=[f"{x:x}" for x in rng.integers(2**62, size=n)],
        predicted=np.where((p.max(1) < 0.45) | (rng.random(n) < 0.03), "unknown", names[p.argmax(1)]),
        confidence=p.max(1),
        note="",
    )
    return events, pd.Series([tuple(names[k : k + 1].tolist()) for k in y])


def audits(rng: np.random.Generator, kind: str, sizes: tuple[int, ...]) -> list[dict[str, float]]:
    """Audit one scan, stopping after each number of verdicts. Return what each class's row got right."""
    events, truth = scan(rng, *SCANS[kind])
    frame, true = strata(events), truth.str[0]
    turn, found = draw_order(frame), []
    for size in sizes:
        table = estimates(frame, truth[turn < size], WANTED).set_index("class").astype(float)
        for name, row in table.drop(["unknown", ALL_EVENTS]).iterrows():
            own, count = events["predicted"] == name, (true == name).sum()
            kept = (true[own & (events["confidence"] >= row["threshold"])] == name).mean()
            precision = round((true[own] == name).mean(), 4)
            found.append(
                {
                    "size": size,
                    "count": row["corrected_low"] <= count <= row["corrected_high"],
                    "precision": row["precision_low"] <= precision <= row["precision_high"],
                    "listed error": abs(own.sum() / count - 1),
                    "error": abs(row["corrected"] / count - 1),
                    "kept": kept,
                }
            )
    return found


def main(runs: int = 75, seed: int = 1) -> None:
    print("| Scan | Verdicts | Intervals that hold: count; precision |", end=" ")
    print(
        "Median error of a count: listed; corrected | Classes with a threshold | "
        "Precision above it: median; worst tenth |"
    )
    print("|---" * 6 + "|")
    held = []
    for kind in SCANS:
        rng = np.random.default_rng(seed)
        found = pd.DataFrame([row for _ in range(runs) for row in audits(rng, kind, (60, 200))])
        for size, own in found.groupby("size"):
            cells = (
                own[["count", "precision"]].mean(),
                own[["listed error", "error"]].median(),
                [own["kept"].notna().mean()],
                own["kept"].quantile([0.5, 0.1]),
            )
            shown = " | ".join("; ".join(f"{x:.0%}" for x in pair) for pair in cells)
            print(f"| {kind} | {size} | {shown} |", flush=True)
        held += found["count"].tolist()
    print(f"In all, {np.mean(held):.1%} of {len(held):,} intervals hold the true count.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
