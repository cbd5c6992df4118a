import numpy as np
import pytest
import torch
from scipy import signal

from tremora.signal.onset import (
    CLEAR_DB,
    event_duration,
    event_level,
    event_onset,
    event_span,
    frame_power,
    masked_quantile,
    moving_mean,
    noise_level,
    power_and_noise,
    signal_level,
    trace_weight,
)

RATE = 100.0


def quake(seed=0, stations=4, onset=2000, n=6000, gain=30.0, decay=300):
    """Unit noise, and from `onset` a burst that decays exponentially: (1, station, 1, time)."""
    noise, burst = torch.randn(2, 1, stations, 1, n, generator=torch.Generator().manual_seed(seed))
    time = torch.arange(n) - onset
    return noise + gain * burst * torch.exp(-time.clamp_min(0) / decay) * (time >= 0)


def whole(x):
    return torch.ones_like(x, dtype=torch.bool)


@pytest.mark.parametrize("gain", [3, 30, 3000])
@pytest.mark.parametrize("onset", [500, 2007, 4990])
def test_onset_is_within_two_frames_at_any_strength(onset, gain):
    x = quake(onset, onset=onset, gain=gain)
    assert abs(int(event_onset(x, whole(x), RATE)) - onset) <= 32


def test_duration_is_the_length_of_a_steady_burst_whatever_the_record():
    x = quake(gain=0, n=12000)
    x[..., 2000:3500] *= 20
    for record in (x, x[..., 1000:5000]):
        assert float(event_duration(record, whole(record), RATE)) == pytest.approx(15, abs=2)


def test_bad_stations_do_not_move_the_onset():
    x = quake(stations=6)
    real = whole(x)
    x[0, 0], real[0, 0] = 0, False
    x[0, 1] = 1e4 * quake(1, 1, gain=0)
    x[0, 2, 0, 700] = 1e4
    x[0, 3, 0, 300:900], real[0, 3, 0, 300:900] = 0, False
    assert abs(int(event_onset(x, real, RATE)) - 2000) <= 32


def test_the_end_of_a_gap_is_no_onset():
    x = quake(gain=5, onset=4000)
    real = whole(x)
    real[..., 500:2500] = False
    assert abs(int(event_onset(x * real, real, RATE)) - 4000) <= 32


def test_swell_does_not_hide_an_event():
    x = quake(gain=5) + 30 * torch.sin(2 * torch.pi * 0.8 * torch.arange(6000) / RATE)
    assert abs(int(event_onset(x, whole(x), RATE)) - 2000) <= 32


def test_a_low_call_is_found_in_sound_at_a_high_rate():
    time = torch.arange(96000) / 48000
    x = quake(stations=1, n=96000, gain=0) + 3 * torch.sin(2 * torch.pi * 200 * time) * (
        (time - 1.25).abs() < 0.25
    )
    assert [int(at) / 48000 for at in event_span(x, whole(x), 48000.0)] == pytest.approx([1, 1.5], abs=0.07)


@pytest.mark.parametrize("seed", range(5))
def test_span_ignores_batch_padding_gain_and_trace_order(seed):
    x = quake(seed, gain=4, n=5003)
    batch = torch.zeros(2, 6, 3, 7000)
    batch[0, :4, :1, :5003] = x.flip(1) * 2.0**-30
    batch[1] = quake(9, 6, 5000, 7000)
    alone, among = event_span(x, whole(x), RATE), event_span(batch, batch != 0, RATE)
    assert [int(at[0]) for at in among] == [int(at) for at in alone]


@pytest.mark.parametrize("n", [1, 20, 500])
def test_an_event_without_samples_spans_nothing(n):
    x = torch.zeros(1, 2, 1, n)
    assert [int(at) for at in event_span(x, x != 0, RATE)] == [0, 0]
    assert not signal_level(x, x != 0, RATE).any()


def test_level_follows_the_signal_to_noise_ratio():
    x = quake(gain=0, stations=3)
    x[0, :, 0, 2000:3000] *= torch.tensor([1, 10, 100])[:, None]
    level = signal_level(x * 1e-7, whole(x), RATE).flatten()
    assert level[0] < 6
    assert (level[1:] - level[0]).tolist() == pytest.approx([20, 40], abs=1.5)
    weight = trace_weight(x, whole(x), RATE).flatten()
    assert 0 < weight[0] < 0.1 < 0.9 < weight[1] < weight[2] <= 1


def test_leaving_the_padding_out_changes_no_valid_frame():
    rng = np.random.default_rng(0)
    real = torch.from_numpy(np.arange(3000) < np.array([3000, 0, 40, 1601, 2999, 700, 1599])[:, None])
    real[3, 200:260] = real[4, :500] = False
    x, bank = torch.from_numpy(rng.normal(size=real.shape)).float() * real, rng.uniform(size=(3, 33))
    power, valid, noise = power_and_noise(x, real, 64, 16, bank)
    padded, expected = frame_power(x, real, 64, 16, bank)
    assert torch.equal(valid, expected)
    torch.testing.assert_close(power * valid, padded * valid)
    torch.testing.assert_close(noise, noise_level(padded, valid))


def test_frame_power_matches_scipy():
    x = quake(stations=1, n=1024, onset=300)[0, 0].double()
    power, valid = frame_power(x, whole(x), 64, 16, np.eye(33))
    frames = np.lib.stride_tricks.sliding_window_view((x[0] / x.abs().max()).numpy(), 64)[8::16]
    expected = signal.periodogram(frames, window="hann", detrend=False, return_onesided=False)[1][:, :33]
    np.testing.assert_allclose(power[0][:, valid[0, 0]].T, expected * 3 / 8, rtol=1e-8)


def test_masked_statistics_match_numpy():
    rng = np.random.default_rng(0)
    x, valid = rng.normal(size=(30, 57)), rng.random((30, 57)) < np.linspace(0.2, 1, 30)[:, None]
    holed, tensors = np.where(valid, x, np.nan), (torch.tensor(x), torch.tensor(valid))
    quantile = np.nanquantile(holed, 0.25, axis=1, method="lower")
    np.testing.assert_array_equal(masked_quantile(*tensors, 0.25)[:, 0], quantile)
    means = [np.nanmean(holed[i, max(j - 2, 0) : j + 3]) for i, j in np.argwhere(valid)]
    np.testing.assert_allclose(moving_mean(*tensors, 5)[valid], means)


@pytest.mark.slow
def test_everything_follows_the_device(fake_mode):
    x = torch.randn(2, 3, 1, 1000, device="cuda")
    for measure in (event_onset, event_duration, signal_level, trace_weight):
        assert measure(x, x > 0, RATE).device.type == "cuda"


def test_an_event_level_needs_several_stations_at_one_time():
    noise = torch.randn(4, 8, 1, 3000, generator=torch.Generator().manual_seed(0))
    x, real = noise.clone(), torch.ones_like(noise, dtype=torch.bool)
    x[1, :4, :, 1000:1600] *= 10  # 20 dB on half of the stations
    x[2, 0, :, 1000:1600] *= 10
    real[3, 1:] = False  # one station is all that there is
    x[3, 0, :, 1000:1600] *= 10
    quiet, event, glitch, alone = event_level(x * real, real, 50.0).tolist()
    assert quiet < CLEAR_DB / 2 and glitch < event / 2
    assert event == pytest.approx(21.5, abs=1.5) and alone == pytest.approx(21.5, abs=1.5)
