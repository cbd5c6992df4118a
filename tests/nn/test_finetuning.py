import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

from tremora.data.augment import Augment
from tremora.data.traces import TraceBatch, TraceBatches, TraceStore
from tremora.errors import TremoraError
from tremora.features.spectrogram import Spectrogram
from tremora.nn import devices
from tremora.nn.backbone import BackboneSettings
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.finetuning import FineTuning
from tremora.nn.network import Head, HeadSettings, Network
from tremora.nn.settings import LossSettings, TrainerSettings
from tremora.nn.trainer import CHECKPOINT, fit
from tremora.waveforms import DataSummary

N_SAMPLES = 400


@pytest.fixture
def make(tmp_path):
    """Build a small module over 11 events of two traces each, whose classes differ in frequency."""
    rng, y = np.random.default_rng(0), np.arange(11) % 3
    t = np.arange(N_SAMPLES) / 50
    tones = np.sin(2 * np.pi * np.repeat(2 + 6 * y, 2)[:, None] * t) * (abs(t - 4) < 1)
    (10 * tones + rng.standard_normal(tones.shape)).astype(np.float32).tofile(tmp_path / "traces")
    index = (2 * np.arange(11), np.full(11, 2), np.arange(22) % 2, np.ones(22, np.float32))
    store = TraceStore(tmp_path / "traces", N_SAMPLES, *index)

    def make(head="tucker", augment=None, **trainer):
        features = DeepFeatures(
            spectrogram=Spectrogram(height=16, width=16),
            backbone=BackboneSettings(weights="random", layer=1, freeze="none"),
        ).adapted(DataSummary(50.0, "counts", 8.0, {}, 1, 1))
        torch.manual_seed(0)
        layer = HeadSettings(head, 2).layer(features.shape, 3)
        network = Network(features.maps(N_SAMPLES), Head(layer, features.shape))
        settings = TrainerSettings(
            **{"accelerator": "cpu", "precision": "32-true", "batch_size": 6, **trainer}
        )
        batches = TraceBatches(store, y, settings.batch_size)
        return FineTuning(network, batches, LossSettings(), augment or Augment(), settings)

    return make


def weights(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()])


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_learns_the_classes_and_moves_the_backbone(make, precision):
    module = make(max_epochs=15, learning_rate=0.02, precision=precision)
    before = weights(module.network.maps)
    fit(module)
    batch, network = replace(module.batches, batch_size=11)[0], module.network
    images = network.maps.renderer(batch.samples, batch.samples.isfinite())
    assert torch.equal(network(images, batch.event, batch.weight, 11).argmax(1), batch.target)
    assert not torch.equal(weights(network.maps), before)


@pytest.mark.parametrize("head", ["tucker", "cp", "tt", "linear"])
@pytest.mark.parametrize("device", ["cuda", "meta"])
def test_a_whole_step_stays_on_a_fake_device(make, head, device):
    """Fake tensors raise on any mix of devices and on any read by the host."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    module = make(head)
    batch = module.batches[0]
    with FakeTensorMode():

        def fake(x):
            return torch.empty(x.shape, dtype=x.dtype, device=device)

        for part in module.modules():
            for name, p in list(part.named_parameters(recurse=False)):
                setattr(part, name, torch.nn.Parameter(fake(p), requires_grad=device == "meta"))
            for name, buffer in list(part.named_buffers(recurse=False)):
                setattr(part, name, fake(buffer))
        loss = module.objective(TraceBatch(*map(fake, batch)))
        assert loss.device.type == device
        if device == "meta":
            loss.backward()
            module.optimizer().step()
            assert {p.grad.device.type for p in module.parameters()} == {"meta"}


class Stop(FineTuning):
    def training_step(self, batch):
        if self.global_step == 5:
            raise KeyboardInterrupt
        return super().training_step(batch)


def test_an_interrupted_run_resumes_to_the_same_weights(make, tmp_path, caplog):
    whole, interrupted, resumed = (make(max_epochs=4, average_epochs=3) for _ in range(3))
    fit(whole)
    interrupted.__class__ = Stop
    with pytest.raises(KeyboardInterrupt):
        fit(interrupted, tmp_path / "run")
    with caplog.at_level("INFO", "tremora"):
        fit(resumed, tmp_path / "run")
    assert "Epoch 3 of 4" in caplog.text
    assert "Epoch 2 of 4" not in caplog.text
    assert torch.equal(weights(resumed), weights(whole))
    assert "loss" in (tmp_path / "run/logs/version_0/metrics.csv").read_text()


def test_a_damaged_checkpoint_starts_training_again(make, tmp_path, caplog):
    (tmp_path / CHECKPOINT).write_bytes(b"half a file")
    whole, again = make(max_epochs=1), make(max_epochs=1)
    fit(whole)
    fit(again, tmp_path)
    assert "damaged" in caplog.text
    assert torch.equal(weights(again), weights(whole))


def test_weight_averaging_ends_on_the_mean_of_the_last_epochs(make, monkeypatch):
    seen = []
    monkeypatch.setattr(FineTuning, "on_train_epoch_end", lambda self: seen.append(weights(self)))
    fit(make(max_epochs=3))
    averaged = make(max_epochs=3, average_epochs=2)
    fit(averaged)
    torch.testing.assert_close(weights(averaged), (seen[1] + seen[2]) / 2)


def test_two_processes_over_gloo_take_the_gradients_of_one(make, tmp_path):
    """Eleven events do not divide between two processes. After one step, Adam's mean is the gradient."""
    gradients, modules = [], []
    for n in (1, 2):
        modules.append(make(augment=Augment(0, 0, 0, 0, 0), max_epochs=1, batch_size=11, devices=n))
        start = weights(copy.deepcopy(modules[-1]))
        fit(modules[-1], tmp_path / str(n))
        state = torch.load(tmp_path / str(n) / CHECKPOINT, weights_only=True)["optimizer_states"][0]["state"]
        gradients.append(torch.cat([s["exp_avg"].flatten() for s in state.values()]))
    assert gradients[0].abs().max() > 1e-3
    torch.testing.assert_close(gradients[1], gradients[0], rtol=1e-3, atol=1e-6)
    assert not torch.equal(weights(modules[1]), start)
    assert len(list((tmp_path / "2").rglob("metrics.csv"))) == 1


def test_running_out_of_device_memory_gets_advice(make, monkeypatch):
    def exhausted(*args):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(FineTuning, "objective", exhausted)
    with pytest.raises(TremoraError, match=r"trainer\.batch_size"):
        fit(make(max_epochs=1))


@pytest.mark.parametrize(
    ("device", "has_bf16", "expected"),
    [
        ("cuda", True, "bf16-mixed"),
        ("cuda", False, "16-mixed"),
        ("cpu", True, "bf16-mixed"),
        ("cpu", False, "32-true"),
    ],
)
def test_precision_follows_the_device(monkeypatch, device, has_bf16, expected):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: has_bf16)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_bf16)
    assert devices.choose_precision(torch.device(device)) == expected
