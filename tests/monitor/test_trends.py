"""Rates, their intervals, and rises beyond chance, on simulated times."""

from types import SimpleNamespace

import numpy as np
import obspy
import pandas as pd
import pytest
from scipy import linalg, stats

import tremora
from tremora.monitor.watch import trends
from tremora.monitor.watch.trends import RiseTest, rate_intervals

H, WEEK = 3600, 168


def times(rate, hours, seed=0, cluster=1):
    """Events at `rate` an hour, in clusters of so many on average that die away within an hour."""
    rng, grid = np.random.default_rng(seed), np.arange(0, hours, 0.1)
    starts = np.repeat(grid, rng.poisson(0.1 * rate(grid) / cluster, len(grid)))
    starts = np.repeat(starts, rng.geometric(1 / cluster, len(starts)))
    return H * (starts + rng.exponential(0.3, len(starts)))


def rises(events, live, sustained=()):
    live = {name: [(a * H, b * H) for a, b in spans] for name, spans in live.items()}
    return RiseTest(live, [(a * H, b * H) for a, b in sustained]).rises({None: events})


@pytest.mark.parametrize("quiet_h, cluster", [(WEEK, 1), (WEEK, 4), (0, 1)])
def test_a_rate_that_doubles_every_six_hours_is_one_rise_found_within_a_day(quiet_h, cluster):
    for seed in range(5):
        events = times(lambda t: 5 * 2 ** ((t - quiet_h).clip(0) / 6), quiet_h + 30, seed, cluster)
        (rise,) = rises(events, {"A": [(0, quiet_h + 30)]})
        assert quiet_h < rise.start / H <= quiet_h + 24 and rise.ongoing
        assert rise.rate == pytest.approx(((events > rise.end - 8 * H) & (events < rise.end)).sum() / 8)
        (sooner,) = rises(events[events < rise.start], {"A": [(0, rise.start / H)]})
        assert sooner.start == rise.start


def test_steady_weeks_are_not_flagged_though_poisson_would_flag_most():
    weeks = [times(lambda t: 5, WEEK, seed, cluster=10) for seed in range(20)]
    assert sum(bool(rises(events, {"A": [(0, WEEK)]})) for events in weeks) <= 1
    busiest = [np.histogram(events, 21, (0, WEEK * H))[0].max() for events in weeks]
    assert (stats.poisson.sf(busiest, 5 * 8) < 1e-6).mean() > 0.5


def test_a_burst_is_no_rise_and_a_rise_that_is_over_says_so():
    burst = times(lambda t: 2 + 500 * np.exp(-np.abs(t - 100)) * (t > 100), 200)
    assert not rises(burst, {"A": [(0, 200)]})
    (rise,) = rises(times(lambda t: 2 + 30 * ((t > 100) & (t < 130)), 200), {"A": [(0, 200)]})
    assert 100 < rise.start / H < 116 and not rise.ongoing and rise.before == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    "live, sustained",
    [
        ({"A": [(0, 130)], "B": [(0, 130)], "new": [(100, 130)]}, []),
        ({"alone": [(0, 130)], "B": [(0, 100)]}, []),
        ({"A": [(0, 130)]}, [(0, 100)]),
        ({"A": [*((t, t + 0.1) for t in range(100)), (100, 130)]}, []),
    ],
    ids=["a station is added", "one is left alone", "tremor ends", "gaps end"],
)
def test_a_count_that_grows_for_another_reason_is_no_rise(live, sustained):
    events = times(lambda t: 3 + 27 * (t > 100), 130)
    assert rises(events, {"A": [(0, 130)]}) and not rises(events, live, sustained)


def test_a_model_that_takes_over_and_lists_more_is_no_rise():
    events = pd.DataFrame({"site": "net", "start": times(lambda t: 3 + 27 * (t > 100), 130)})
    for later, found in ("old", 1), ("new", 0):
        events["model"] = np.where(events["start"] > 100 * H, later, "old")
        bulletin = SimpleNamespace(events=events, live={"net": {"A": [(0, 130 * H)]}}, sustained={})
        assert len(RiseTest.of(bulletin, "net").rises({None: events["start"].to_numpy()})) == found


