"""tremora evaluate"""

import argparse
from collections.abc import Sequence
from typing import Any

from tremora.cli.arguments import add_recording_arguments, options
from tremora.cli.output import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("catalog", nargs="+", metavar="CATALOG", help="labelled events")
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="a folder for the results")
    parser.add_argument("--model", metavar="MODEL", help="score this trained model instead of training any")
    parser.add_argument("--from", dest="from_model", metavar="MODEL", help="adapt this model in each fold")
    add_recording_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from tremora.api.evaluation import evaluate

    models = {"model": args.model, "from_model": args.from_model}
    print_outcome(evaluate(args.catalog, output=args.output, **models, **options(args)))
    print(f"Wrote {args.output}")


def print_outcome(outcome: Any) -> None:
    """Print an `Evaluation` or a `Comparison`."""
    several = "runs" in outcome.metrics
    runs = [outcome[name].metrics for name in outcome.metrics["runs"]] if several else [outcome.metrics]
    rows = []
    for m in runs:
        scores = [_percent(m[key], m["intervals"][key]) for key in ("accuracy", "balanced_accuracy")]
        calibration = f"{m['calibration_error']:.3f} ({m['calibration']['perfect_95']:.3f})"
        ranks = " or ".join("×".join(map(str, rank)) for own in m["ranks"].values() for rank in own)
        name = f"{m['name']} (rank {ranks})" if ranks else m["name"]
        rows.append([name, m["n_events"], *scores, _percent(m["macro_f1"]), calibration])
        variants = {f"{name} alone": v for name, v in m["members"].items() if len(m["members"]) > 1}
        variants |= {"half the stations": m["half_stations"]} if "half_stations" in m else {}
        variants |= {name.replace("_", " "): v for name, v in m.get("conditions", {}).items()}
        for name, v in variants.items():
            rows.append([f"  {name}", "", _percent(v["accuracy"]), _percent(v["balanced_accuracy"]), "", ""])
    header = [
        "events",
        "accuracy % (95%)",
        "balanced % (95%)",
        "macro F1 %",
        "calibration error (if perfect, up to)",
    ]
    print_table(["", *header], rows)
    if several:
        best = runs[0]["name"]
        pairs = [pair for pair in outcome.metrics["differences"] if pair["first"] == best]
        rows = [[p["second"], _points(p["accuracy"]), _points(p["balanced_accuracy"])] for p in pairs]
        print_table([f"{best} minus", "accuracy, points (95%)", "balanced, points (95%)"], rows)
    else:
        keys: Sequence[str] = ("precision", "recall", "specificity", "average_precision")
        classes = outcome.metrics["per_class"].items()
        rows = [[name, c["n_events"], *(_percent(c[key]) for key in keys)] for name, c in classes]
        print_table(["class", "events", *(f"{key.replace('_', ' ')} %" for key in keys)], rows)
        if found := outcome.metrics.get("found"):
            keys = ("precision", "recall", "f1")
            rows = [["all classes", *(_percent(found[key]) for key in keys)]]
            print_table(["search", *(f"{key} %" for key in keys)], rows)


def _percent(share: float | None, interval: Sequence[float] | None = None, sign: str = "") -> str:
    if share is None:
        return "-"
    spread = f" ({100 * interval[0]:{sign}.1f} to {100 * interval[1]:{sign}.1f})" if interval else ""
    return f"{100 * share:{sign}.1f}{spread}"


def _points(change: dict[str, Any]) -> str:
    return _percent(change["difference"], change["interval"], "+")
