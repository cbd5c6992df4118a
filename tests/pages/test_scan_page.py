"""The pages of a scan and of its families show all that there is, or say what they leave out."""

import re
import shlex
from dataclasses import replace
from urllib.parse import parse_qs, urlparse

import numpy as np
import obspy
import pandas as pd
import pytest
import soundfile

import tremora
from tremora.cli import main
from tremora.data.simulate import simulate_recording
from tremora.pages import families, scan
from tremora.pages.render import GREY

pytestmark = pytest.mark.slow

T0 = obspy.UTCDateTime(2020, 1, 1)


@pytest.fixture
def timelines(monkeypatch):
    """The three axes of each timeline that is drawn: counts, RSAM and coverage."""
    drawn, as_png = [], scan.figure_png
    monkeypatch.setattr(
        scan, "figure_png", lambda figure, *a: (drawn.append(figure.axes), as_png(figure, *a))[1]
    )
    return drawn


def write_noise(path, stations, start, seconds):
    x = np.random.default_rng(0).normal(0, 50, (stations, 20 * seconds)).astype(np.int32)
    x[:, 4000:4200] *= 30
    header = {"sampling_rate": 20, "starttime": start, "channel": "BHZ"}
    obspy.Stream([obspy.Trace(own, header | {"station": f"S{k:02}"}) for k, own in enumerate(x)]).write(path)
    return path


CLICK_EACH = """() => [...document.querySelectorAll(".onset")].map((triangle) => {
    triangle.scrollIntoView({ block: "center", inline: "center" });
    const { x, y, width, height } = triangle.getBoundingClientRect();
    const corners = [[0.5, 0.5], [0.25, 0.25], [0.75, 0.25]];
    const hit = corners.map(([a, b]) => document.elementFromPoint(x + a * width, y + b * height).href);
    const plot = triangle.parentNode.getBoundingClientRect();
    return [triangle.href, hit, x + width / 2 - plot.x, y - plot.y];
})"""


@pytest.mark.browser
def test_every_triangle_of_a_crowded_day_plot_opens_its_own_event(tmp_path, monkeypatch, page):
    rng = np.random.default_rng(0)
    # In rows of 300 s: a swarm, equal onsets, seven too close to mark, and an event across three rows.
    starts = np.r_[rng.uniform(0, 1500, 250), [1700] * 3, 1900 + np.arange(7) / 100, 2690]
    lengths = np.r_[rng.exponential(8, len(starts) - 1), 400]
    write_report = scan.write_report

    def crowded(path, store, bulletin, *rest):
        events = bulletin.events.iloc[[0] * len(starts)].reset_index(drop=True)
        events = events.assign(start=T0.timestamp + starts, end=T0.timestamp + starts + lengths)
        events["id"] = [f"<b>{k}" for k in events.index]
        write_report(path, store, replace(bulletin, events=events), *rest)

    monkeypatch.setattr(scan, "write_report", crowded)
    folder = tmp_path / "a day's scan"
    tremora.detect(write_noise(tmp_path / "a.mseed", 1, T0, 3600), output=folder)
    page.goto((folder / "report.html").as_uri())
    assert "except 2 for which there is no room" in page.inner_text("main")
    for width in 360, 1200:
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        links, hit, x, y = zip(*page.evaluate(CLICK_EACH), strict=True)
        assert [set(own) for own in hit] == [{link} for link in links]
    events = [int(parse_qs(urlparse(link).fragment)["event"][0][3:]) for link in links]
    assert len(set(events)) == len(starts) - 2
    row, seconds = np.divmod(starts[events], 300)
    assert np.abs(np.polyval(np.polyfit(seconds, x, 1), seconds) - x).max() < 0.5
    assert (np.diff(row[np.argsort(y)]) >= 0).all()

    last = page.locator(f".linked a:not(.onset)[title^='<b>{len(starts) - 1}:']")
    assert last.count() == 3
    last.last.click(delay=100)
    assert page.inner_text("#event-name") == f"<b>{len(starts) - 1}: event"
    assert re.search(r"2020-01-01 00:44:50.* UTC\s+Duration\s+400 s", page.inner_text("#event-figures"))
    assert page.get_attribute("#event-link", "href") == last.last.get_attribute("href")
    page.fill("#review-port", "9000")
    command = ["tremora", "review", str(folder / "events.csv"), "--port", "9000"]
    assert shlex.split(page.inner_text("#event .command")) == command


