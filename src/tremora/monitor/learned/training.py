"""How the detector's network learns from simulated scenes, as a LightningModule."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

from tremora.nn.devices import seeded
from tremora.nn.onsetnet import COARSE, N_BANDS, N_OUTPUTS, OnsetNet
from tremora.nn.stepped import SteppedTraining

_SCENES_PER_STEP = 20
_STEPS_PER_EPOCH = 500
_SHARES = (1.0, 0.12, 0.2)  # of each output in the loss
_WARM, _COOL = 0.015, 0.7  # the shares of the steps in which the rate rises, and falls to zero
_LARGEST_GRADIENT = 0.3


class DetectorTraining(SteppedTraining):
    """Binary cross-entropy on each output, by Muon for the hidden layers and AdamW for the rest.

    Args:
        examples: (scene, frame, column), as `examples.example` gives each.
    """

    def __init__(self, examples: np.ndarray, steps: int, learning_rate: float, seed: int) -> None:
        super().__init__(steps, _STEPS_PER_EPOCH, seed)
        self.automatic_optimization = False
        self.examples, self.learning_rate = examples, learning_rate
        with seeded(seed):
            self.network = OnsetNet()

    def training_step(self, step: int) -> None:
        rng = np.random.default_rng(self.step_seed(step))
        chosen, shift = rng.integers(len(self.examples), size=_SCENES_PER_STEP), rng.integers(COARSE)
        batch = torch.from_numpy(self.examples[chosen, shift : shift - COARSE]).to(self.device).float()
        inputs, wanted, weight = batch.split([N_BANDS + 1, N_OUTPUTS, N_OUTPUTS], -1)
        logits = self.network(inputs.contiguous()).float()
        each = F.binary_cross_entropy_with_logits(logits, wanted, weight, reduction="none").mean((0, 1))
        loss = sum(share * own for share, own in zip(_SHARES, each, strict=True))
        self.zero_grad()
        self.manual_backward(loss)  # type: ignore[arg-type]
        torch.nn.utils.clip_grad_norm_(self.parameters(), _LARGEST_GRADIENT)
        done = (self.current_epoch * self.steps_per_epoch + step + 0.5) / self.steps
        for optimizer in self.optimizers():  # type: ignore[union-attr]
            optimizer.param_groups[0]["lr"] = self.learning_rate * min(done / _WARM, 1, (1 - done) / _COOL)
            optimizer.step()
        self.log_losses(loss=loss)

    def configure_optimizers(self) -> Any:
        hidden: list[torch.Tensor] = []
        rest: list[torch.Tensor] = []
        for name, parameter in self.network.named_parameters():
            (hidden if parameter.ndim == 2 and not name.startswith("head") else rest).append(parameter)
        return [
            torch.optim.Muon(hidden, self.learning_rate, 0.02, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(rest, self.learning_rate, weight_decay=0),
        ]
