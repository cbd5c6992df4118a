import threading

import pytest
import torch

from tremora import TremoraError
from tremora.api.doctor import facts
from tremora.nn import devices, precision, trainer
from tremora.nn.settings import TrainerSettings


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


@pytest.mark.parametrize("fault", ["out of memory", "CUDA-capable device(s) is/are busy or unavailable"])
def test_a_card_that_is_taken_is_not_blamed_on_the_build(fault, old_card, monkeypatch):
    def ones(*shape, device):
        raise RuntimeError(f"CUDA error: {fault}")

    monkeypatch.setattr(torch, "ones", ones)
    with pytest.raises(TremoraError, match="Another program holds it") as error:
        devices.choose_device("gpu")
    assert "Install" not in str(error.value)


@pytest.mark.parametrize(
    "launcher",
    [
        {"RANK": "1", "WORLD_SIZE": "6", "LOCAL_WORLD_SIZE": "3"},
        {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "6", "SLURM_STEP_NUM_NODES": "2"},
    ],
)
def test_a_launcher_says_how_many_devices_there_are(launcher, monkeypatch):
    for name, value in launcher.items():
        monkeypatch.setenv(name, value)
    assert trainer._placement(TrainerSettings("cpu", "auto", num_nodes=2))["devices"] == 3
    with pytest.raises(TremoraError, match="3 processes were started on each machine"):
        trainer._placement(TrainerSettings("cpu", 2, num_nodes=2))


B = torch.backends


def switches():
    """What each getter of both interfaces says."""
    older = [torch.get_float32_matmul_precision, lambda: B.cudnn.allow_tf32, lambda: B.cuda.matmul.allow_tf32]
    found = [part.fp32_precision for part in (B.cudnn.conv, B.cudnn.rnn, B.cuda.matmul, B.mkldnn.matmul, B)]
    for getter in older:
        try:
            found.append(getter())
        except RuntimeError:
            found.append("raises")
    return found


@pytest.fixture
def own_switches():
    before = precision._Switches.read()
    yield
    B.fp32_precision = "none"
    before.write()


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(B.cuda.matmul, "allow_tf32", True),
        lambda: setattr(B.cudnn, "allow_tf32", False),
        lambda: setattr(B.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(B.cudnn.conv, "fp32_precision", "ieee"),
        lambda: setattr(B, "fp32_precision", "tf32"),
        lambda: setattr(B, "fp32_precision", "ieee"),
        lambda: (setattr(B.cuda.matmul, "allow_tf32", False), setattr(B, "fp32_precision", "tf32")),
    ],
)
@pytest.mark.parametrize("stage", ["training", "scoring"])
def test_a_users_precision_is_put_back_and_can_be_read_meanwhile(choose, stage, own_switches):
    choose()
    before = switches()
    with devices.computing(stage):
        conv, _, product, on_cpu, _, *older = switches()
        assert older == ["highest", stage == "training", False]  # Lightning reads the first on a GPU
        assert (conv == "tf32") == (stage == "training") and {product, on_cpu} <= {"ieee", "none"}
    assert switches() == before


def test_a_thread_that_ends_leaves_another_its_precision(own_switches):
    torch.set_float32_matmul_precision("high")
    entered, leave = threading.Event(), threading.Event()

    def score():
        with devices.computing("scoring"):
            entered.set()
            leave.wait()

    (thread := threading.Thread(target=score)).start()
    entered.wait()
    with devices.computing("scoring"):
        leave.set()
        thread.join()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"
