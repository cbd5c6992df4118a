import copy
import errno
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score

from tremora import Waveforms
from tremora.data import Augment, EventDataModule, SpectrogramDataset
from tremora.data.traces import EventBatch
from tremora.errors import TremoraError
from tremora.features import Spectrogram
from tremora.nn import BackboneSettings, EventClassifier, EventNetwork, HeadSettings, devices
from tremora.nn.settings import TrainerSettings
from tremora.nn.targets import optimizer_of, schedule_of
from tremora.nn.trainer import CHECKPOINT, run_trainer
from tremora.signal import Preprocess


def tones(n, seed=0):
    """Events of two traces each, whose classes differ in frequency."""
    rng, y, t = np.random.default_rng(seed), np.arange(n) % 3, np.arange(400) / 50
    x = np.sin(2 * np.pi * (2 + 6 * y)[:, None, None, None] * t) * (abs(t - 4) < 1)
    return list(Waveforms.from_array(10 * x + rng.standard_normal((n, 2, 1, 400)), 50)), y


class Run:
    """A small network, its eleven training events and its trainer's settings."""

    def __init__(self, head="tucker", augment=None, validation=None, **trainer):
        events, y = tones(11)
        images = Spectrogram(height=16, width=16)
        dataset = SpectrogramDataset(events, images, Preprocess(), augment or Augment(), labels=y)
        if validation is not None:
            validation = SpectrogramDataset(tones(len(validation), 1)[0], labels=validation, like=dataset)
        usual = {"accelerator": "cpu", "precision": "32-true", "batch_size": 6}
        self.settings = settings = TrainerSettings(**usual | trainer)
        self.data = EventDataModule(
            dataset, validation, batch_size=settings.batch_size, workers=settings.workers
        )
        torch.manual_seed(0)
        backbone = BackboneSettings(weights="random", layer=1, freeze="none")
        self.network = EventNetwork(self.data, backbone, HeadSettings(head, 2))
        self.network.adapt(self.data.sample(11))
        self.module = EventClassifier(
            self.network,
            learning_rate=settings.learning_rate,
            optimizer=optimizer_of(settings),
            schedule=schedule_of(settings),
        )

    def fit(self, folder=None):
        validates = len(self.data.validation) > 0
        self.progress = run_trainer(self.module, self.data, self.settings, folder, validates=validates)
        return self

    def parameters(self):
        return self.module.parameters()


def weights(module):
    return torch.cat([p.detach().flatten() for p in module.parameters()])


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_learns_the_classes_and_moves_the_backbone(precision):
    run = Run(max_epochs=15, learning_rate=0.02, precision=precision)
    before = weights(run.network.maps)
    events, y = tones(9, seed=2)
    assert run.fit().network(events).argmax(1).tolist() == y.tolist()
    assert not torch.equal(weights(run.network.maps), before)


@pytest.mark.slow
@pytest.mark.parametrize("head", ["tucker", "cp", "tt", "linear"])
@pytest.mark.parametrize("device", ["cuda", "meta"])
def test_a_whole_step_stays_on_a_fake_device(head, device):
    """Fake tensors raise on any mix of devices and on any read by the host."""
    from torch._subclasses.fake_tensor import FakeTensorMode

    run = Run(head)
    module, batch = run.module, run.data.sample(1)[0]
    module.augment = Augment()
    with FakeTensorMode():

        def fake(x):
            return torch.empty(x.shape, dtype=x.dtype, device=device)

        for part in module.modules():
            for name, p in list(part.named_parameters(recurse=False)):
                setattr(part, name, torch.nn.Parameter(fake(p), requires_grad=device == "meta"))
            for name, buffer in list(part.named_buffers(recurse=False)):
                setattr(part, name, fake(buffer))
        loss = module._objective(EventBatch(*map(fake, batch)))
        assert loss.device.type == device
        if device == "meta":
            loss.backward()
            module._optimizer().step()
            assert {p.grad.device.type for p in module.parameters()} == {"meta"}


class Stop(EventClassifier):
    def training_step(self, batch):
        if self.global_step == 5:
            raise KeyboardInterrupt
        return super().training_step(batch)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"average_epochs": 3}, {"workers": 1}, {"validation": np.arange(6) % 3, "patience": 3}]
)
def test_an_interrupted_run_resumes_to_the_same_weights(settings, tmp_path, caplog):
    whole, interrupted, resumed = (Run(max_epochs=4, **settings) for _ in range(3))
    whole.fit()
    interrupted.module.__class__ = Stop
    with pytest.raises(KeyboardInterrupt):
        interrupted.fit(tmp_path / "run")
    with caplog.at_level("INFO", "tremora"):
        resumed.fit(tmp_path / "run")
    assert "Epoch 3 of 4" in caplog.text
    assert "Epoch 2 of 4" not in caplog.text
    assert torch.equal(weights(resumed), weights(whole))
    assert resumed.progress == whole.progress
    assert "loss" in (tmp_path / "run/logs/version_0/metrics.csv").read_text()


