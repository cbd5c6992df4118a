"""Hub encoders, from small models that the library itself writes in place of downloads."""

import json

import numpy as np
import pytest
import torch
import transformers

import tremora
from tremora.io.hub import HubError
from tremora.nn.backbones import BackboneSettings, make_backbone

pytestmark = pytest.mark.slow

SMALL = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 32}
WHISPER = {
    "d_model": 16,
    "encoder_layers": 3,
    "decoder_layers": 1,
    "max_source_positions": 16,
    "num_mel_bins": 32,
}
CONFIGS = {
    "dinov2": SMALL | {"patch_size": 8, "image_size": 64},
    "whisper": WHISPER | {"encoder_attention_heads": 2, "decoder_attention_heads": 2},
    "wav2vec2": SMALL | {"conv_dim": [8] * 7, "num_conv_pos_embeddings": 8},
    "bert": SMALL,
}
MEAN, STD = [0.4, 0.5, 0.6], [0.2, 0.25, 0.3]


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Publishes a model of a family as any/FAMILY, and returns it."""

    def file(repository, name):
        if not (tmp_path / repository / name).exists():
            raise HubError("HTTP 404")
        return tmp_path / repository / name

    def publish(family):
        torch.manual_seed(0)
        model = transformers.AutoModel.from_config(
            transformers.AutoConfig.for_model(family, **CONFIGS[family])
        )
        model.save_pretrained(tmp_path / "any" / family)
        pixels = json.dumps({"image_mean": MEAN, "image_std": STD})
        (tmp_path / "any" / family / "preprocessor_config.json").write_text(pixels)
        return model.eval()

    monkeypatch.setattr("tremora.nn.backbones.weights.hub_file", file)
    return publish


def test_an_image_encoder_gives_its_own_hidden_states_of_normalised_pixels(hub):
    whole, pixels = hub("dinov2"), torch.rand(2, 3, 32, 48)
    cut = make_backbone(BackboneSettings("any/dinov2", 1, normalize=True), (32, 48))
    normal = (pixels - torch.tensor(MEAN)[:, None, None]) / torch.tensor(STD)[:, None, None]
    tokens = whole(normal, output_hidden_states=True).hidden_states[2]
    torch.testing.assert_close(cut(4 * pixels - 2), tokens[:, 1:].mT.unflatten(2, (4, 6)))
    assert {name.split(".")[3] for name, p in cut.body.named_parameters() if p.requires_grad} == {"1"}
    assert not any("layer.2" in name for name in cut.state_dict())


def test_whisper_gives_its_own_hidden_states(hub):
    whole, image = hub("whisper"), torch.rand(2, 1, 32, 32)
    states = whole.encoder(image[:, 0] / 2 + 0.3, output_hidden_states=True).hidden_states[1]
    torch.testing.assert_close(
        make_backbone(BackboneSettings("any/whisper", 0), (32, 32))(image)[:, :, 0], states.mT
    )


@pytest.mark.parametrize("family", ["dinov2", "whisper", "wav2vec2"])
def test_an_encoder_is_fine_tuned_and_its_model_loads_without_the_hub(family, hub, catalog, tmp_path):
    whole = hub(family)
    start = dict((whole.encoder if family == "whisper" else whole).named_parameters())
    start.pop("embed_positions.weight", None)
    words = f"backbone.name=any/{family} spectrogram.height=32 spectrogram.width=24 head=linear"
    words += " trainer.max_epochs=1 calibration.folds=0"
    model = tremora.train(catalog, "finetune", overrides=words.split(), output=tmp_path / "m")
    (tmp_path / "any").rename(tmp_path / "gone")
    loaded = tremora.load(tmp_path / "m").predict(catalog)
    np.testing.assert_allclose(
        loaded.filter(regex="^p_"), model.predict(catalog).filter(regex="^p_"), atol=1e-6
    )
    tuned = model.network().backbone.state_dict()
    assert any(
        not torch.equal(tuned[f"body.model.{k}"], v) for k, v in start.items() if f"body.model.{k}" in tuned
    )


def test_a_model_of_text_is_refused(hub):
    hub("bert")
    with pytest.raises(tremora.TremoraError, match="neither images nor sound"):
        make_backbone(BackboneSettings("any/bert"), (32, 32))


def test_a_stored_architecture_cannot_name_code():
    named = {"attn_implementation": "someone/kernels", "auto_map": {"AutoModel": "this.s"}}
    architecture = {"config": {"model_type": "dinov2", **CONFIGS["dinov2"], **named}}
    built = make_backbone(
        BackboneSettings("any/dinov2", weights="random"), (32, 32), architecture=architecture
    )
    config = built.body.model.config
    assert config._attn_implementation != "someone/kernels" and not hasattr(config, "auto_map")
