"""Networks train on the stand-in GPU through Lightning, fed by loader workers."""

import lightning
import numpy as np
import pandas as pd
import pytest
import soundfile
import torch

import tremora
from tremora.nn.settings import TrainerSettings
from tremora.nn.trainer import run_trainer

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("trains_there"),
    pytest.mark.filterwarnings("ignore:.pin_memory"),
]

FED = ["trainer.workers=1", "trainer.precision=32-true", "trainer.logger=null"]


def losses(model):
    return [epoch["loss"] for epoch in model.card.training["networks"]["main"]["epochs"]]


def test_fine_tuning(stand_in, catalog, small_network):
    with stand_in() as gpu:
        there = tremora.train(catalog, "finetune", overrides=[*small_network, *FED])
    assert gpu.calls["backward"] >= 2 * 3
    assert np.isfinite(losses(there)).all()


def test_frames_train_and_score_in_full_batches(stand_in, tmp_path):
    rng, t = np.random.default_rng(0), np.arange(2000) / 2000
    x, rows = rng.normal(0, 0.005, 80 * 2000), []
    for i, length in enumerate(rng.uniform(0.3, 0.6, 64)):
        x[2400 * i + 1000 :][:2000] += 0.1 * np.sin(2 * np.pi * (170, 550)[i % 2] * t) * (t < length)
        rows.append(("calls.wav", 1.2 * i + 0.5, 1.2 * i + 0.5 + length, "ab"[i % 2]))
    soundfile.write(tmp_path / "calls.wav", x, 2000)
    pd.DataFrame(rows, columns=["path", "start", "end", "label"]).to_csv(calls := tmp_path / "calls.csv")
    small = ["backbone.options.width=4", "spectrogram.height=16", "trainer.max_epochs=1"]
    with stand_in() as gpu:
        tremora.train(calls, "frames", output=tmp_path / "model", overrides=[*small, *FED])
    assert gpu.calls["backward"] == 12
    with stand_in() as gpu:
        there = tremora.predict(tmp_path / "model", calls).filter(regex="^p_")
    assert gpu.calls["stft"] == 1
    assert gpu.syncs.total() <= 4
    model = tremora.load(tmp_path / "model")
    singly = [model.score([event]).probabilities[0] for event in tremora.read_events(calls)[0][:8]]
    np.testing.assert_allclose(there[:8], singly, atol=1e-4)


def test_pretraining_simulates_many_steps_at_once(stand_in, tmp_path):
    words = ["pretrain.steps=4", "pretrain.pairs=3", "pretrain.sound_share=0.5", *FED[1:]]
    with stand_in() as gpu:
        tremora.pretrain(output=tmp_path / "backbone", overrides=words)
    assert gpu.calls["backward"] == 4
    assert gpu.calls["bucketize"] <= 2  # once for each medium


def test_a_module_leaves_the_gpu_before_processes_are_spawned(stand_in, monkeypatch):
    """Its tensors would travel by CUDA's IPC, which WSL2 lacks, and its cache would stay on the card."""
    module, seen = lightning.LightningModule(), []
    module.layer = torch.nn.Linear(2, 2)
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: seen.append("emptied"))
    monkeypatch.setattr(lightning.Trainer, "fit", lambda *_, **__: seen.append(module.layer.weight.is_cuda))
    with stand_in(cards=2):
        for devices in (1, 2):
            run_trainer(module.to("cuda"), None, TrainerSettings(devices=devices, logger=None))
    assert seen == [True, "emptied", False]


def test_the_detector(stand_in, tmp_path):
    with stand_in() as gpu:
        tremora.pretrain(
            output=tmp_path / "detector", overrides=["scan=learned", "pretrain.steps=1", *FED[1:]]
        )
    assert gpu.calls["backward"] == 1