def test_a_rise_is_found_through_a_lost_station_a_gap_and_tremor():
    events = times(lambda t: 5 * 2 ** ((t - 100).clip(0) / 6), 126)
    spans = [(0, 110), (113, 126)]
    events = events[(events < 110 * H) | (events > 113 * H)]
    assert len(rises(events, {"A": spans, "B": spans, "C": [(0, 105)]}, [(115, 126)])) == 1


def test_the_ramps_chance_is_that_of_the_matrices_written_out():
    rng, ramp = np.random.default_rng(0), (np.arange(192) - 167).clip(0)
    y, used = np.sin(np.arange(192) / 4) + rng.normal(size=192) + 0.1 * ramp, rng.random(192) < 0.9
    fit, n = stats.linregress(ramp[used], y[used]), used.sum()
    residuals, c = (y - fit.intercept - fit.slope * ramp) * used, (ramp - ramp[used].mean()) * used
    gamma = np.correlate(residuals, residuals, "full")[191:] / (n - 2)
    rho = gamma[1] / gamma[0] * (1 + 4 / n) + 2 / n
    variance = max(c @ linalg.toeplitz(own) @ c for own in (gamma, gamma[0] * rho ** np.arange(192)))
    expected = stats.t.sf(fit.slope * (c @ c) / variance**0.5, (n - 2) * (1 - rho**2) / (1 + rho**2))
    assert trends._ramp_chance(y[None], used[None]) == pytest.approx([expected])


def test_intervals_are_poissons_for_even_counts_and_widen_to_hold_a_clustered_rate():
    rate, low, high = rate_intervals(np.array([20, 10, 0, 20]), np.array([2.0, 1, 0, 2]))
    assert rate[[0, 1, 3]].tolist() == [10, 10, 10] and np.isnan([rate[2], low[2], high[2]]).all()
    assert (low[0], high[0]) == pytest.approx(stats.gamma.interval(0.9, 20.5, scale=0.5))
    counts = np.histogram(times(lambda t: 5, 24 * 400, cluster=10), 400, (0, 400 * 24 * H))[0]
    _, low, high = rate_intervals(counts, np.full(400, 24.0))
    assert 0.85 < ((low <= 5) & (high >= 5)).mean() < 0.95


@pytest.mark.slow
def test_a_scan_tells_of_a_rise_once_and_its_report_opens_with_it(tmp_path, caplog, monkeypatch):
    """A station records 400 s of each hour, in which the events double every six hours."""
    rng, stream, t0 = np.random.default_rng(0), obspy.Stream(), obspy.UTCDateTime(2020, 1, 1)
    for hour in range(26):
        x, n = rng.normal(0, 50, 20 * 400), int(2 ** (hour / 6))
        for at in np.linspace(80, 390, n + 1)[:-1]:
            x[round(20 * at) :][:40] *= 30
        header = {"sampling_rate": 20, "starttime": t0 + hour * H + 3200, "channel": "BHZ", "station": "A"}
        stream += obspy.Trace(x.astype(np.int32), header)
    words = ["scan=sta_lta", "alerts.rising=true", "scan.day_plots=0", "recordings.mend_faults=false"]
    with monkeypatch.context() as patched:
        patched.setattr("tremora.pages.scan.write_report", lambda *_: None)
        tremora.detect(stream, output=tmp_path, overrides=words)
    found = tremora.detect(stream, output=tmp_path, overrides=words)
    ((rise,), (alert,)) = found.attrs["rising"], found.attrs["alerts"]
    assert (alert["rule"], alert["subject"], alert["time"]) == ("rising", "any", rise["start"])
    assert rise["rate"] == pytest.approx((found["start"] > "2020-01-01T18").sum() / (8 * 400 / H))
    assert caplog.text.count("Alert:") == 1 and rise["text"] in caplog.text
    opening = (tmp_path / "report.html").read_text().partition("<main>")[2].partition("</section>")[0]
    assert rise["text"] in opening and f"were {(found['start'] > '2020-01-01T20').sum()} events" in opening
