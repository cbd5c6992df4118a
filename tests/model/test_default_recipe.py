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
        patch.delattr("tremora.nn.backbones.weights.hub_file")  # it needs no download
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