@pytest.mark.parametrize("most", [None, 20])
def test_a_large_network_is_drawn_whole_or_the_rest_is_counted(tmp_path, timelines, monkeypatch, most):
    for name in ("_MOST_LINES", "_MOST_STRIPS") if most else ():
        monkeypatch.setattr(scan, name, most)
    stream = obspy.read(write_noise(tmp_path / "a.mseed", 30, T0 - 600, 600))
    stream[-1].trim(endtime=T0 - 100)
    stream.write(tmp_path / "a.mseed")
    tremora.detect(tmp_path / "a.mseed", output=tmp_path / "scan")
    ((_, rsam, strips),) = timelines
    names = [label.get_text() for label in strips.get_yticklabels()]
    assert (len(rsam.lines), len(names), names[-1]) == (most or 30, most or 30, "S29")
    assert [line.get_color() for line in rsam.lines].count(GREY) == (most or 30) - 12
    assert (tmp_path / "scan/report.html").read_text().count("10 stations or recorders") == 2 * bool(most)
    # Its last tick is the next day's midnight.
    assert (strips.get_xlabel(), strips.xaxis.get_offset_text().get_text()) == (
        "UTC, from 2019-12-31 23:50",
        "",
    )


def test_undated_files_lie_end_to_end_with_no_gap_and_a_steady_rate(tmp_path, timelines):
    rng, rate = np.random.default_rng(0), 32_000
    second = np.sin(np.arange(rate) * 0.7) * (np.abs(np.arange(rate) / rate - 0.5) < 0.05)
    lengths = [2, 9, 3, *[2] * 23]
    for k, seconds in enumerate(lengths):
        soundfile.write(
            tmp_path / f"clip{k:02}.wav",
            0.5 * np.tile(second, seconds) + rng.normal(0, 0.003, seconds * rate),
            rate,
        )
    found = tremora.detect(
        sorted(tmp_path.glob("*.wav")), output=tmp_path / "scan", overrides=["scan.day_plots=1"]
    )
    ((counts, _, strips),) = timelines
    assert len(found) == sum(lengths) == strips.get_xlim()[1]
    assert [bar.vertices[:, 1].max() for bar in counts.collections[0].get_paths()] == [1] * sum(lengths)
    scanned, gaps, _ = strips.collections
    assert (len(scanned.get_paths()), len(gaps.get_paths())) == (26, 0)
    page = (tmp_path / "scan/report.html").read_text()
    assert ("25 more files have no such plot" in page, "to 14400 Hz" in page) == (True, True)


@pytest.mark.parametrize(("labels", "shared"), [(("le", "le"), False), (("VT", "le"), True)])
def test_a_reference_with_other_class_names_says_so(model, tmp_path, capsys, labels, shared):
    model.save(tmp_path / "model")
    simulate_recording([(70, "VT"), (140, "LP")], 200, seed=3).write(tmp_path / "a.mseed")
    pd.DataFrame({"start": [T0 + 70, T0 + 140], "label": labels}).to_csv(tmp_path / "r.csv", index=False)
    model, recording, reference, folder = (str(tmp_path / n) for n in ("model", "a.mseed", "r.csv", "scan"))
    assert main(["scan", model, recording, "--reference", reference, "-o", folder]) == 0
    page = (tmp_path / "scan/report.html").read_text()
    assert "The model has no class le," in page
    assert ('id="right-class"' in page, "right in" in capsys.readouterr().out) == (shared, shared)
    assert "<code>&#39;catalog.rename={LISTED:MODEL}&#39;</code>" in page


def test_the_families_timeline_has_round_times_at_their_places():
    scale = families._scale((T0 + 1800).timestamp, (T0 + 5.5 * 3600).timestamp, clock=True)
    assert [name for _, name in scale] == [f"0{hour}:00" for hour in range(1, 6)]
    assert [place for place, _ in scale] == pytest.approx([0.1, 0.3, 0.5, 0.7, 0.9])
    assert families._scale(0, 4, clock=False) == [(k / 4, str(k + 1)) for k in range(5)]
