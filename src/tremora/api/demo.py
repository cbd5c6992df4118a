"""The demo: a simulated volcano, a model trained on some of its days, and its score on other days."""

from pathlib import Path
from typing import Any, Unpack

from tremora.api.evaluation import evaluate
from tremora.api.invocation import Options
from tremora.api.training import first_free, train
from tremora.data.simulate import simulate_catalog
from tremora.errors import log


def demo(folder: Path, per_class: int = 40, **options: Unpack[Options]) -> tuple[Path, Any]:
    """Write the demo into `folder`, and return the model's path and its evaluation."""
    log.info(f"Simulating a volcano in {folder}.")
    training = simulate_catalog(folder / "train", per_class, seed=0)
    test = simulate_catalog(folder / "test", -(-per_class // 2), seed=1, first_day=365)
    model = first_free(folder / "model")
    train(training, output=model, **options)
    return model, evaluate(test, model=model, output=folder / "report")
