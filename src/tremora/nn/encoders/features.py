"""A user's frozen encoder, such as BirdNET, as a feature set."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
import torch

from tremora.config.build import Positive
from tremora.config.pretrained import FROM_FILE, encoder_file
from tremora.config.unused import Rule
from tremora.errors import TremoraError, log, significant
from tremora.features.base import FeatureSet, Rows
from tremora.nn.backbones import BackboneSettings
from tremora.nn.encoders.base import Encoder
from tremora.nn.encoders.onnx_file import OnnxEncoder
from tremora.nn.encoders.tflite_file import MAGIC, TFLiteEncoder
from tremora.signal.conditioned import live_traces
from tremora.signal.preprocess import LONGEST_WINDOW
from tremora.signal.resample import resample
from tremora.state import State
from tremora.waveforms import DataSummary, Waveforms

_OVERHANG = 0.05  # the share of a window by which a trace may be longer, and still be cut to one
_SLOW_HZ, _PLAYED_HZ = 8000, 16_000


@dataclass(eq=False, repr=False, kw_only=True)
class EncoderFeatures(FeatureSet):
    """One vector per live trace, from the layer `backbone.layer` of the ONNX or TFLite file `backbone.file`.

    A trace that is shorter than the encoder's window is repeated to fill it. A longer one is covered by
    windows at even steps, whose vectors are averaged. Each window is scaled to a peak of 1.

    Attributes:
        input_hz: the sampling rate that the encoder was made for; None gives it the samples as they are.
        speed: how many times faster a recording is played to it. "auto" plays one that is sampled below
            8 kHz at 16 kHz, which brings its band to where an encoder of birdsong hears best.
        credit: whose the file is, and on what terms, for the model's card.
    """

    backbone: BackboneSettings = field(default_factory=BackboneSettings)
    input_hz: Positive | None = None
    speed: Positive | Literal["auto"] = 1.0
    credit: str = ""

    def adapted(self, data: DataSummary) -> Self:
        if not self.backbone.file:
            raise TremoraError(
                "These features come from a model file of your own. Give it with backbone.file=FILE, such as "
                "BirdNET_GLOBAL_6K_V2.4_Model_FP32.tflite for recipe=birdnet. Tremora does not download it."
            )
        rate, speed = data.sampling_rate, self.speed
        if speed == "auto":
            speed = _PLAYED_HZ / rate if rate < _SLOW_HZ else 1.0
            if speed != 1:
                log.info(
                    f"{self.file_name} hears these recordings {speed:.3g} times faster (features.speed)."
                )
        input_hz = self.input_hz or rate * speed
        if self.input_hz is None:
            log.warning(
                f"{self.file_name} gets the samples at their own rate, {rate:g} Hz. "
                "If it was made for another, set features.input_hz."
            )
        elif input_hz < 0.9 * rate * speed and self.sampling_rate is None:
            log.warning(
                f"{self.file_name} hears nothing above {significant(input_hz / speed / 2)} Hz, and these "
                f"recordings reach {significant(rate / 2)} Hz. features.speed={input_hz / rate:.3g} keeps it."
            )
        n_samples = max(round(data.duration_s / speed * input_hz), 1)
        if n_samples > LONGEST_WINDOW:
            raise TremoraError(
                f"At {input_hz:g} Hz an event has {n_samples:,} samples, and the limit is "
                f"{LONGEST_WINDOW:,}. Raise features.speed, or lower preprocess.window_s."
            )
        backbone = BackboneSettings(
            FROM_FILE, self.backbone.layer, file=self.backbone.file, options={"n_samples": n_samples}
        )
        return replace(self, sampling_rate=rate, input_hz=input_hz, speed=speed, backbone=backbone)

    @property
    def file_name(self) -> str:
        return Path(str(self.backbone.file).replace("\\", "/")).name

    @property
    def encoder(self) -> Encoder:
        """The encoder itself, read when first needed."""
        if not hasattr(self, "_encoder"):
            self._open(encoder_file(self.backbone.file).read_bytes())
        return self._encoder

    @property
    def provenance(self) -> str:
        """Which file this is, and whose."""
        checksum = hashlib.sha256(self.encoder.content).hexdigest()
        whose = self.credit or self.encoder.about or "Its makers were not named (features.credit)."
        return f"{self.file_name} (SHA-256 {checksum}). {whose}"

    def describe(self, waveforms: Waveforms) -> Rows:
        traces = live_traces(waveforms)
        values = np.zeros((len(traces), self.encoder.n_features), np.float32)
        for row, samples, real in zip(values, traces.samples.cpu(), traces.real.cpu(), strict=True):
            first, last = real.nonzero()[[0, -1], 0].tolist()  # padding, which the batch decides, is left out
            rate = waveforms.sampling_rate * float(self.speed)
            x = resample((samples * real)[first : last + 1], rate, self.input_hz or rate).numpy()
            row[:] = np.mean([self.encoder(window) for window in windows(x, self.encoder.n_samples)], 0)
        values[~np.isfinite(values)] = np.nan
        return Rows(
            torch.from_numpy(values).to(traces.event.device), traces.event, len(waveforms), traces.weight
        )

    def names(self) -> list[str]:
        return [f"feature {i}" for i in range(self.encoder.n_features)]

    def export_state(self) -> State:
        return {"file": np.frombuffer(self.encoder.content, np.uint8)}

    def restore_state(self, state: State) -> Self:
        self._open(state["file"].tobytes())
        return self

    def _open(self, content: bytes) -> None:
        kind = TFLiteEncoder if content[4:8] == MAGIC else OnnxEncoder
        n_samples = min(self.backbone.options["n_samples"], LONGEST_WINDOW)
        self._encoder: Encoder = kind(content, self.file_name, self.backbone.layer, n_samples)

    def unused_settings(self) -> Iterator[Rule]:
        yield from super().unused_settings()
        keys = "weights freeze freeze_norm learning_rate normalize options"
        yield " ".join(f"/backbone.{key}" for key in keys.split()), True, "backbone.file is used as it is"
        yield "speed", self.input_hz is None, "features.input_hz is not set"
        yield "/augment", True, "an encoder's features are computed once"


def windows(x: np.ndarray, n: int) -> list[np.ndarray]:
    """Return the windows of `n` samples that cover a trace, each with a peak of 1, but no silent one."""
    count = max(math.ceil(len(x) / n - _OVERHANG), 1)
    x = np.resize(x, max(n, len(x)))
    starts = np.linspace(0, len(x) - n, count).round().astype(int) if count > 1 else [(len(x) - n) // 2]
    cut = [x[start : start + n] for start in starts]
    return [window / peak for window in cut if (peak := np.abs(window).max())] or cut[:1]
