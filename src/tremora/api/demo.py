"""The demo: a simulated volcano, a model trained on some of its days, its score on others, and two scans."""

from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from tremora.api.evaluation import evaluate
from tremora.api.invocation import Options
from tremora.api.scanning import scan
from tremora.api.training import first_free, train
from tremora.data.simulate import simulate_archive, simulate_catalog
from tremora.errors import log
from tremora.model.remote import VOLCANO


def demo(folder: Path, per_class: int = 40, **options: Unpack[Options]) -> tuple[Path, Any]:
    """Write the demo into `folder`, and return the model's path and its evaluation."""
    log.info(f"Simulating a volcano in {folder}.")
    training = simulate_catalog(folder / "train", per_class, seed=0)
    test = simulate_catalog(folder / "test", -(-per_class // 2), seed=1, first_day=365)
    model = first_free(folder / "model")
    train(training, output=model, **options)
    return model, evaluate(test, model=model, output=folder / "report")


def demo_scans(folder: Path, model: Path, hours: int = 3) -> list[tuple[Path, pd.DataFrame]]:
    """Simulate an archive in `folder`, and scan it with `model` and with the general one.

    Return each scan's path and its events.
    """
    log.info(f"Simulating {hours} h of continuous recordings in {folder / 'archive'}.")
    true_events = simulate_archive(folder, hours, seed=2, first_day=731)
    # A scan's folder belongs to one model.
    models = {first_free(folder / "bulletin"): str(model), first_free(folder / "general"): VOLCANO}
    return [
        (output, scan(one, folder / "archive", output=output, reference=true_events))
        for output, one in models.items()
    ]
