import copy

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from tremora.errors import TremoraError
from tremora.features.spectrogram import Spectrogram
from tremora.nn.backbones import BackboneSettings, make_backbone
from tremora.nn.deep_features import DeepFeatures, Pooling


def random(name="resnet18", size=(64, 64), **settings):
    return make_backbone(BackboneSettings(name, **{"weights": "random", **settings}), size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "layer", "shape"),
    [
        ("resnet18", "layer2", (128, 8, 8)),
        ("resnet18", "layer3.0.conv1", (256, 4, 4)),
        ("resnet18", "global_pool", (512, 1, 1)),
        ("vgg16", 2, (256, 16, 16)),
        ("inception_v3", "Mixed_5d", (288, 5, 5)),
        ("mobilenetv3_large_100", 2, (40, 8, 8)),
        ("vit_tiny_patch16_224", "blocks.1", (192, 4, 4)),
        ("swin_tiny_patch4_window7_224", 1, (192, 8, 8)),
    ],
)
def test_any_family_is_cut_at_any_layer_and_every_kept_weight_learns(name, layer, shape):
    backbone = random(name, layer=layer, freeze="none").train()
    maps = backbone(torch.randn(2, 1, 64, 64))
    maps.sum().backward()
    assert maps.shape[1:] == backbone.shape == shape
    assert all(p.grad is not None for p in backbone.parameters())


def test_a_local_file_gives_the_whole_networks_own_activations(tmp_path):
    whole = timm.create_model("resnet10t").eval()
    safetensors.torch.save_model(whole, tmp_path / "own weights.safetensors")
    seen, images = [], torch.randn(2, 3, 64, 64)
    whole.layer2.register_forward_hook(lambda module, given, output: seen.append(output))
    whole(images)
    cut = random("resnet10t", layer="layer2", weights=str(tmp_path / "own weights.safetensors"))
    torch.testing.assert_close(cut(images), seen[0], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(copy.deepcopy(cut)(images), cut(images))


def test_a_timm_network_gets_its_own_normalisation():
    plain, own = (random("test_vit", layer=0, normalize=normalize) for normalize in (False, True))
    pixels, card = torch.rand(2, 3, 64, 64), timm.models.get_pretrained_cfg("test_vit")
    mean, std = (torch.tensor(values)[:, None, None] for values in (card.mean, card.std))
    torch.testing.assert_close(own(4 * pixels - 2), plain((pixels - mean) / std), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("freeze", "learning"),
    [
        ("none", {"conv1", "bn1", "layer1", "layer2"}),
        ("bn1", {"layer1", "layer2"}),
        ("auto", {"conv1", "bn1", "layer1", "layer2"}),  # of random weights
        ("all", set()),
    ],
)
def test_freezing_fixes_everything_up_to_the_named_module(freeze, learning):
    parameters = random(freeze=freeze).body.named_parameters()
    assert {name.partition(".")[0] for name, p in parameters if p.requires_grad} == learning


@pytest.mark.parametrize("frozen", [True, False])
def test_batch_statistics_move_only_when_allowed(frozen):
    backbone = random(layer=1, freeze="none", freeze_norm=frozen).train()
    backbone(torch.randn(4, 3, 64, 64))
    assert bool(backbone.body.bn1.running_mean.any()) != frozen


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "resnet188"}, 'Did you mean "resnet18"'),
        ({"name": "hf-hub:someone/resnet18"}, "no model"),
        ({"layer": "layr2"}, 'Did you mean "layer2"'),
        ({"freeze": "layer4"}, "backbone.freeze"),
        ({"weights": "absent.safetensors"}, "does not exist"),
        ({"weights": __file__}, "not a .safetensors file"),
        ({"name": "inception_v3", "layer": "Mixed_6a", "size": (32, 32)}, "spectrogram.height"),
    ],
)
def test_a_wrong_setting_is_explained(settings, message):
    with pytest.raises(TremoraError, match=message):
        random(**settings)


def test_pooling_equals_block_means_and_maxima():
    maps = torch.randn(2, 3, 8, 6)
    blocks = maps.reshape(2, 3, 4, 2, 1, 6)
    expected = torch.cat([blocks.mean((3, 5)), blocks.amax((3, 5))], 1)
    torch.testing.assert_close(Pooling(4, 1, "mean_max")(maps), expected)


def test_deep_features_are_a_scikit_learn_transformer():
    rng, y = np.random.default_rng(0), np.arange(24) % 2
    t = np.arange(1000) / 100
    X = rng.standard_normal((24, 1000)) + 5 * np.sin(2 * np.pi * (3 + 12 * y[:, None]) * t) * (abs(t - 5) < 1)
    features = DeepFeatures(
        sampling_rate=100,
        spectrogram=Spectrogram(height=32, width=32),
        backbone=BackboneSettings(weights="random", layer=1),
        pooling=Pooling(4, 1),
    )
    pipeline = make_pipeline(features, LogisticRegression(C=100)).fit(X[:16], y[:16])
    assert pipeline.score(X[16:], y[16:]) == 1
    assert features.transform(X[:2]).shape == (2, len(features.get_feature_names_out())) == (2, 256)


@pytest.mark.parametrize(("name", "layer"), [("skresnet18", 2), ("tremornet", "layer4"), ("tremornet", 1)])
def test_by_default_the_last_stage_learns_and_all_of_it_gets_a_gradient(name, layer):
    weights = "pretrained" if name == "tremornet" else "random"  # skresnet18 keeps steps beyond its cut
    backbone = make_backbone(BackboneSettings(name, layer, weights), (64, 64))
    backbone(torch.randn(2, 3, 64, 64)).sum().backward()
    learning = [p for p in backbone.parameters() if p.requires_grad]
    assert 0 < len(learning) < len(list(backbone.parameters()))
    assert all(p.grad is not None for p in learning)
