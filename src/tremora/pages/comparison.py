"""The page that compares the runs of a sweep."""

from pathlib import Path
from urllib.parse import quote

from tremora.evaluation.results import Comparison
from tremora.pages.evaluation import catalog_names
from tremora.pages.evaluation_charts import coverage_chart, interval_chart
from tremora.pages.render import class_colors, write_page

_KEY = "balanced_accuracy"


def write_comparison(path: Path, comparison: Comparison) -> None:
    runs = {name: comparison[name].metrics for name in comparison.metrics["runs"]}
    best, pairs = next(iter(runs)), comparison.metrics["differences"]
    against = {pair["second"]: pair[_KEY] for pair in pairs if pair["first"] == best}
    classes = sorted({name for m in runs.values() for name in m["classes"]})
    write_page(
        path,
        "comparison.html",
        runs=runs,
        best=best,
        pairs=pairs,
        against=against,
        links={
            name: f"./{quote(run['folder'])}/report.html" for name, run in comparison.metrics["runs"].items()
        },
        catalogs=catalog_names(runs[best]),
        splits=list(dict.fromkeys(m["split"]["description"] for m in runs.values())),
        warnings=list(dict.fromkeys(w["message"] for m in runs.values() for w in m["warnings"])),
        colors=class_colors(classes),
        scores=interval_chart(
            {name: (m[_KEY], m["intervals"][_KEY], True) for name, m in runs.items()},
            "Balanced accuracy (%)",
            zero=False,
        ),
        differences=interval_chart(
            {best: (0, None, False)}
            | {
                name: (-d["difference"], d["interval"] and [-x for x in d["interval"]], d["significant"])
                for name, d in against.items()
            },
            "Points of balanced accuracy, minus the best run's",
            zero=True,
        ),
        coverage=coverage_chart({name: m["coverage"] for name, m in runs.items()}),
    )
