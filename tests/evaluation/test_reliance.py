"""Two classes that differ only in the pitch of a late burst: a model must be found to rely on that."""

import re

import numpy as np
import pytest
import soundfile

import tremora

pytestmark = pytest.mark.slow

RATE, LOW_HZ, HIGH_HZ = 1000, 30, 200


@pytest.fixture(scope="module")
def bursts(tmp_path_factory):
    folder, rng, t = tmp_path_factory.mktemp("bursts"), np.random.default_rng(0), np.arange(2 * RATE) / RATE
    lines = ["path,label"]
    for i in range(32):
        burst = np.sin(2 * np.pi * (LOW_HZ, HIGH_HZ)[i % 2] * t) * np.exp(-(((t - 1.5) / 0.12) ** 2))
        soundfile.write(folder / f"{i}.wav", 0.5 * burst + rng.normal(0, 0.02, len(t)), RATE)
        lines.append(f"{i}.wav,{('low', 'high')[i % 2]}")
    (folder / "catalog.csv").write_text("\n".join(lines))
    return folder / "catalog.csv"


def relied_on(catalog, recipe, *overrides):
    found = tremora.evaluate(catalog, recipe, overrides=[*overrides, "split.folds=2", "calibration.folds=2"])
    assert found.metrics["accuracy"] > 0.9 and found.metrics["seconds"]["per_event"] > 0
    return found.metrics["reliance"]["members"]["main"]


@pytest.mark.parametrize(("classifier", "method"), [("logistic", "shuffling"), ("tree", "importance")])
def test_the_first_ranked_feature_is_at_a_bursts_pitch(bursts, classifier, method):
    found = relied_on(bursts, "psd_tree", f"classifier={classifier}")
    hz = float(re.search(r"([\d.]+) ?Hz", found["features"]["ranked"][0]["name"])[1])
    assert found["features"]["method"] == method and min(abs(hz - LOW_HZ), abs(hz - HIGH_HZ)) < 10
    assert ("rules" in found) == (classifier == "tree")


@pytest.mark.parametrize(
    "parts", [["trainer.max_epochs=1"], ["classifier=logistic", "+features@join.psd=psd"]]
)
def test_saliency_is_greatest_on_each_classs_burst(bursts, small_network, parts):
    found = relied_on(bursts, "finetune", *small_network, *parts)
    hz = np.reshape(found["saliency"]["frequencies_hz"], (8, -1))
    for name, pitch in [("low", LOW_HZ), ("high", HIGH_HZ)]:
        assert found["saliency"]["classes"][name]["n_events"] == 4
        evidence = np.array(found["saliency"]["classes"][name]["evidence"])
        row, column = np.unravel_index(evidence.argmax(), evidence.shape)
        assert abs(row - np.abs(np.log(hz / pitch)).min(1).argmin()) <= 1 and column >= 5
    assert ("factors" in found) == (len(parts) == 1) != ("features" in found)
