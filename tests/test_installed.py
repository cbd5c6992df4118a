"""Tremora as a stranger gets it: built, and run from outside the checkout."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The wheel, built from the source archive and unpacked."""
    folder = tmp_path_factory.mktemp("built")
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "-o", folder, ROOT], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_wheel_holds_every_config_template_and_type_marker(site):
    def files(folder):
        return {
            p.relative_to(folder) for p in folder.rglob("*") if p.is_file() and "__pycache__" not in p.parts
        }

    beside = {
        name / p
        for name in ("conf", "checkpoints/onsetnet", "checkpoints/tremornet", "checkpoints/volcano")
        for p in files(ROOT / name)
    }
    assert files(site / "tremora") == files(ROOT / "src/tremora") | beside
    assert (site / "tremora/py.typed").exists()


def test_the_wheel_runs_a_hydra_multirun_through_a_launcher_plug_in(site, catalog, tmp_path):
    script = (
        "import sys, tremora; from tremora.cli.hydra_app import main\n"
        f"assert tremora.__file__.startswith({str(site)!r})\n"
        "sys.exit(main())"
    )
    (tmp_path / "launch.py").write_text(script)
    words = [
        *("--multirun", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "hydra.sweep.dir=sweep"),
        *(f"run.catalog='{catalog}'", "recipe=stum", "classifier=logistic", "classifier.C=0.5,2"),
        *("split.folds=2", "calibration.folds=0", "report.page=false"),
    ]
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "launch.py", *words], cwd=tmp_path, env=environment, check=True)
    for call, C in enumerate([0.5, 2]):
        config = yaml.safe_load((tmp_path / f"sweep/{call}/config.yaml").read_text())
        assert (config["recipe"], config["classifier"]["C"]) == ("stum", C)
        assert json.loads((tmp_path / f"sweep/{call}/metrics.json").read_text())["accuracy"] > 0.5
