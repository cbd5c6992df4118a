"""What only a real GPU shows: its kernels, autocast and Lightning. `make gpu-check` runs these there."""

import numpy as np
import pytest
import torch

import tremora
from tremora.api.doctor import gpus
from tremora.data.simulate import simulate_recording

pytestmark = pytest.mark.slow

ON_GPU = [pytest.mark.gpu, pytest.mark.skipif(not gpus(), reason="no GPU")]


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=ON_GPU)])
def trainer(request, tmp_path, monkeypatch):
    """The CPU runs the same tests, so that they keep working where there is no GPU."""
    monkeypatch.setenv("TREMORA_CACHE", str(tmp_path / "cache"))
    return f"trainer={request.param}"


def test_the_default_trains_there_and_scores_as_on_the_cpu(trainer, catalog, tmp_path):
    tremora.train(catalog, output=tmp_path / "model", overrides=[trainer, "copies.per_event=1"])
    recording = simulate_recording([(100, "VT"), (200, "LP")], 400)
    for command, x in (tremora.predict, catalog), (tremora.scan, recording):
        there, here = (command(tmp_path / "model", x, overrides=[word]) for word in (trainer, "trainer=cpu"))
        assert len(here) >= 2
        np.testing.assert_allclose(there.filter(regex="^p_"), here.filter(regex="^p_"), atol=5e-3)
    assert there.filter(regex="^p_").idxmax(axis=1).tolist() == ["p_VT", "p_LP"]


@pytest.mark.parametrize("precision", ["auto", "bf16-mixed"])
def test_lightning_steps_under_autocast(trainer, catalog, precision):
    if trainer.endswith("gpu") and precision == "bf16-mixed":
        precision = "16-mixed"  # auto has tried bf16, if the card has it
    words = [trainer, f"trainer.precision={precision}", "trainer.max_epochs=2", "trainer.traces_per_event=1"]
    state = torch.cuda.get_rng_state() if gpus() else torch.get_rng_state()
    model = tremora.train(catalog, "finetune", overrides=words)
    assert torch.equal(state, torch.cuda.get_rng_state() if gpus() else torch.get_rng_state())
    assert all(np.isfinite(epoch["loss"]) for epoch in model.card.training["networks"]["main"]["epochs"])
    table = model.predict(catalog)
    assert (table.filter(regex="^p_").idxmax(axis=1).str[2:] == table["label"]).mean() > 0.8
