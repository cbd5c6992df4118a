import numpy as np
import pytest

from tremora.signal.picking import refined_onset, rises


@pytest.mark.parametrize("rate", [40, 100])
@pytest.mark.parametrize("rise_s", [0, 0.5])
def test_an_onset_is_found_whether_sharp_or_gradual_beneath_ocean_swell(rate, rise_s):
    rng, t, errors = np.random.default_rng(0), np.arange(-8, 3, 1 / rate), []
    for _ in range(30):
        x = rng.normal(size=len(t)) + 200 * np.sin(t + rng.uniform(0, 7)) + 1e4
        x += 30 * rng.normal(size=len(t)) * np.clip((t + 1e-6) / (rise_s + 1e-9), 0, 1)
        at, rise = refined_onset(
            x.astype(np.float32), t < 9, round(rng.uniform(7.8, 8.4) * rate), float(rate)
        )
        errors.append(t[at])
        assert rise > 1.5
    assert np.median(np.abs(errors)) <= (0.06 if rise_s else 1.01 / rate)


def test_with_too_little_record_the_guess_stands():
    x = np.random.default_rng(0).normal(size=300).astype(np.float32)
    assert refined_onset(x, x < 9, 50, 100.0) == (50, 1.0)
    assert refined_onset(0 * x, x < 9, 220, 100.0) == (220, 1.0)


def test_a_weak_p_wave_comes_before_a_strong_s_wave_and_a_gap_hides_what_is_beyond_it():
    power = np.tile(np.repeat(np.float32([1, 10, 1000]), [25, 10, 15]), (4, 1))
    assert rises(power, 15, 45) == [25, 35]
    assert not rises(power[:, :25], 5, 20)
    power[:, [5, 32]] = np.nan
    assert rises(power, 15, 45) == [25]
