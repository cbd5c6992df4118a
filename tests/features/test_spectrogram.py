import numpy as np
import pytest
import torch
from scipy import signal

from tremora.errors import TremoraError
from tremora.features.spectrogram import Spectrogram
from tremora.waveforms import Waveforms

RATE = 100.0
ALL = ("peak", "noise", "frame")


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def adapted(n=4096, rate=RATE, **settings):
    return Spectrogram(sampling_rate=rate, **settings).fit(noise(1, n)).adapted_


def draw(x, real=None, **settings):
    real = torch.ones_like(x, dtype=torch.bool) if real is None else real
    return adapted(x.shape[-1], **settings).renderer(x.shape[-1])(x * real, real)


def test_linear_image_matches_scipy():
    x = noise(1, 2048) * torch.linspace(0.1, 3, 2048)
    settings = {"scale": "linear", "low_hz": 0, "high_hz": 50, "height": 65, "window_s": 1.28}
    image = draw(x, **settings, channels=["peak"], db_range=50)[0, 0]
    padded = np.pad(x[0].numpy(), 48)
    power = signal.spectrogram(padded, RATE, "hann", 128, 96, detrend=False, return_onesided=False)[2][:65]
    expected = np.maximum(10 * np.log10(power / power.max()), -50)
    np.testing.assert_allclose((image - 2) / 4 * 50, expected, atol=0.01)


@pytest.mark.parametrize("scale", ["linear", "log", "mel"])
@pytest.mark.parametrize(("rate", "hz"), [(RATE, 7.0), (2000.0, 150.0)])
def test_a_tone_burst_lands_on_its_row_and_column(scale, rate, hz):
    sample = torch.arange(4096)
    x = torch.sin(2 * torch.pi * hz * sample / rate) * torch.exp(-(((sample - 40.5 * 64) / 100) ** 2))
    spectrogram = adapted(rate=rate, scale=scale)
    image = spectrogram.renderer(4096)(x[None], torch.ones(1, 4096, dtype=torch.bool))[0, 0]
    row, column = divmod(int(image.argmax()), 64)
    assert abs(row - np.abs(spectrogram.frequencies() - hz).argmin()) <= 1
    assert column == 40


def test_mel_rows_are_evenly_spaced_in_mels():
    mels = 2595 * np.log10(1 + adapted(rate=16000.0, scale="mel").frequencies() / 700)
    np.testing.assert_allclose(np.diff(mels), np.diff(mels).mean())


@pytest.mark.parametrize("gain", [1e-12, 1e-7, 1e9])
def test_gain_makes_no_difference(gain):
    x = noise(2, 4096)
    torch.testing.assert_close(draw(x * gain, channels=ALL), draw(x, channels=ALL), atol=1e-3, rtol=0)


def test_padding_looks_like_the_background():
    x = noise(8, 4096)
    x[:, 800:1300] *= 30
    padded, continuous = draw(x, (torch.arange(4096) < 2500).expand(8, -1)), draw(x)
    quieter_db = (continuous - padded)[..., 45:].mean((0, 2, 3)) / 4 * torch.tensor([60, 30, 60])
    assert ((quieter_db > 0) & (quieter_db < 4)).all()


def test_the_noise_channel_takes_out_a_steady_hum():
    hum = 10 * torch.sin(2 * torch.pi * 10 * torch.arange(4096) / RATE)
    image = draw(noise(1, 4096) + hum)[0].mean(-1)
    row = np.abs(adapted().frequencies() - 10).argmin()
    assert image[0, row] > 1.8
    assert image[1, row] < -1.8


@pytest.mark.parametrize("n", [2, 30, 1001, 70000])
def test_any_length_gives_a_finite_image_even_of_silence(n):
    x = torch.cat([noise(1, n), torch.zeros(1, n)])
    image = draw(x, x != 0, height=20, width=24, channels=ALL)
    assert image.shape == (2, 3, 20, 24)
    assert image.abs().max() <= 2


