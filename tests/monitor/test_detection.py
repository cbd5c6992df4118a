"""Simulated swarms, tremor and noise, and real recordings."""

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.signal
from pandas.testing import assert_frame_equal

import tremora
from tremora.data import simulate

pytestmark = pytest.mark.slow

T0, RATE = obspy.UTCDateTime(2020, 1, 1), 50


def recorded(motion):
    return simulate.as_stream(motion, T0, RATE).select(channel="HHZ")


def tremor(rng, duration_s, band_hz, rise_s):
    sections = scipy.signal.butter(3, band_hz, "bandpass", output="sos", fs=RATE)
    x, t = (
        scipy.signal.sosfilt(sections, rng.standard_normal(duration_s * RATE)),
        np.arange(duration_s * RATE) / RATE,
    )
    return 6 * x / x.std() * np.minimum(np.minimum(t, t[::-1]) / rise_s, 1)


@pytest.mark.parametrize("label", ["VT", "LP", "hybrid"])
def test_a_swarm_with_an_event_every_ten_seconds_is_counted(model, label):
    swarm = simulate.simulate_recording([(200 + 10 * i, label) for i in range(50)], 800, seed=11)
    found = tremora.scan(model, swarm.select(channel="HHZ"))
    assert 45 <= len(found) <= 55


def test_a_small_event_beside_a_large_one_is_classed_by_itself(model, seconds, tmp_path, no_report):
    rng = np.random.default_rng(2)
    motion = simulate.noise(rng, 200 * RATE, RATE)
    for origin, label, peak in ((80, "LP", 40), (100, "VT", 400)):
        event = simulate.ground_motion(label, rng, 42 * RATE, RATE)
        motion[..., origin * RATE :][..., : 42 * RATE] += event * peak / np.abs(event).max()
    found = tremora.scan(model, recorded(motion), output=tmp_path, overrides=["scan.formats=windows"])
    np.testing.assert_allclose(seconds(found["start"]), [81, 101], atol=1.5)
    assert pd.read_csv(tmp_path / "windows.csv")["end"][0] == found["start"][1]
    assert found["p_LP"][0] > 0.5 > found["p_LP"][1]


@pytest.mark.parametrize(("band_hz", "rise_s"), [((1.0, 4.0), 600), ((1.6, 1.9), 300), ((1.0, 4.0), 1)])
def test_an_hour_of_tremor_is_one_event_and_an_earthquake_in_it_is_found(model, seconds, band_hz, rise_s):
    rng = np.random.default_rng(5)
    motion = simulate.noise(rng, 4800 * RATE, RATE)
    motion[..., 700 * RATE : 4300 * RATE] += tremor(rng, 3600, band_hz, rise_s)
    quake = simulate.ground_motion("VT", rng, 42 * RATE, RATE)
    motion[..., 2500 * RATE :][..., : 42 * RATE] += quake * 80 / np.abs(quake).max()
    found = tremora.scan(model, recorded(motion))
    start, end = seconds(found["start"]), seconds(found["end"])
    assert len(found) == 2
    assert 695 < start[0] < 705 + rise_s / 5 and 4280 - rise_s / 5 < end[0] < 4320
    assert 2500 < start[1] < 2503 and end[1] < 2540
    assert found["predicted"][0] == "unknown"  # this model has never seen tremor
    assert_frame_equal(tremora.scan(model, recorded(motion), overrides=["scan.chunk_s=470"]), found)


def test_noise_and_one_stations_glitches_make_no_events(model):
    motion = simulate.noise(np.random.default_rng(0), 3600 * RATE, RATE)
    motion[0, 0, :: 100 * RATE] += 1e4
    motion[1, 0, 1837 * RATE :] += 500
    assert tremora.scan(model, recorded(motion)).empty


def test_an_unfamiliar_signal_is_listed_as_unknown(model):
    motion = simulate.noise(np.random.default_rng(0), 200 * RATE, RATE)
    t = np.arange(30 * RATE) / RATE
    motion[..., 100 * RATE : 130 * RATE] += 300 * np.sin(2 * np.pi * 17 * t) * np.hanning(len(t)) ** 0.2
    assert tremora.scan(model, recorded(motion))["predicted"].tolist() == ["unknown"]


@pytest.mark.parametrize("name", ["st_helens_2004_continuous", "redoubt_2009_continuous"])
def test_listed_real_events_get_an_onset_of_their_own(model, real_data, name):
    found = tremora.scan(model, real_data / name, reference=real_data / name / "catalog.csv")
    assert found.attrs["reference"]["recall"] >= 0.85
    assert found.attrs["reference"]["onset_error_s"] < 1.5