class Rates(EventClassifier):
    def training_step(self, batch):
        self.rates.append((self.current_epoch, self.trainer.optimizers[0].param_groups[0]["lr"]))
        return super().training_step(batch)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(6, 3), (6, 11)])
def test_a_run_that_resumes_with_another_batch_size_keeps_its_schedule(sizes, tmp_path):
    first, resumed, whole = (Run(max_epochs=6, batch_size=size) for size in (*sizes, sizes[1]))
    first.module.__class__ = Stop
    with pytest.raises(KeyboardInterrupt):
        first.fit(tmp_path)
    for run, folder in ((resumed, tmp_path), (whole, None)):
        run.module.__class__, run.module.rates = Rates, []
        run.fit(folder)
    expected = [step for step in whole.module.rates if step[0] >= 2]
    assert len(resumed.module.rates) == len(expected)
    assert resumed.module.rates[1:] == expected[1:]  # its first step has the checkpoint's own rate


@pytest.mark.slow
def test_a_script_with_no_main_guard_trains_once_where_there_is_no_fork(tmp_path):
    (tmp_path / "script.py").write_text(
        "import runpy, torch, tremora.signal.processes\n"
        "print('started')\n"
        "tremora.signal.processes.forks = lambda: False\n"
        f"tests = runpy.run_path({__file__!r})\n"
        "runs = [tests['Run'](max_epochs=1, workers=n).fit() for n in (0, 1)]\n"
        "assert torch.equal(*map(tests['weights'], runs))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "write", [lambda f: f.write_bytes(b"half a file"), partial(torch.save, Path("code"))]
)
def test_a_damaged_or_pickled_checkpoint_starts_training_again(write, tmp_path, caplog):
    write(tmp_path / CHECKPOINT)
    assert torch.equal(weights(Run(max_epochs=1).fit(tmp_path)), weights(Run(max_epochs=1).fit()))
    assert "damaged" in caplog.text


