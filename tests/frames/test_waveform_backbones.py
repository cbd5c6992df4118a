"""recipe=frames with a backbone that takes samples."""

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from torch import nn

import tremora
from tremora.config import registry
from tremora.features.sliding import SlidingSamples
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import BackboneSettings
from tremora.nn.backbones.registered import ModuleBackbone
from tremora.nn.frame_maps import PROBE_SAMPLES, SampleFrames


class Samples(nn.Sequential):
    takes = "waveforms"

    def __init__(self, in_channels):
        super().__init__(nn.Conv1d(in_channels, 8, 15, 7), nn.BatchNorm1d(8), nn.ReLU())


class OneLength(nn.Module):
    def forward(self, x):
        return x + torch.zeros(8190)


def frames_of(*layers):
    module = nn.Sequential(*layers)
    module.takes = "waveforms"
    backbone = ModuleBackbone(BackboneSettings("own", None), (1, PROBE_SAMPLES), 3, module)
    return SampleFrames(backbone, Spectrogram(sampling_rate=100.0, low_hz=1.0), 100)


def test_the_moving_mean_that_is_taken_away_matches_scipy():
    x = np.random.default_rng(0).normal(50, 1, 600)
    ours = SlidingSamples(2, 20, 32).columns(torch.tensor(x)[None, None])[0].mT.flatten(1)
    weights = scipy.signal.windows.triang(31)
    np.testing.assert_allclose(
        ours[0], x - np.convolve(x, weights, "same") / np.convolve(x**0, weights, "same")
    )
    assert ours[1].isnan().all()


@pytest.mark.parametrize(
    ("layers", "step"),
    [
        ([nn.Conv1d(3, 2, 401, 5)], 100),
        ([nn.Conv1d(3, 2, 9, 4, 4), nn.MaxPool1d(3)], 96),
        ([nn.Conv1d(3, 2, 16, 16), nn.Upsample(scale_factor=8)], 96),
    ],
)
def test_frames_stay_in_place_whatever_the_stride_and_the_padding(layers, step):
    maps, x = frames_of(*layers), torch.zeros(1, 3, 40 * step)
    x[..., 20 * step + step // 2] = torch.nan
    touched = maps._maps(x, None)[0, 0, 0].isnan()
    offsets = touched.nonzero()[:, 0] - 20
    assert (maps.step, len(touched)) == (step, 40)
    assert -offsets.min() == offsets.max() <= maps.context


@pytest.mark.parametrize("layer", [nn.AdaptiveAvgPool1d(8), nn.GroupNorm(1, 2), OneLength()])
def test_a_backbone_that_looks_at_its_whole_input_or_needs_one_length_is_refused(layer):
    with pytest.raises(tremora.TremoraError, match="needs a sliding backbone"):
        frames_of(nn.Conv1d(3, 2, 9, 4), layer)


@pytest.mark.slow
def test_it_learns_overlaps_from_lone_calls_and_scans_in_any_chunks(lone, calls, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_PARTS", {kind: dict(known) for kind, known in registry._PARTS.items()})
    tremora.register("backbone", "samples", Samples)
    words = ["backbone=samples", "head=linear", "trainer.batch_size=8", "trainer.logger=null"]
    words += ["trainer.learning_rate=0.03", "backbone.learning_rate=0.03", "trainer.max_epochs=8"]
    tremora.train(lone, "frames", output=tmp_path / "model", overrides=words)
    listed = [(2, 2.5, "drum"), (5, 5.6, "chirp"), (5.3, 5.8, "drum"), (9, 9.5, "chirp")]
    soundfile.write(tmp_path / "a.wav", 0.3 + calls(listed, 12, seed=5) / 10, 2000, "FLOAT")
    found, in_chunks = (
        tremora.scan(tmp_path / "model", tmp_path / "a.wav", overrides=[f"scan.chunk_s={s}"]) for s in (60, 3)
    )
    assert found["predicted"].tolist() == [name for *_, name in listed]
    np.testing.assert_allclose(found[["start", "end"]].astype(float), [own[:2] for own in listed], atol=0.15)
    np.testing.assert_allclose(in_chunks["confidence"], found["confidence"], atol=1e-3)
