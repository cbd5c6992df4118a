"""Each value of the PSD, MFCC, EMD and wavelet sets against a plain statement of its definition."""

import numpy as np
import pytest
import pywt
from scipy import fft, signal, stats
from scipy.spatial.distance import pdist
from torchaudio.functional import melscale_fbanks

from tremora.features.emd import EMDFeatures
from tremora.features.mfcc import MFCCFeatures
from tremora.features.psd import PSDFeatures
from tremora.features.wavelet import WaveletFeatures
from tremora.signal.emd import EMD
from tremora.signal.entropy import multiscale_entropy

RATE = 100.0
T = np.arange(1500) / RATE


@pytest.fixture(params=[1.0, 1e-7])
def x(request):
    noise = signal.lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).normal(size=len(T)))
    return (request.param * noise * (0.1 + T * np.exp(-T / 2))).astype(np.float32).astype(float)


def described(features, x, rate=RATE):
    values = features.set_params(sampling_rate=rate).fit_transform(x[None])[0]
    return dict(zip(features.get_feature_names_out(), values, strict=True))


def assert_equal(values, expected, atol=0):
    assert values.keys() == expected.keys()
    for name, value in values.items():
        assert value == pytest.approx(expected[name], rel=1e-3, abs=atol), name


def moment(z, order):
    return np.mean(((z - z.mean()) / z.std(ddof=1)) ** order)


def position_moments(position, weights):
    mean = np.average(position, weights=weights)
    variance, third, fourth = (np.average((position - mean) ** k, weights=weights) for k in (2, 3, 4))
    return {
        "centroid": mean,
        "bandwidth": variance**0.5,
        "mean_skewness": np.sign(third) * abs(third / variance**1.5) ** 0.5,
        "mean_kurtosis": fourth**0.5 / variance,
    }


def plain_mfcc(density, rate):
    filters = melscale_fbanks(257, 0, rate / 2, 26, int(rate)).double().numpy()
    return fft.dct(np.log(density @ filters), norm="ortho")


def test_psd_has_the_257_welch_bins(x):
    hz, density = signal.welch(x, RATE, "boxcar", 512, 256)
    linear, decibels = described(PSDFeatures(decibels=False), x), described(PSDFeatures(), x)
    np.testing.assert_allclose(list(linear.values()), density, rtol=1e-4, atol=1e-12 * density.max())
    np.testing.assert_allclose(list(decibels.values())[1:], 10 * np.log10(density[1:]), atol=1e-3)
    assert list(decibels) == [f"dB at {f:.2f} Hz" for f in hz]


@pytest.mark.parametrize("rate", [100, 8000])
def test_mfcc_equals_its_definition(x, rate):
    density = signal.spectrogram(x, rate, "hann", 512, 256)[2].T
    values = list(described(MFCCFeatures(), x, rate).values())
    np.testing.assert_allclose(values, plain_mfcc(density, rate).mean(0), atol=3e-3)


def plain_distribution(z):
    p = np.histogram(z, 30)[0] / len(z)
    return {
        "log_mean": np.log10(z.mean()),
        "log_std": np.log10(z.std(ddof=1)),
        "skewness": moment(z, 3),
        "kurtosis": moment(z, 4),
        "max_over_mean": z.max() / z.mean(),
        "shannon": stats.entropy(p, base=2),
        "renyi": -np.log2(p @ p),
        "silence": np.mean(z < 0.2 * z.max()),
    }


def plain_attributes(mode):
    energy, envelope = mode**2, abs(signal.hilbert(mode))
    hz, density = signal.welch(mode, RATE, "hann", 512, 384)
    start, end = np.quantile(T, [0.05, 0.95], weights=energy, method="inverted_cdf")
    time = {
        "duration": end - start,
        "zero_crossing_rate": np.sum(mode[1:] * mode[:-1] < 0) / len(mode),
        "log_std": np.log10(mode.std(ddof=1)),
        "kurtosis": moment(mode, 4),
        "log_energy": np.log10(energy.sum() / RATE),
        "log_energy_max": np.log10(energy.max()),
        "energy_argmax": T[energy.argmax()],
        "energy_increment": np.diff(energy).max() / energy.max(),
        "energy_decrement": np.diff(energy).min() / energy.max(),
        "envelope_rise_over_fall": np.log10((envelope.argmax() + 1) / (len(mode) - envelope.argmax())),
        **position_moments(T, energy),
        **{f"envelope_{name}": value for name, value in plain_distribution(envelope).items()},
    }
    spectrum = {
        "log_max": np.log10(density.max()),
        "argmax": hz[density.argmax()],
        "increment": np.diff(density).max() / density.max(),
        "decrement": np.diff(density).min() / density.max(),
        **{
            f"quartile_{k}": np.quantile(hz, k / 4, weights=density, method="inverted_cdf") for k in (1, 2, 3)
        },
        **position_moments(hz, density),
        **plain_distribution(density),
    }
    cepstrum = {
        f"mfcc_{k}": plain_mfcc(density + 1e-12 * energy.max() / RATE / 10, RATE)[k] for k in range(13)
    }
    domains = {"time": time, "spectrum": spectrum, "cepstrum": cepstrum}
    return {f"{domain}.{name}": value for domain, values in domains.items() for name, value in values.items()}


