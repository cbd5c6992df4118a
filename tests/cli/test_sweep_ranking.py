import subprocess
import sys

import pandas as pd
import pytest


@pytest.mark.slow
def test_a_hydra_sweep_ends_with_its_jobs_best_first(catalog, tmp_path):
    words = [f"run.catalog='{catalog}'", "recipe=psd_tree", "classifier=logistic", "classifier.C=1e-9,10"]
    words += ["hydra.sweep.dir=sweep", "split.folds=2", "calibration.folds=0", "report.page=false", "-m"]
    command = [sys.executable, "-c", "from tremora.cli.hydra_app import main; main()", *words]
    printed = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    ranking = pd.read_csv(tmp_path / "sweep/ranking.csv")
    assert ranking["job"].tolist() == [1, 0] and ranking["settings"][0] == "classifier.C=10"
    assert ranking["balanced_accuracy"][0] > ranking["balanced_accuracy"][1]
    assert "balanced accuracy %" in printed
