import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
import torch

from tremora.data.simulate import simulate_recording
from tremora.simulate import waves
from tremora.simulate.draws import Draws
from tremora.simulate.records import AIR, GROUND, N_SAMPLES, Paths, ground_motion, simulate
from tremora.simulate.sources import SEISMIC, SOUND, SourceKind, Sources
from tremora.simulate.stations import recorded, with_faults
from tremora.simulate.volcano import CLASSES


def motion(kind, medium=GROUND, n=32, travel_s=0.01, t_star_s=0.0, s_over_p=0.0, **changes):
    """Sources of one part, which begin a fifth of the way into the record."""
    draws = Draws(0)
    sources = Sources.draw(n, {"only": kind}, medium.duration_s, draws)
    sources = replace(sources, size=torch.tensor([1.0, 0, 0]).view(1, 3, 1).repeat(n, 1, 1), **changes)
    values = (0.2 * medium.duration_s, travel_s, t_star_s, s_over_p, 0.0)
    return ground_motion(sources, Paths(*(torch.full((n, 1, 1), v) for v in values)), medium, draws).numpy()


def test_a_seed_always_gives_the_same_demo_events():
    stream = simulate_recording([(10.0 + 50 * i, label) for i, label in enumerate(CLASSES)], 400, seed=1)
    released = [1367307, 1470441, 1395051, 2259678, 512616, 523045, 494524, 1126952]
    assert [int(np.abs(trace.data).sum()) for trace in stream] == released


@pytest.mark.parametrize("medium", [GROUND, AIR])
def test_a_seed_repeats_a_batch_and_leaves_the_global_generator_alone(medium):
    before = torch.get_rng_state()
    first, again, other = (simulate(medium, 8, 3, Draws(seed)) for seed in (5, 5, 6))
    assert torch.equal(first.samples, again.samples) and not torch.equal(first.samples, other.samples)
    assert torch.equal(torch.get_rng_state(), before)
    assert first.samples.shape == (24, N_SAMPLES) and first.samples.isfinite().all()
    assert not first.samples[~first.real].any()


@pytest.mark.parametrize(("medium", "name"), [*((GROUND, n) for n in SEISMIC), *((AIR, n) for n in SOUND)])
def test_every_kind_is_silent_until_it_begins(medium, name):
    x = motion(replace(medium.kinds[name], rise_s=(0.01, 0.02)), medium, n=8)
    assert np.abs(x[:, : N_SAMPLES // 6]).max() < 1e-3
    np.testing.assert_allclose(np.abs(x).max(1), 1, rtol=1e-5)


def test_noise_has_unit_power_and_the_spectrum_asked_for():
    hz = torch.fft.rfftfreq(4096, 0.01)
    gain = waves.band(hz, 10.0, 0.5)
    x = Draws(0).noise(gain.expand(200, -1)).numpy()
    assert x.var() == pytest.approx(1, rel=0.02)
    f, power = scipy.signal.welch(x, 100, nperseg=256)
    expected = np.interp(f, hz, gain**2)
    np.testing.assert_allclose(power.mean(0) / power.mean(0).max(), expected, atol=0.03)


def test_a_geophone_matches_scipy():
    hz, w = np.geomspace(0.05, 30, 50), 2 * np.pi
    _, response = scipy.signal.freqs([1, 0, 0], [1, math.sqrt(2) * w, w**2], 2 * np.pi * hz)
    np.testing.assert_allclose(waves.geophone(torch.tensor(hz), 1.0), np.abs(response), rtol=1e-9)


def test_the_spectral_ratio_of_two_paths_gives_their_attenuation():
    kind = SourceKind(1, (8, 8), (1.5, 1.5), (0.1, 0.1), (10, 10))
    (f, near), (_, far) = (scipy.signal.welch(motion(kind, t_star_s=t), 70) for t in (0.0, 0.03))
    slope = np.polyfit(f[10:100], np.log(far.mean(0) / near.mean(0))[10:100], 1)[0]
    assert -slope / (2 * np.pi) == pytest.approx(0.03, rel=0.03)


def test_the_s_wave_follows_the_p_wave_by_the_ratio_of_their_speeds():
    kind = SourceKind(1, (8, 8), (1, 1), (0.02, 0.02), (0.3, 0.3))
    power = np.square(motion(kind, travel_s=8.0, s_over_p=6.0)).mean(0)
    p = np.argmax(power > 1e-3 * power.max())
    s = np.argmax(power > 0.15 * power.max())
    assert (s - p) / 70 == pytest.approx(8 * (math.sqrt(3) - 1), abs=0.6)


def test_a_gliding_tone_moves_by_its_octaves_and_has_overtones():
    kind = SourceKind(1, (3, 3), (1, 1), (0.1, 0.1), (40, 40), tonal=True, roughness=0)
    x = motion(kind, glide=torch.ones(32, 3, 1))
    f, t, power = scipy.signal.spectrogram(x, 70, "hann", nperseg=256, nfft=2048)
    early, late = (np.abs(t - at).argmin() for at in (16, 46))
    pitch = f[power.argmax(1)]
    assert np.median(np.log2(pitch[:, late] / pitch[:, early])) == pytest.approx(
        (t[late] - t[early]) / 40, rel=0.1
    )
    first = power[0, :, early].argmax()
    assert power[0, 2 * first, early] > 30 * power[0, int(1.5 * first), early]


def test_sizes_run_from_barely_visible_to_a_thousand_times_that():
    peaks = simulate(GROUND, 200, 1, Draws(0)).samples.abs().amax(1)
    assert peaks.min() < 6 and peaks.max() > 2000


def test_some_records_are_clipped_spiked_gapped_or_short():
    x = 100 * torch.sin(0.3 * torch.arange(1000.0)).expand(1000, -1)
    samples, real = with_faults(x, Draws(0))
    peak, runs = samples.abs().amax(1), (real[:, 1:] & ~real[:, :-1]).sum(1) + real[:, 0]
    for fault in (peak < 90, peak > 101, runs > 1, ~real[:, -1]):
        assert 0.005 < fault.float().mean() < 0.6


def test_a_station_records_any_length():
    samples, real = recorded(Draws(0).normal(4, 333), (30, 300), Draws(1))
    assert samples.shape == real.shape == (4, 333)
