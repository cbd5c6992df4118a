import numpy as np
import pytest
import scipy.signal

from tremora.data import simulate_recording
from tremora.signal.faults import mended, plateaus
from tremora.signal.gaps import bridge


def background(rate, seed=0, seconds=80):
    """Noise of about 10 counts, on an offset and ocean swell, with the time from the middle."""
    rng, t = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate - seconds / 2
    noise = scipy.signal.lfilter([1], [1, -0.5], rng.normal(0, 8, len(t)))
    return t - rng.random() / rate, 5000 + 60 * np.sin(t + seed) + noise


def oscillator(hz, damping):
    def answer(t, rate):
        omega = 2 * np.pi * hz
        y = np.zeros(len(t))
        y[t >= 0] = scipy.signal.impulse(
            ([1], [1, 2 * damping * omega, omega**2]), T=t[t >= 0] - t[t >= 0][0]
        )[1]
        return y / np.abs(y).max()

    return answer


def between(start, end):
    return lambda t, rate: 1.0 * ((t >= start) & (t < end))


FAULTS = {
    "one sample": ("spike", lambda t, rate: between(0, 1 / rate)(t, rate)),
    "three samples": ("spike", lambda t, rate: between(0, 3 / rate)(t, rate)),
    "filtered spike": ("spike", lambda t, rate: np.sinc(0.85 * t * rate) * np.exp(-((t * rate / 12) ** 2))),
    "offset for 2 s": ("burst", between(0, 2)),
    "garbage": ("burst", lambda t, rate: between(0, 1.5)(t, rate) * np.cos((t * rate) ** 2) * 5),
    "step": ("step", between(0, np.inf)),
    "step that decays": ("step", lambda t, rate: (t >= 0) * np.exp(-t.clip(0) / 2)),
    "1 Hz sensor": ("pulse", oscillator(1, 0.7)),
    "2 Hz sensor": ("pulse", oscillator(2, 0.4)),
    "geophone": ("pulse or, at a low rate, spike", oscillator(4.5, 0.6)),
    "5 s sensor": ("pulse", oscillator(0.2, 0.7)),
    "overdamped sensor": ("pulse", oscillator(1, 1.3)),
}


def in_band(x, rate):
    filtered = scipy.signal.sosfiltfilt(scipy.signal.butter(4, [0.8, 18], "band", fs=rate, output="sos"), x)
    return filtered[round(10 * rate) : -round(10 * rate)]


@pytest.mark.parametrize(("rate", "size"), [(40, 1500), (50, -8000), (100, 2000), (200, -20_000)])
@pytest.mark.parametrize("form", FAULTS)
def test_a_fault_leaves_nothing_above_the_noise(form, rate, size):
    kind, shape = FAULTS[form]
    t, clean = background(rate, seed=len(form))
    y, (fault,) = mended((clean + size * shape(t, rate)).round().astype(np.int32), rate)
    assert fault.kind in kind and abs(t[fault.first]) < 0.6 and (fault.last - fault.first) / rate < 4.5
    error, kept = y - clean, ~np.isnan(y)
    error = np.interp(t, t[kept], error[kept])
    assert np.abs(in_band(error, rate)).max() < 2 * np.abs(in_band(clean, rate)).max()


@pytest.mark.parametrize("form", ["one sample", "garbage", "step", "1 Hz sensor"])
def test_faults_are_the_same_in_any_unit(form):
    t, clean = background(100)
    x = clean + 4000 * FAULTS[form][1](t, 100)
    assert mended(x, 100)[1] == mended((x * -3e-10).astype(np.float32), 100)[1] != []


@pytest.mark.parametrize("at", [0, 1, 5, 16, 17, 2**15 - 1, 2**15, -9, -2, -1])
def test_a_spike_is_found_at_the_ends_of_a_trace_and_of_a_pass(at):
    clean = background(100, seconds=400)[1]
    x = clean.copy()
    x[at] += 1e5
    assert np.abs(np.nan_to_num(mended(x, 100)[0] - clean)).max() < 100


@pytest.mark.parametrize("seed", range(4))
def test_simulated_events_are_left_as_they_are(seed):
    classes = ["VT", "LP", "hybrid", "rockfall", "VT"]
    for trace in simulate_recording(list(zip(range(40, 400, 70), classes, strict=False)), 420, seed=seed):
        assert mended(trace.data, trace.stats.sampling_rate)[1] == []


@pytest.mark.parametrize("rate", [20, 50, 100, 500])
def test_brief_sharp_or_clipped_events_are_left_as_they_are(rate):
    rng = np.random.default_rng(rate)
    for seed in range(25):
        t, x = background(rate, seed, seconds=30)
        hz, decay_s = rng.uniform(0.02, 0.3) * rate, max(rng.uniform(0.15, 2), 12 / rate)
        band = scipy.signal.butter(2, [hz / 2, 1.4 * hz], "band", fs=rate, output="sos")
        scattered = scipy.signal.sosfilt(band, rng.normal(size=len(t)))
        ringing = np.sin(2 * np.pi * max(hz, 2 / decay_s) * t)  # a resonance, which starts at once
        for wave in (scattered / scattered.std(), ringing):
            event = x + 10 ** rng.uniform(2, 6) * wave * (t >= 0) * np.exp(-t.clip(0) / decay_s)
            assert mended(event, rate)[1] == [] and mended(event.clip(-2e4, 2e4), rate)[1] == []


def test_a_quiet_channel_has_no_faults_in_counts_or_as_floats():
    x = np.random.default_rng(0).normal(0, 0.25, 100_000).round()
    assert mended(x.astype(np.int32), 100)[1] == mended(x * 1e-9, 100)[1] == plateaus(x, 100) == []


def test_clipping_is_where_a_swing_stays_at_its_limit():
    t, x = background(100)
    x = (x + 30_000 * np.sin(12 * t) * np.exp(-(t**2))).round()
    assert plateaus(x, 100) == []
    marked = np.zeros(len(x), bool)
    for fault in plateaus(x.clip(-8000, 16_000), 100):
        assert fault.kind == "clipping"
        marked[fault.first : fault.last] = True
    limited = (x <= -8000) | (x >= 16_000)
    assert not marked[~limited].any() and marked[limited].mean() > 0.95


def test_a_value_that_is_repeated_inside_a_swing_is_a_hold():
    t, x = background(100)
    x = (x + 3000 * np.sin(6 * t)).round()
    x[4001:4040] = x[4000]
    assert plateaus(x, 100) == [("hold", 4000, 4040)]


@pytest.mark.parametrize("n", [1, 5, 25, 90])
def test_a_bridge_follows_the_swell_and_keeps_the_level_of_the_noise(n):
    errors, noises = [], []
    for seed in range(40):
        t, x = background(100, seed, seconds=10)
        swell = 3000 * np.sin(t + seed)
        smooth = 5000 + 60 * np.sin(t + seed) + swell
        errors.append(bridge((x + swell)[:500], (x + swell)[500 + n :], n) - smooth[500 : 500 + n])
        noises.append(x + swell - smooth)
    assert 0.6 < np.std(errors) / np.std(noises) < 1.3


def test_no_bridge_crosses_a_step_or_rests_on_too_little():
    x = background(100)[1]
    assert bridge(x[:500], x[520:] + 2000, 20) is None and bridge(x[:10], x[30:], 20) is None
