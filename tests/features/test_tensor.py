import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal, stats

from tremora.errors import TremoraError
from tremora.features.tensor import FeatureTensor
from tremora.waveforms import DataSummary, Waveforms

RATE = 50.0
LAYOUTS = ["fixed", "level", "pool"]


def bursts(events=3, stations=2, components=3, seed=0):
    """Simulated noise with a burst that is stronger on each further station."""
    x = np.random.default_rng(seed).normal(size=(events, stations, components, 1003))
    x[..., 300:600] *= 4 ** np.arange(1, stations + 1)[:, None, None]
    return x


def fitted(waveforms, **settings):
    return FeatureTensor(**settings).fit(waveforms).adapted_


def summary(series):
    windows = [part.mean(-1) for part in np.array_split(series, 10, -1)]
    moments = [
        series.mean(-1),
        series.std(-1),
        stats.skew(series, -1),
        stats.kurtosis(series, -1, fisher=False),
    ]
    return np.stack(windows + moments, -1)


def reference(x):
    psd = signal.welch(x, RATE, nperseg=512, noverlap=384)[1]
    domains = [np.abs(np.fft.rfftn(x, axes=(1, 2, 3))), psd, np.abs(signal.hilbert(x)), x]
    return np.concatenate([summary(series) for series in domains], -1)


@pytest.mark.parametrize("gain", [1e-9, 1.0, 1e8])
def test_attributes_match_scipy_at_any_amplitude(gain):
    x = gain * bursts()
    waveforms = Waveforms.from_array(x, RATE)
    ours, expected = fitted(waveforms).describe(waveforms).values.numpy(), reference(x)
    assert ours.shape == (3, 2, 3, 56)
    typical = np.abs(expected).mean((0, 2), keepdims=True)
    np.testing.assert_allclose(ours / typical, expected / typical, atol=1e-3)


def test_log_amplitudes_follow_from_the_linear_ones():
    x = 1e-7 * bursts()
    waveforms = Waveforms.from_array(x, RATE)
    ours = fitted(waveforms, amplitude="log", domain_mode=True).describe(waveforms).values.numpy()
    windows, mean, deviation, skewness, kurtosis = np.split(
        reference(x).reshape(3, 2, 3, 4, 14), range(10, 14), -1
    )
    shape = [np.arcsinh(skewness), np.log(kurtosis)]
    signed = np.concatenate([windows / deviation, mean / deviation, np.log(deviation), *shape], -1)
    positive = np.concatenate([np.log(abs(v)) for v in (windows / mean, mean, deviation / mean)] + shape, -1)
    np.testing.assert_allclose(ours[..., :3, :], positive[..., :3, :], atol=1e-3)
    np.testing.assert_allclose(ours[..., 3, :], signed[..., 3, :], atol=1e-3)


def test_a_missing_trace_is_zero_in_the_transform_and_nan_afterwards():
    x = bursts()
    x[0, 1, 2] = np.nan
    waveforms = Waveforms.from_array(x, RATE)
    ours = fitted(waveforms).describe(waveforms).values.numpy()
    assert np.isnan(ours[0, 1, 2]).all() and np.isnan(ours).sum() == 56
    fourier = summary(np.abs(np.fft.rfftn(np.nan_to_num(x), axes=(1, 2, 3))))
    np.testing.assert_allclose(ours[0, 0, :, :14], fourier[0, 0], rtol=1e-3)


