"""What is installed, which devices there are, and whether a GPU computes what the CPU does."""

import copy
import importlib.util
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata

import numpy as np
import torch
from torch import Tensor

from tremora import __version__
from tremora.features.tensor import FeatureTensor
from tremora.io.cache import cache_folder
from tremora.learn.manifold.diffusion import DiffusionMap
from tremora.learn.tensor.stm import SupportTensorMachine
from tremora.model.storage import LIBRARIES
from tremora.nn.backbones import BackboneSettings
from tremora.nn.deep_features import DeepFeatures
from tremora.nn.devices import choose_precision, computing, kernel_fault, torchaudio_fault
from tremora.nn.losses import HingeLoss
from tremora.nn.network import EventNetwork, Layout
from tremora.signal.preprocess import Preprocess
from tremora.simulate.volcano import CLASSES, ground_motion, noise
from tremora.waveforms import DataSummary, Waveforms

_EXTRAS = {"dask": "distributed", "review": "fastapi", "onnx": "onnxscript", "parquet": "pyarrow"}
_EXTRAS |= {"transformers": "transformers", "tensorboard": "tensorboard", "tflite": "ai_edge_litert"}


@dataclass(frozen=True)
class Check:
    """One computation on the CPU and on a device. `difference` is relative to the result's largest value."""

    name: str
    difference: float
    tolerance: float
    cpu_s: float
    device_s: float

    @property
    def passed(self) -> bool:
        return self.difference <= self.tolerance


def facts() -> dict[str, str]:
    """Return versions, extras, devices and the cache's place, as text."""
    found = {"tremora": __version__, "python": f"{platform.python_version()} on {platform.platform()}"}
    found |= {name: metadata.version(name) for name in LIBRARIES}
    for extra, module in _EXTRAS.items():
        present = importlib.util.find_spec(module) is not None
        found[f"extra {extra}"] = "installed" if present else f'missing: pip install ".[{extra}]"'
    if fault := torchaudio_fault():
        found["torchaudio"] += f" {fault}. Only encoders of speech need it"
    found["cache"] = str(cache_folder())
    found["cpu"] = (
        f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}, "
        f"trains in {choose_precision(torch.device('cpu'))}"
    )
    for device in gpus():
        card = torch.cuda.get_device_properties(device)
        found[str(device)] = (
            f"{card.name}, {card.total_memory / 2**30:.0f} GB, trains in {choose_precision(device)}"
        )
    for device in _cards():
        if fault := kernel_fault(device):
            found[str(device)] = f"cannot compute ({fault}); pytorch.org has builds for other cards"
    if not _cards():
        built = torch.version.cuda or torch.version.hip
        found["gpu"] = (
            f"none: PyTorch is built for CUDA or ROCm {built}, and finds no card with such a driver"
            if built
            else "none: this is a CPU build of PyTorch; pytorch.org gives the command for a CUDA one"
        )
    return found


def gpus() -> list[torch.device]:
    return [device for device in _cards() if not kernel_fault(device)]


def _cards() -> list[torch.device]:
    return [
        torch.device("cuda", i) for i in range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    ]


def compare(device: torch.device) -> list[Check]:
    """Run each kind of torch computation on the CPU and on `device`, on simulated events."""
    checks = []
    for name, (compute, tolerance) in _computations().items():
        results, seconds = [], []
        for place in (torch.device("cpu"), device):
            with computing("scoring"):
                compute(place)  # the first call loads kernels
                began = time.perf_counter()
                results.append(compute(place).detach().cpu().double().nan_to_num())
            seconds.append(time.perf_counter() - began)
        difference = float((results[0] - results[1]).abs().max() / results[0].abs().max())
        checks.append(Check(name, difference, tolerance, seconds[0], seconds[1]))
    return checks


def _computations() -> dict[str, tuple[Callable[[torch.device], Tensor], float]]:
    rng, rate, n = np.random.default_rng(0), 50.0, 1500
    y = np.arange(12) % len(CLASSES)
    raw = Waveforms.from_array(
        np.stack([ground_motion(CLASSES[k], rng, n, rate) + noise(rng, n, rate) for k in y])[:, :2], rate
    )
    data = DataSummary.of([raw[0]])
    preprocess = Preprocess(sampling_rate=40.0).adapted(data)
    events, data = preprocess(raw), preprocess.summary(data)
    deep = DeepFeatures(backbone=BackboneSettings(weights="random", layer=1)).adapted(data)
    tensor = FeatureTensor().adapted(data)
    on_cpu = EventNetwork(Layout(preprocess, deep, CLASSES))
    X = rng.standard_normal((200, 4, 3, 10))
    labels = (X[:, 0, 0, :3]).argmax(1)

    def gradient(device: torch.device) -> Tensor:
        network = copy.deepcopy(on_cpu).to(device)
        HingeLoss(squared=True)(network(raw), torch.tensor(y, device=device)).backward()
        return torch.cat([p.grad.flatten() for p in network.parameters() if p.grad is not None])

    def machine(device: torch.device) -> Tensor:
        fitted = SupportTensorMachine(rank=(4, 3, 10), device=str(device), random_state=0).fit(X, labels)
        return torch.tensor(fitted.decision_function(X))

    def diffusion(device: torch.device) -> Tensor:
        points = torch.tensor(DiffusionMap(device=str(device)).fit_transform(X[:, 0, 0, :3] * [3, 2, 1]))
        return torch.cdist(points, points)  # a coordinate's sign is arbitrary

    return {
        "preprocessing": (lambda device: preprocess(raw.to(device)).samples, 1e-3),
        "spectrograms": (lambda device: deep.spectrogram.describe(events.to(device)).values, 1e-2),
        "feature tensors": (lambda device: tensor.describe(events.to(device)).values, 1e-3),
        "deep features": (lambda device: deep.describe(events.to(device)).values, 2e-2),
        "training gradient": (gradient, 5e-2),
        "support tensor machine": (machine, 1e-2),
        "diffusion map": (diffusion, 1e-2),
    }
