"""The default on what a catalogue seldom holds: very large events, noise, and other stations."""

from dataclasses import replace

import numpy as np
import pytest

import tremora
from tremora.data.simulate import simulate_catalog, simulate_recording
from tremora.signal.onset import CLEAR_DB
from tremora.simulate.volcano import ground_motion, noise
from tremora.tasks.events.presence import faintest_db

pytestmark = pytest.mark.slow

CLASSES, RATE = ("LP", "VT", "rockfall"), 50.0


@pytest.fixture(scope="module")
def default(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trust")
    tremora.train(simulate_catalog(folder, 25, classes=CLASSES), output=folder / "model")
    return tremora.load(folder / "model")


@pytest.fixture(scope="module")
def unseen():
    rng, truth = np.random.default_rng(7), np.repeat(CLASSES, 6)
    quiet = np.stack([noise(rng, 2500, RATE) for _ in truth])
    motion = np.stack([ground_motion(label, rng, 2050, RATE) for label in truth])
    return truth, quiet, np.pad(motion, ((0, 0), (0, 0), (0, 0), (450, 0)))


@pytest.mark.parametrize(("size", "clip"), [(1, np.inf), (50, np.inf), (50, 10)])
def test_large_and_clipped_events_keep_their_class(default, unseen, size, clip):
    truth, quiet, motion = unseen
    limit = clip * np.abs(motion).max((1, 2, 3), keepdims=True)
    predicted = default.predict((quiet + size * motion).clip(-limit, limit), RATE)["predicted"]
    assert (predicted == truth).sum() >= len(truth) - 2


def test_a_large_signal_of_another_kind_is_still_unknown(default, unseen):
    t = np.arange(2500) / RATE
    whistle = 3000 * np.sin(2 * np.pi * (20 * t - 0.15 * t**2)) * (t > 10) * (t < 40)
    table = default.predict(unseen[1][:3] + whistle, RATE)
    assert table["note"].str.startswith("unlike any training event").all()


def test_noise_is_unknown_for_want_of_a_signal_unless_the_check_is_off(default, unseen):
    table = default.predict(unseen[1], RATE)
    assert set(table["predicted"]) == {"unknown"} and table["note"].str.startswith("no signal").all()
    assert "unknown" not in set(default.deciding(novelty=None).predict(unseen[1][:3], RATE)["predicted"])


def test_a_class_that_is_itself_faint_or_the_background_needs_less_signal():
    levels, y = np.repeat([30.0, 4.0, 30.0], 10), np.repeat([0, 1, 2], 10)
    clear, steady, background = faintest_db(levels, y, 3, background=2)
    assert clear == CLEAR_DB and 3 < steady < 4 and background == 0


def test_a_model_warns_only_if_every_station_is_new_to_it(default, caplog):
    stream = simulate_recording([(10, "VT")], 50)
    elsewhere = replace(default, card=replace(default.card, stations=["FAR1", "FAR2"]))
    one_known = replace(default, card=replace(default.card, stations=["FAR1", default.card.stations[0]]))
    one_known.predict(stream)
    elsewhere.predict(stream[0].data[None], RATE)  # an array has no stations
    assert "new to the model" not in caplog.text
    elsewhere.predict(stream)
    assert "new to the model" in caplog.text and "FAR1" in caplog.text