def test_describe_gives_each_live_trace_its_own_image():
    x = noise(2, 2, 3, 2048)
    x[0, 1] = 0
    spectrogram = adapted(2048, height=8, width=6)
    rows = spectrogram.describe(Waveforms.from_array(x, RATE))
    assert rows.event.tolist() == [0] * 3 + [1] * 6
    assert len(set(spectrogram.names())) == rows.values[0].numel()
    torch.testing.assert_close(rows.values[-1], draw(x[1, 1, 2:], height=8, width=6)[0], atol=1e-4, rtol=0)


def test_adapting_again_changes_nothing():
    once = adapted()
    assert once.fit(noise(1, 70000)).adapted_.get_params() == once.get_params()


def test_mixed_precision_does_not_reach_the_image():
    x = noise(2, 2048)
    with torch.autocast("cpu", torch.bfloat16):
        image = draw(x)
    assert torch.equal(image, draw(x))


def test_renderer_follows_the_device_and_stores_nothing(request):
    spectrogram = adapted(channels=ALL)
    request.getfixturevalue("fake_mode")
    with torch.device("cuda"):
        renderer, x = spectrogram.renderer(4096), torch.randn(2, 4096)
    assert renderer(x, x > 0).device.type == "cuda"
    assert not renderer.state_dict()


def test_a_range_beyond_nyquist_is_lowered_with_a_notice(caplog):
    assert adapted(high_hz=80).high_hz == 50
    assert "80 Hz" in caplog.text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scale": "mell"}, 'Did you mean "mel"'),
        ({"channels": ["nois"]}, 'Did you mean "noise"'),
        ({"low_hz": 0}, "above 0 for a log scale"),
        ({"low_hz": 45}, "Set low_hz below high_hz"),
        ({"overlap": 1}, "overlap must be"),
        ({"window_s": -1}, "window_s must be"),
        ({"window_s": 1e6}, "longer than the"),
        ({"height": 10**6}, "height must be"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(TremoraError, match=message):
        adapted(**settings)


def burst_over_noise(size, n=4096):
    rng, t = np.random.default_rng(0), np.maximum(np.arange(n) - 1000, 0)
    x = rng.standard_normal(n) + size * rng.standard_normal(n) * (t > 0) * np.exp(-t / 150)
    return Waveforms.from_array(x, 70.0)


def test_with_a_largest_snr_the_size_of_a_clear_event_makes_no_difference():
    def change(limit):
        images = Spectrogram(channels=["peak", "noise", "sharp"], max_snr_db=limit)
        small, large = (images.describe(burst_over_noise(size)).values for size in (100, 3000))
        return float((small - large).abs().mean())

    assert change(25) < 0.1 < 0.5 < change(None)


def test_a_largest_snr_leaves_a_fainter_event_as_it_is():
    plain, limited = (Spectrogram(max_snr_db=db).describe(burst_over_noise(3)).values for db in (None, 25))
    assert torch.equal(plain, limited)


def test_the_sharp_channel_places_an_onset_to_a_column():
    images = Spectrogram(channels=["peak", "sharp"], width=128).describe(burst_over_noise(300)).values[0]
    level = images.mean(1)
    peak, sharp = (level > level[:, 5:20].mean(1, keepdim=True) + 0.7).float().argmax(1).tolist()
    assert sharp in (30, 31) and peak < 30  # sample 1,000 lies in column 31


def test_the_kaiser_image_matches_scipy_with_the_thesiss_window():
    x = noise(1, 4096) * torch.linspace(0.1, 3, 4096)
    settings = {"scale": "linear", "low_hz": 0, "high_hz": 50, "height": 769, "overlap": 0.9}
    image = draw(x, **settings, taper="kaiser", channels=["peak"], db_range=50)[0, 0]
    power = signal.spectrogram(
        np.pad(x[0].numpy(), 480), RATE, ("kaiser", 18), 1024, 960, 1536, False, return_onesided=False
    )[2][:769]
    expected = np.maximum(10 * np.log10(power / power.max()), -50)
    np.testing.assert_allclose((image - 2) / 4 * 50, expected, atol=0.02)
