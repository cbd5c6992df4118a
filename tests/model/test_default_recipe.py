from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import tremora
from tremora.api.invocation import Invocation
from tremora.api.training import open_training
from tremora.simulate.draws import Draws
from tremora.simulate.records import GROUND, simulate


@pytest.fixture(scope="module")
def default(catalog):
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("tremora.nn.backbone.hub_file")  # it needs no download
        return tremora.train(catalog)


@pytest.fixture(scope="module")
def events(catalog):
    return list(open_training(Invocation(), catalog)[0].event_set)[:6]


def test_preprocessing_and_image_settings_reach_every_member():
    words = ["preprocess.window_s=45", "spectrogram.height=48", "members.mel.weight=1"]
    members = Invocation(overrides=words).recipe.members
    assert {member.preprocess.window_s for member in members.values()} == {45}
    images = [members[name].features["spectrogram"] for name in ("main", "mel")]
    assert [(image["scale"], image["height"]) for image in images] == [("log", 48), ("mel", 48)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "sound", "expected"),
    [
        ("", False, ("default", "tremornet", 128, "kernel_ridge")),
        ("", True, ("sound", "resnet50.a1_in1k", 64, "kernel_ridge")),
        ("backbone=tremornet", True, ("default", "tremornet", 128, "kernel_ridge")),
        ("recipe=finetune", False, ("finetune", "tremornet", 128, "network")),
        ("recipe=finetune", True, ("finetune", "resnet18.a1_in1k", 64, "network")),
        ("recipe=deep_svm backbone=tremornet", False, ("deep_svm", "tremornet", 128, "svm")),
        ("recipe=imagenet", True, ("imagenet", "resnet18.a1_in1k", 64, "stm")),
        # Words of the first release
        ("backbone.name=resnet34", False, ("default", "resnet34", 64, "kernel_ridge")),
        ("backbone.weights=mine.safetensors", True, ("sound", "resnet18.a1_in1k", 64, "kernel_ridge")),
        ("backbone.layer=layer3.0", False, ("default", "resnet18.a1_in1k", 64, "kernel_ridge")),
        ("classifier.C=0.001", False, ("default", "tremornet", 128, "stm")),
        ("classifier.C=0.001", True, ("sound", "resnet50.a1_in1k", 64, "stm")),
        ("members.mel=null members.pooled.weight=2", False, ("default", "tremornet", 128, "kernel_ridge")),
    ],
)
def test_the_backbone_its_image_and_the_classifier_follow_the_data_and_the_words(words, sound, expected):
    call = Invocation(overrides=words.split())
    if sound:
        call.for_sound()
    features, classifier = (getattr(call.recipe.members["main"], part) for part in ("features", "classifier"))
    found = (
        call.recipe.name,
        features["backbone"]["name"],
        features["spectrogram"]["width"],
        classifier["name"],
    )
    assert found == expected


def test_held_out_events_are_classed_far_above_chance(default):
    assert (default.held_out.argmax(1) == default.held_out_y).mean() > 0.75


def test_the_shipped_weights_know_one_source_at_two_stations(default):
    """Among 100 new sources, chance finds a record's twin once in 199, and untrained weights once in 12."""
    records = simulate(GROUND, 100, 2, Draws(1001))
    features = default.embed(records.samples.where(records.real, np.nan).numpy(), GROUND.sampling_rate)
    distance = squareform(pdist(features - features.mean(0), "cosine")) + np.diag(np.full(200, np.inf))
    assert np.mean(distance.argmin(1) == np.roll(np.arange(200), 100)) > 0.27


def test_scores_ignore_gain_date_and_the_names_and_order_of_stations(default, events):
    disguised = [
        replace(
            event,
            samples=event.samples.flip(1) * 2.0**-30,
            real=event.real.flip(1),
            stations=(tuple(f"X{i}" for i in range(event.samples.shape[1])),),
            start=(0.0,),
        )
        for event in events
    ]
    expected = default.score(events).probabilities
    np.testing.assert_allclose(default.score(disguised).probabilities, expected, atol=1e-4)