@pytest.mark.slow
def test_a_full_disk_at_a_checkpoint_names_the_file(tmp_path, monkeypatch):
    def full(path, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    run = Run(max_epochs=1)
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(TremoraError, match=f"{CHECKPOINT}: cannot be written"):
        run.fit(tmp_path)


@pytest.fixture
def seen(monkeypatch):
    """The weights after each epoch."""
    seen = []
    monkeypatch.setattr(EventClassifier, "on_train_epoch_end", lambda self: seen.append(weights(self)))
    return seen


@pytest.mark.slow
def test_weight_averaging_ends_on_the_mean_of_the_last_epochs(seen):
    averaged = Run(max_epochs=3, average_epochs=2).fit()
    assert not torch.equal(seen[1], seen[2])
    torch.testing.assert_close(weights(averaged), (seen[1] + seen[2]) / 2)


@pytest.mark.slow
def test_patience_stops_training_and_the_best_epoch_is_kept(seen, tmp_path):
    wrong = (np.arange(6) + 1) % 3  # so that learning makes the validation loss worse
    settings = {"validation": wrong, "max_epochs": 20, "patience": 2, "monitor": "val_loss"}
    run = Run(learning_rate=0.02, **settings).fit(tmp_path)
    losses = [epoch["val_loss"] for epoch in run.progress["epochs"]]
    assert run.progress["kept_epoch"] == np.argmin(losses) + 1 == len(losses) - 2 < 18
    assert torch.equal(weights(run), seen[np.argmin(losses)])
    again = Run(learning_rate=0.02, **settings).fit(
        tmp_path
    )  # as if killed just before the model was written
    assert again.progress == run.progress and torch.equal(weights(again), weights(run))


def test_validation_figures_are_those_of_scikit_learn_and_of_the_formula():
    y = np.array([0, 1, 2, 0, 0, 0, 0, 1])
    run = Run(validation=y, max_epochs=1, learning_rate=0.02).fit()
    scores = run.network(tones(8, 1)[0]).detach().numpy()
    (figures,) = run.progress["epochs"]
    assert figures["val_balanced_accuracy"] == pytest.approx(balanced_accuracy_score(y, scores.argmax(1)))
    hinge = np.square(np.maximum(1 - np.where(np.eye(3)[y], scores, -scores), 0)).sum(1)
    assert figures["val_loss"] == pytest.approx(np.mean(hinge * (11 / 3 / np.array([4, 4, 3]))[y]), abs=1e-4)


def test_patience_without_validation_is_refused():
    with pytest.raises(TremoraError, match="validation_share"):
        Run(patience=2).fit()


def one_step(**settings):
    """Return how plain gradient descent, at a rate of one, moves the head in one epoch."""
    plain = {"optimizer": {"_target_": "torch.optim.SGD"}, "schedule": "constant", "learning_rate": 1.0}
    run = Run(augment=Augment(0, 0, 0, 0, 0), max_epochs=1, **plain | settings)
    run.network.maps.requires_grad_(False)
    before = weights(run)
    return weights(run.fit()) - before


@pytest.mark.slow
def test_gradients_are_clipped_and_accumulated():
    whole = one_step(batch_size=11)
    assert whole.norm() > 0.1
    assert one_step(batch_size=11, gradient_clip_val=0.01).norm() == pytest.approx(0.01, rel=0.01)
    # Batches of 6 and 5 events have nearly the mean gradient of all 11.
    assert (one_step(accumulate_grad_batches=2) - whole).norm() < 0.15 * whole.norm()
    assert (one_step() - whole).norm() > 0.5 * whole.norm()


@pytest.mark.slow
def test_a_schedule_and_callbacks_are_built_from_their_targets(tmp_path):
    schedule = {"_target_": "torch.optim.lr_scheduler.StepLR", "step_size": 1, "gamma": 0.5}
    callbacks = {
        "rates": {"_target_": "lightning.pytorch.callbacks.LearningRateMonitor", "logging_interval": "epoch"},
        "own": {"_target_": "lightning.pytorch.callbacks.ModelCheckpoint", "dirpath": str(tmp_path / "own")},
    }
    Run(max_epochs=3, schedule=schedule, callbacks=callbacks, optimizer="adamw", logger="tensorboard").fit(
        tmp_path
    )
    rates = np.genfromtxt(tmp_path / "logs/version_0/metrics.csv", delimiter=",", names=True)["lrAdamWpg1"]
    np.testing.assert_allclose(rates[~np.isnan(rates)], [1e-3, 5e-4, 2.5e-4])
    assert list((tmp_path / "own").glob("*.ckpt")) and list((tmp_path / "logs/tensorboard").glob("events.*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": {"_target_": "torch.optim.Adm"}}, "trainer.optimizer cannot be built"),
        ({"schedule": {"_target_": "torch.optim.lr_scheduler.StepLR"}}, "step_size"),
        ({"callbacks": [{"_target_": "builtins.dict"}]}, "trainer.callbacks.0 needs a _target_"),
        ({"callbacks": [{"_target_": "lightning.pytorch.callbacks.EarlyStopping", "monitor": "f1"}]}, "f1"),
    ],
)
def test_a_wrong_target_is_explained(settings, message):
    with pytest.raises(TremoraError, match=message):
        Run(max_epochs=1, **settings).fit()


@pytest.mark.slow
def test_two_processes_over_gloo_take_the_gradients_and_figures_of_one(tmp_path):
    """Eleven events do not divide between two processes. After one step, Adam's mean is the gradient."""
    gradients, runs = [], []
    for n in (1, 2):
        still, validation = Augment(0, 0, 0, 0, 0), np.arange(5) % 3
        runs.append(Run(augment=still, validation=validation, max_epochs=1, batch_size=11, devices=n))
        start = weights(copy.deepcopy(runs[-1].module))
        runs[-1].fit(tmp_path / str(n))
        state = torch.load(tmp_path / str(n) / CHECKPOINT, weights_only=True)["optimizer_states"][0]["state"]
        gradients.append(torch.cat([s["exp_avg"].flatten() for s in state.values()]))
    assert gradients[0].abs().max() > 1e-3
    torch.testing.assert_close(gradients[1], gradients[0], rtol=1e-3, atol=1e-5)
    assert not torch.equal(weights(runs[1]), start)
    assert runs[1].progress["epochs"][0] == pytest.approx(runs[0].progress["epochs"][0], rel=1e-3)
    assert len(list((tmp_path / "2").rglob("metrics.csv"))) == 1


@pytest.mark.slow
def test_running_out_of_device_memory_gets_advice(monkeypatch):
    def exhausted(*args):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(EventClassifier, "training_step", exhausted)
    with pytest.raises(TremoraError, match=r"trainer\.batch_size"):
        Run(max_epochs=1).fit()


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
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {"avx512_bf16": has_bf16}, raising=False)
    assert devices.choose_precision(torch.device(device)) == expected