@pytest.mark.parametrize("amplitude", ["linear", "log"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_event_does_not_depend_on_its_batch_or_its_stations_order(layout, amplitude):
    event = Waveforms.from_array(bursts(1, 3, 2)[..., :900], RATE)
    features = fitted(event, layout=layout, amplitude=amplitude, window_s=19.0)
    shuffled = replace(
        event, samples=event.samples.flip(1), real=event.real.flip(1), stations=(event.stations[0][::-1],)
    )
    batch = Waveforms.concat([Waveforms.from_array(1e4 * bursts(1, 5, seed=1), RATE), shuffled])
    alone = features.describe(event).values
    assert alone.isfinite().all() and alone[0].numel() == len(features.names())
    torch.testing.assert_close(features.describe(batch).values[1:], alone, rtol=1e-4, atol=1e-4)


def test_level_puts_the_clearest_station_first_and_leaves_spare_places_empty():
    waveforms = Waveforms.from_array(bursts(), RATE)
    ordered = fitted(waveforms, layout="level", n_stations=4).describe(waveforms).values
    named = fitted(waveforms, stations=["S1", "S0", "X", "Y"]).describe(waveforms).values
    torch.testing.assert_close(ordered, named, equal_nan=True)
    assert ordered[:, 2:].isnan().all()


def test_pool_is_the_mean_of_the_stations_that_have_each_component():
    x = bursts(1)
    each = [reference(x[:, :1])[0, 0], reference(x[:, 1:] * [[1], [1], [0]] + 1e-12 * x[:, 1:])[0, 0]]
    x[0, 1, 2] = np.nan
    waveforms = Waveforms.from_array(x, RATE)
    ours = fitted(waveforms, layout="pool").describe(waveforms).values[0, 0].numpy()
    np.testing.assert_allclose(ours[:2], np.mean(each, 0)[:2], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(ours[2], each[0][2], rtol=1e-3, atol=1e-5)


def test_auto_pools_changing_stations_with_a_notice(caplog):
    steady = DataSummary(RATE, "counts", 20.0, {"B": 1.0, "A": 0.9, "C": 0.1}, 2, 3)
    with caplog.at_level(logging.WARNING, "tremora"):
        assert FeatureTensor().adapted(steady).modes()["station"] == ["A", "B"] and not caplog.text
        changing = FeatureTensor().adapted(replace(steady, stations={"A": 0.7, "B": 0.7, "C": 0.6}))
    assert changing.layout == "pool" and "stations change" in caplog.text
    assert changing.adapted(steady).get_params() == changing.get_params()


def test_an_event_with_none_of_the_stations_has_no_row(caplog):
    waveforms = Waveforms.from_array(bursts(), RATE)
    elsewhere = replace(waveforms, stations=(("S0", "S1"), ("X", "Y"), ("X", "S0")))
    assert fitted(waveforms).describe(elsewhere).event.tolist() == [0, 2]
    assert "none of the feature tensor's stations" in caplog.text


@pytest.mark.parametrize(
    "settings",
    [
        {"n_windows": 0},
        {"n_windows": 600},
        {"welch_samples": 4},
        {"window_s": 0.0},
        {"window_s": float("inf")},
        {"stations": ["A", "A"]},
        {"stations": ["A"], "layout": "pool"},
        {"n_stations": 0, "layout": "level"},
    ],
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(TremoraError, match=r"features\."):
        FeatureTensor(sampling_rate=RATE, **settings).fit(bursts(1))


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_tensors_stay_on_their_device(layout, fake_mode):
    features = FeatureTensor(layout=layout, amplitude="log")
    features = features.adapted(DataSummary(RATE, "counts", 20.0, {"A": 1.0, "B": 1.0}, 2, 3))
    x = torch.zeros(2, 2, 3, 900, device="meta")
    waveforms = Waveforms(x, x > 0, RATE, (("A", "B"),) * 2, (None,) * 2, (None,) * 2)
    assert features.tensors(waveforms).device == x.device


def test_pooling_by_signal_gives_a_station_of_noise_little_say():
    clear = bursts(1, 1) * np.where(abs(np.arange(1003) - 450) < 150, 10, 1)
    both = np.concatenate([clear, np.random.default_rng(1).normal(size=clear.shape)], 1)

    def pooled(x, weighting):
        waveforms = Waveforms.from_array(x, RATE)
        features = fitted(waveforms, layout="pool", amplitude="log", weighting=weighting)
        return features.describe(waveforms).values

    alone, noise = pooled(clear, "equal"), pooled(both[:, 1:], "equal")
    torch.testing.assert_close(pooled(both, "equal"), (alone + noise) / 2)
    assert (pooled(both, "signal") - alone).norm() < 0.1 * (noise - alone).norm()
