import pytest
import torch

from tremora import TremoraError
from tremora.api.doctor import facts
from tremora.nn import devices


@pytest.fixture
def old_card(monkeypatch):
    """PyTorch lists a card, and has no kernels for it."""

    def ones(*shape, device):
        raise RuntimeError(
            "CUDA error: no kernel image is available for execution on the device\nCompile with"
        )

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", ones)
    devices.kernel_fault.cache_clear()
    yield
    devices.kernel_fault.cache_clear()


def test_a_card_with_no_kernels_gives_way_to_the_cpu(old_card, caplog):
    assert devices.choose_device().type == "cpu" and "no kernel image" in caplog.text
    with pytest.raises(TremoraError, match=r"no kernel image.*trainer=cpu"):
        devices.choose_device("gpu")
    assert "no kernel image" in facts()["cuda:0"]


def test_the_trial_kernels_run_on_a_working_device():
    assert devices.kernel_fault(torch.device("cpu")) is None
