"""The demo: a simulated volcano, a model trained on some of its days, its score on others, and a scan."""

from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from tremora.api.evaluation import evaluate
from tremora.api.invocation import Options
from tremora.api.scanning import scan
from tremora.api.training import first_free, train
from tremora.data.simulate import simulate_archive, simulate_catalog
from tremora.errors import log


def demo(folder: Path, per_class: int = 40, **options: Unpack[Options]) -> tuple[Path, Any]:
    """Write the demo into `folder`, and return the model's path and its evaluation."""
    log.info(f"Simulating a volcano in {folder}.")
    training = simulate_catalog(folder / "train", per_class, seed=0)
    test = simulate_catalog(folder / "test", -(-per_class // 2), seed=1, first_day=365)
    model = first_free(folder / "model")
    train(training, output=model, **options)
    return model, evaluate(test, model=model, output=folder / "report")


def demo_scan(folder: Path, model: Path, hours: int = 3) -> tuple[Path, pd.DataFrame]:
    """Simulate an archive in `folder`, scan it, and return the scan's path and its events."""
    log.info(f"Simulating {hours} h of continuous recordings in {folder / 'archive'}.")
    true_events = simulate_archive(folder, hours, seed=2, first_day=731)
    bulletin = first_free(folder / "bulletin")  # a scan's folder belongs to one model
    return bulletin, scan(model, folder / "archive", output=bulletin, reference=true_events)
