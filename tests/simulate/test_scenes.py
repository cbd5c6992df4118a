"""Continuous scenes, and whether their lists tell the truth about their samples."""

import numpy as np
import pytest
import scipy.signal

from tremora.simulate import faults, quakes
from tremora.simulate.scenes import simulate_scene
from tremora.simulate.trains import HZ, Dice, Train, carrier
from tremora.simulate.traits import Traits

RATE = 50


@pytest.fixture(scope="module")
def scenes():
    return [simulate_scene(seed) for seed in range(80)]


def rms(scene, start_s, end_s, band_hz):
    sections = scipy.signal.butter(2, band_hz, "bandpass", output="sos", fs=RATE)
    x = scipy.signal.sosfilt(sections, scene.samples[0])
    return np.sqrt(np.mean(x[:, round(start_s * RATE) : round(end_s * RATE)] ** 2))


def test_a_seed_gives_one_scene():
    one, same, other = (simulate_scene(seed, 100, 3) for seed in (1, 1, 2))
    np.testing.assert_array_equal(one.samples, same.samples)
    assert one.samples.shape == (3, 3, 5000) and not np.array_equal(one.samples, other.samples)
    assert all(len(event.sightings) == 3 for event in one.events)


def test_scenes_hold_every_class_and_every_disturbance(scenes):
    assert {e.label for s in scenes for e in s.events} == {*quakes.SHARES, "tremor"}
    kinds = {d.kind for s in scenes for d in s.disturbances}
    assert kinds == {*faults.SHARES, "gust", "traffic", "clipping"}
    assert all(np.isfinite(s.samples).all() and not s.samples[~s.real].any() for s in scenes)


def test_a_train_has_the_size_and_the_band_that_it_is_given():
    train, dice = Train(10, 7, 4, 0.3, rise_s=0.1, decay_s=2, hold_s=200), Dice(0)
    first, envelope = train.envelope(RATE, 300 * RATE, dice)
    x = carrier(train.spectrum(np.ones_like(HZ)), 1, len(envelope), RATE, dice)[0] * envelope
    hz, density = scipy.signal.welch(x, RATE)
    assert first == 10 * RATE and x[5 * RATE : 195 * RATE].std() == pytest.approx(7, rel=0.08)
    assert np.average(hz, weights=density) == pytest.approx(4, rel=0.06)


def test_the_samples_step_up_at_a_listed_sharp_onset_and_not_before(scenes):
    bands, steps, earlier = ((0.8, 2.5), (2.5, 5), (5, 10), (10, 20)), [], []
    for scene in (s for s in scenes if not s.disturbances):
        for seen in (event.sightings[0] for event in scene.events):
            if seen.contrast > 30 and seen.rise_s < 0.5 and 10 < seen.onset_s < 290:
                at = seen.onset_s
                steps.append(max(rms(scene, at, at + 2, b) / rms(scene, at - 2, at, b) for b in bands))
                earlier.append(rms(scene, at - 2, at, (1, 20)) / rms(scene, at - 4, at - 2, (1, 20)))
    assert len(steps) > 30 and min(steps) > 1.5 and np.median(earlier) < 1.1


def test_a_scene_with_an_empty_list_is_plain_noise():
    scenes = (simulate_scene(seed, 40) for seed in range(150))
    quiet = [s for s in scenes if not s.disturbances and all(e.sightings[0].contrast < 0.3 for e in s.events)]
    each = [[rms(s, at, at + 4, (1, 20)) for at in range(4, 40, 4)] for s in quiet]
    assert len(quiet) >= 5 and (np.max(each, 1) < 2 * np.median(each, 1)).all()


def test_the_scale_of_frequency_moves_the_volcanos_sources_alone():
    for label, moved in ("LP", 2), ("VT", 2), ("tremor", 2), ("regional", 1):
        low, high = (quakes.draw_source(label, 20, scale, Dice(3)) for scale in (Traits(1), Traits(2)))
        assert high.parts[0].centre_hz == pytest.approx(moved * low.parts[0].centre_hz)


def test_small_events_are_shorter():
    small, large = (quakes.draw_source("VT", size, Traits(), Dice(3)) for size in (2, 200))
    assert small.parts[0].decay_s < 0.6 * large.parts[0].decay_s


def test_a_regional_s_wave_follows_by_up_to_a_minute():
    dice = Dice(0)
    lags = [quakes.S_LAG * quakes.draw_source("regional", 20, Traits(), dice).travel_s for _ in range(300)]
    assert 7 < min(lags) < 10 and 55 < max(lags) <= 60