def test_emd_attributes_equal_their_definitions_on_the_modes_with_most_variance(x):
    modes = EMD().modes(x)
    strongest = modes[modes.var(1) >= np.sort(modes.var(1))[-3]]
    expected = {
        f"imf{k + 1}.{n}": v for k, mode in enumerate(strongest) for n, v in plain_attributes(mode).items()
    }
    assert len(expected) == 3 * 54
    assert_equal(described(EMDFeatures(duration=False), x), expected, atol=5e-3)


def test_without_emd_the_trace_itself_is_described(x):
    expected = {f"trace.{name}": value for name, value in plain_attributes(x).items()}
    assert_equal(described(EMDFeatures(method="none", duration=False), x), expected, atol=5e-3)


def plain_multiscale_entropy(z):
    def sample_entropy(y):
        templates = np.lib.stride_tricks.sliding_window_view(y, 3)
        b, a = (np.sum(pdist(templates[:, :m], "chebyshev") <= 0.15 * z.std()) for m in (2, 3))
        return np.log(b / a)

    return np.mean([sample_entropy(z[: len(z) // s * s].reshape(-1, s).mean(1)) for s in range(1, 6)])


def test_multiscale_entropy_of_long_white_noise_is_near_its_closed_form():
    expected = np.mean([-np.log(2 * stats.norm.cdf(0.15 * np.sqrt(s / 2)) - 1) for s in range(1, 6)])
    x = np.random.default_rng(0).normal(size=(1, 200_000))
    assert multiscale_entropy(x)[0] == pytest.approx(expected, rel=0.02)


def rms_curve(z):
    frames = np.split(z, np.arange(1, 60) * len(z) // 60)
    return np.array([np.sqrt(np.mean(frame**2)) for frame in frames if len(frame)])


def peaks(z):
    return z[signal.find_peaks(np.pad(z, 1))[0] - 1]


def plain_common(z, position):
    moments = position_moments(position, z**2)
    return {
        "centroid": moments["centroid"],
        "bandwidth": moments["bandwidth"],
        "entropy": stats.entropy(z**2, base=2),
        "kurtosis": moment(z, 4),
        "multiscale_entropy": plain_multiscale_entropy(z),
        "peak_to_peak": np.ptp(z),
        "rms": np.sqrt(np.mean(z**2)),
        "rms_peak_to_peak": np.ptp(rms_curve(z)),
        "rms_energy": rms_curve(z).mean(),
        "rms_peak_density": len(peaks(rms_curve(z))) / 60,
    }


def test_the_80_parameters_equal_their_definitions(x):
    modulus, hz = abs(np.fft.rfft(x)), np.fft.rfftfreq(len(x), 1 / RATE)
    spectrum = modulus / modulus.max()
    groups = {
        "time": {
            **plain_common(x, T),
            "peak_s": T[abs(x).argmax()],
            "zero_crossings": np.sum(x[1:] * x[:-1] < 0) / T[-1],
        },
        "spectrum": {
            **plain_common(spectrum, hz),
            "high_peaks": np.sum(peaks(spectrum) > 0.9),
            "energy": np.sum(spectrum**2) * hz[1],
            "peak": 2 * modulus.max() / len(x),
            "peak_hz": hz[spectrum.argmax()],
            "mid_peak_hz": hz[(spectrum * (hz >= 10) * (hz < 20)).argmax()],
            "high_peak_hz": hz[(spectrum * (hz >= 20) * (hz < 30)).argmax()],
            **{f"rms_peak_{k}": np.sort(peaks(rms_curve(spectrum)))[-k] for k in (1, 2, 3)},
        },
    }
    bands = pywt.wavedec(x, "sym10", level=6)
    for name, c in zip(["A6", "D6", "D5", "D4", "D3", "D2", "D1"], bands, strict=True):
        rate, n_fft = RATE / 2 ** int(name[1]), 2 * fft.next_fast_len(-(-len(c) // 2), real=True)
        band_modulus = abs(np.fft.rfft(c, n_fft))
        aliased = band_modulus.argmax() * rate / n_fft
        groups[name] = {
            "mean": abs(c).mean(),
            "peak_hz": aliased if name == "A6" else rate - aliased,
            "energy_percent": 100 * np.sum(c**2) / sum(np.sum(band**2) for band in bands),
            "peak_to_peak": np.ptp(c),
            "peak": 2 * band_modulus.max() / len(c),
            "rms": np.sqrt(np.mean(c**2)),
            "rms_peak_to_peak": np.ptp(rms_curve(c)),
        }
    expected = {
        f"{group}.{name}": value for group, values in groups.items() for name, value in values.items()
    }
    assert len(expected) == 80
    assert_equal(described(WaveletFeatures(), x), expected)


@pytest.mark.parametrize(("hz", "band"), [(0.3, "A6"), (2.1, "D5"), (8.0, "D3"), (41.0, "D1")])
def test_a_tone_is_found_at_its_frequency_in_its_wavelet_band(hz, band):
    values = described(WaveletFeatures(domains=["wavelet"]), np.sin(2 * np.pi * hz * np.arange(12000) / RATE))
    assert values[f"{band}.peak_hz"] == pytest.approx(hz, abs=0.02)
    assert values[f"{band}.energy_percent"] > 75


def test_x21_is_the_strongest_sinusoid_from_10_to_20_hz():
    t = np.arange(6000) / RATE
    x = sum(size * np.sin(2 * np.pi * hz * t) for size, hz in [(5, 3), (2, 12), (1, 17), (3, 25)])
    peaks = [described(WaveletFeatures(peak_band=band), x)["spectrum.peak"] for band in ("mid", "all")]
    assert peaks == pytest.approx([2, 5], rel=1e-3)
