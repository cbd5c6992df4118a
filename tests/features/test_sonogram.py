import numpy as np
import pytest
import torch
from obspy.signal.trigger import classic_sta_lta
from scipy import signal

from tremora.errors import TremoraError
from tremora.features.sonogram import Sonogram
from tremora.waveforms import DataSummary, Waveforms

TABLE_ONE_HZ = [0, 0.315, 0.630, 1.102, 1.889, 2.992, 4.567, 6.772, 9.921, 14.331, 20]


def quake(onset_s, hz=6.0, length_s=150):
    """Three components at 40 Hz: a steady hum in the trigger's bands, then a decaying tone."""
    t = np.arange(length_s * 40) / 40 - onset_s
    hum = sum(np.sin(2 * np.pi * f * t) for f in (3, 6.5, 10))
    return np.outer([1, 0.5, 2], hum + 40 * np.sin(2 * np.pi * hz * t) * np.exp(-abs(t) / 10) * (t > 0))


def adapted(**settings):
    return Sonogram(sampling_rate=40, **settings).fit(quake(40)[None]).adapted_


def rows(features, x):
    return features.describe(Waveforms.from_array(x, 40))


def test_the_papers_data_gets_the_papers_settings():
    features = adapted()
    assert (features.before_s, features.after_s, features.window) == (30, 95, 256)
    assert features.trigger_bands_hz == [[2, 4], [4, 8], [8, 12]]
    assert rows(features, quake(40)[None]).values.shape == (1, 3, 11, 95)
    assert len(set(features.names())) == 3 * 11 * 95


@pytest.mark.parametrize(("normalize", "axes"), [("band", 2), ("trace", (1, 2))])
def test_sonogram_matches_scipy(normalize, axes):
    x = np.random.default_rng(0).normal(size=(3, 6000))
    x -= x.mean(1, keepdims=True)
    hz, _, stft = signal.spectrogram(x[:, :5050], 40, "hann", 256, 205, detrend=False, mode="complex")
    band = np.searchsorted(TABLE_ONE_HZ, hz)
    energy = np.stack([(abs(stft[:, band == b]) ** 2).sum(1) for b in range(11)], 1)
    ours = rows(adapted(align="none", normalize=normalize), 1e-9 * x[None]).values[0]
    np.testing.assert_allclose(ours, energy / energy.sum(axes, keepdims=True), atol=1e-6)


def test_onsets_follow_algorithm_one():
    noise = np.random.default_rng(0).normal(size=(4, 6000))
    x = noise + [
        quake(t, hz)[0] * gain for t, hz, gain in [(30, 3, 1), (45, 6, 1), (50, 10, 1), (60, 6, 0.02)]
    ]
    expected = []
    for band in [2, 4], [4, 8], [8, 12]:
        taps = signal.firwin(81, band, pass_zero=False, fs=40)
        ratio = np.array([classic_sta_lta(np.convolve(trace, taps, "same"), 40, 800) for trace in x])
        expected.append((ratio > np.minimum(4, 0.3 * ratio.max(1, keepdims=True))).argmax(1))
    onsets = adapted().onsets(torch.tensor(x), torch.ones(4, 6000, dtype=torch.bool))
    np.testing.assert_array_equal(onsets, np.min(expected, 0))


def test_a_late_event_has_the_same_sonogram():
    early, late = rows(adapted(), np.stack([quake(35), quake(47)])).values
    torch.testing.assert_close(early[:, 3:], late[:, 3:], atol=1e-3, rtol=0)


def test_a_row_is_a_live_station_whatever_its_batch_holds():
    x = np.zeros((3, 2, 3, 6000))
    x[0, 0], x[2, 0], x[2, 1, 0, :3000] = quake(30), quake(40), quake(33, length_s=75)[0]
    x[2, 1, 0, 3000:] = np.nan
    features = adapted()
    together, alone = rows(features, x), rows(features, x[2:, 1:, :1, :3000])
    assert together.event.tolist() == [0, 2, 2]
    assert together.values[2].isnan().all(-1).all(-1).tolist() == [False, True, True]
    torch.testing.assert_close(together.values[2:], alone.values, equal_nan=True, atol=1e-4, rtol=0)
    assert rows(features, x[1:2]).values.shape == (0, 3, 11, 95)


@pytest.mark.parametrize(("rate", "duration_s"), [(2000, 2), (75.19, 45), (20, 600), (100, 0.2)])
def test_automatic_settings_fit_any_data(rate, duration_s):
    data = DataSummary(rate, "counts", duration_s, {}, 1, 1)
    features = Sonogram().adapted(data)
    assert features.adapted(data).get_params() == features.get_params()
    x = np.random.default_rng(0).normal(size=int(rate * duration_s))
    np.testing.assert_allclose(features.describe(Waveforms.from_array(x, rate)).values.sum(-1), 1, rtol=1e-5)


def test_a_trigger_band_above_nyquist_is_refused():
    with pytest.raises(TremoraError, match="between 0 and 20 Hz"):
        adapted(trigger_bands_hz=[[10, 25]])


def test_sonograms_follow_the_device(request):
    features = adapted()
    request.getfixturevalue("fake_mode")
    x = torch.empty(2, 3, 6000, device="meta")
    values = features.sonograms(x, torch.ones_like(x, dtype=torch.bool))
    assert (values.device.type, values.shape) == ("meta", (2, 3, 11, 95))


def test_a_pick_keeps_a_station_off_an_early_burst_of_noise():
    rng = np.random.default_rng(0)
    x = np.stack([quake(70), quake(72), quake(74)]) + 0.3 * rng.normal(size=(3, 3, 6000))
    quiet = x.copy()
    x[1, :, 1400:1440] += 8 * np.sin(2 * np.pi * 6 * np.arange(40) / 40)  # at 35 s, on one station
    expected = rows(adapted(align="pick"), quiet[None]).values[1, :, 6]
    picked, triggered = (rows(adapted(align=way), x[None]).values[1, :, 6] for way in ("pick", "trigger"))
    torch.testing.assert_close(picked, expected, atol=1e-3, rtol=0)
    assert (triggered - expected).abs().max() > 0.05


def test_a_pick_moves_to_the_first_trigger_near_it_or_else_stays():
    x = torch.tensor(np.stack([quake(onset)[0] for onset in (58, 60, 67, 90, 1000)]))
    onsets = adapted().onsets(x, torch.ones_like(x, dtype=torch.bool), torch.full((5,), 60 * 40))
    np.testing.assert_allclose(onsets / 40, [58, 60, 67, 60, 60], atol=0.5)
