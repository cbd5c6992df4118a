"""A quick start, and training on more events than are held in memory."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tremora
from tremora.data.simulate import simulate_catalog
from tremora.learn.classic.kernel_ridge import KernelRidge
from tremora.tasks.events import members, table

pytestmark = pytest.mark.slow


def test_streamed_rows_solve_the_ridge_that_held_rows_do():
    rng = np.random.default_rng(0)
    X, y, weight = rng.normal(size=(5000, 4)), rng.integers(3, size=5000) ** 2, rng.uniform(0.5, 2, 5000)
    held = KernelRidge(class_weight="balanced", max_centres=40, random_state=0).fit(X, y, weight)
    expected = held.decision_function(X[:50])
    held.dual_coef_ *= 0
    blocks = [(X[i : i + 300], y[i : i + 300], weight[i : i + 300]) for i in range(0, 5000, 300)]
    held.refit(
        [blocks[0], tuple(part[:0] for part in blocks[0]), *blocks[1:]], np.bincount(y, weight)[[0, 1, 4]]
    )
    np.testing.assert_allclose(held.decision_function(X[:50]), expected, atol=1e-6)


def test_a_large_catalogue_is_sampled_and_then_streamed(catalog, tmp_path, monkeypatch):
    monkeypatch.setattr(members, "_HELD_STATIONS", 60)
    held, streamed, fit, refit = [], [], table.TableClassifier.fit, KernelRidge.refit

    def fitting(self, rows, *args, **options):
        held.append(len(rows.event))
        return fit(self, rows, *args, **options)

    def refitting(self, blocks, totals):
        blocks = list(blocks)
        streamed.append(sum(len(X) for X, *_ in blocks))
        return refit(self, blocks, totals)

    monkeypatch.setattr(table.TableClassifier, "fit", fitting)
    monkeypatch.setattr(KernelRidge, "refit", refitting)
    model = tremora.train(catalog)
    assert max(held) <= 60 < 100 < min(streamed)
    assert len(streamed) == 2
    assert 0 < len(model.held_out) < model.card.training["events"] == 36
    new = model.predict(simulate_catalog(tmp_path, 6, classes=model.classes, seed=3))
    assert (new.filter(regex="^p_").idxmax(axis=1).str[2:] == new["label"]).mean() > 0.8


def test_one_file_needs_no_library_that_its_model_does_not(catalog, tmp_path):
    tremora.train(catalog, output=tmp_path / "model")
    broken = tmp_path / "torchaudio"  # as a build that does not match PyTorch's is
    broken.mkdir()
    (broken / "__init__.py").write_text("raise RuntimeError('compiled with different CUDA versions')")
    event = catalog.parent / pd.read_csv(catalog)["path"][0]
    code = f"""
import sys
from tremora.cli import main
assert main(["predict", "model", {str(event)!r}, "-o", "one.csv"]) == 0
slow = "lightning timm torchvision numba matplotlib scipy.signal sklearn.model_selection torch._dynamo"
assert not set(slow.split()) & set(sys.modules), set(slow.split()) & set(sys.modules)
assert main(["doctor"]) == 0
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "different CUDA versions" in " ".join(run.stdout.split())
