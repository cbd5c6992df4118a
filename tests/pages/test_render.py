import base64
import io
import json
import re
import wave
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import tremora
from tremora.api.invocation import Invocation
from tremora.pages.event_views import event_picture, event_sound
from tremora.pages.links import LinkArea, linked
from tremora.pages.render import (
    FIGURE_STYLE,
    GREY,
    class_colors,
    embed_json,
    figure_png,
    figure_svg,
    plain_hertz,
)
from tremora.pages.traces import audible_speed, clearest, settings_band, spectrogram_range
from tremora.waveforms import Waveforms

MARKUP = '</script><b a="$x^$">&'


def tone_among_noise(scale=1.0):
    """Two stations of 40 s at 100 Hz. The second has 10 Hz from 20 to 30 s."""
    t = np.arange(4000) / 100
    x = np.random.default_rng(0).normal(size=(1, 2, 1, 4000)) + 500
    x[0, 1, 0] += 50 * np.sin(2 * np.pi * 10 * t) * (abs(t - 25) < 5)
    return replace(Waveforms.from_array(x * scale, 100), stations=(("quiet", MARKUP),))


def test_embedded_json_cannot_close_its_script():
    text = embed_json({MARKUP: np.array([1.5, np.nan]), "n": np.int64(3)})
    assert "<" not in text
    assert json.loads(text) == {MARKUP: [1.5, None], "n": 3}


def test_text_in_figures_stays_text():
    with matplotlib.rc_context(FIGURE_STYLE):
        figure = Figure(figsize=(2, 1))
        figure.suptitle(MARKUP)
    for element in figure_svg(figure, MARKUP), figure_png(figure, MARKUP):
        assert "<b" not in element
        assert "&lt;b" in element


def test_frequencies_in_the_names_of_features_are_written_out():
    assert plain_hertz("9e+03–1.44e+04 Hz <= 2e+05") == "9000–14400 Hz <= 2e+05"


def test_no_message_rounds_hertz_seconds_or_hours_into_an_exponent():
    """The names of features may: they are stored so, and pages write them out."""
    sources = (
        p for p in Path(tremora.__file__).parent.rglob("*.py") if p.parent.name not in ("features", "nn")
    )
    assert not [p.name for p in sources if re.search(r":\.[1-4]g\} (Hz|s|h)\b", p.read_text("utf-8"))]


def test_every_class_has_its_own_colour():
    colors = class_colors(["unknown", *map(str, range(40))])
    assert colors["unknown"] == GREY
    assert len(set(colors.values())) == 41


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_the_picture_shows_the_clearest_trace_at_its_time_and_frequency(scale):
    picture = event_picture(tone_among_noise(scale))
    assert "&lt;/script&gt;" in picture
    assert "quiet" not in picture
    image = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', picture)[1]))).convert("L")
    rows, columns = np.nonzero(np.asarray(image) > 200)
    assert 50 * (1 - (rows.mean() + 0.5) / image.height) == pytest.approx(10, abs=0.5)
    assert 40 * (columns.mean() + 0.5) / image.width == pytest.approx(25, abs=0.5)


@pytest.mark.parametrize("band", [(0.5, 50), (1, 3)])
@pytest.mark.parametrize("spikes", [[999], [1099, 2500, 3300], range(2000, 2006)])
@pytest.mark.parametrize("height", [300, 1e6])
def test_a_spike_does_not_make_a_trace_the_clearest(band, spikes, height):
    t, x = np.arange(4000) / 100, np.random.default_rng(0).normal(size=(1, 2, 1, 4000))
    x[0, 1, 0] += 3 * np.sin(2 * np.pi * 2 * t) * (abs(t - 25) < 5)
    x[0, 0, 0, list(spikes)] = height
    event = replace(Waveforms.from_array(x, 100), stations=(("spiky", "faint"),))
    assert clearest(event, 1, band)[0].name == "faint Z"


@pytest.mark.parametrize(
    ("tones", "floor", "least", "most"),
    [
        ([(150, 1)], 0.1, 150, 500),
        ([(150, 1)], 0, 150, 500),
        ([(150, 1), (5000, 0.02)], 0.001, 5000, 7000),  # a faint whistle is not cut off
        ([(150, 1), (15_000, 0.1)], 0.001, 24_000, 24_000),
        ([], 1, 24_000, 24_000),
    ],
)
def test_a_sounds_spectrogram_ends_just_above_what_it_holds(tones, floor, least, most):
    t = np.arange(96_000) / 48_000
    x = np.random.default_rng(0).normal(0, floor, len(t))
    x += np.exp(-(((t - 1) / 0.2) ** 2)) * sum(size * np.sin(2 * np.pi * hz * t) for hz, size in tones)
    assert least <= spectrogram_range(x, 48_000, (20, 24_000))[1] <= most


def test_a_name_that_is_not_unicode_can_be_shown():
    event = replace(tone_among_noise(), stations=(("a", "caf\udce9"),))
    assert b"caf?" in event_picture(event).encode()


def test_a_gap_breaks_the_trace():
    x = np.random.default_rng(0).normal(size=3000)
    x[1000:1500] = np.nan
    outline = re.search('class="trace".*? d="([^"]+)', event_picture(Waveforms.from_array(x, 50)))[1]
    assert outline.count("z") == 2


@pytest.mark.parametrize("samples", [[0.0, 1.0], [1.0] * 50])
def test_tiny_and_dead_events_can_be_shown_and_heard(samples):
    event = Waveforms.from_array(samples, 100)
    assert ("No live trace" in event_picture(event)) == (len(samples) == 50)
    assert event_sound(event, 60).startswith(b"RIFF")


@pytest.mark.parametrize("speed", [audible_speed(100), 200])
def test_sound_is_sped_up_by_the_stated_factor(speed):
    with wave.open(io.BytesIO(event_sound(tone_among_noise(), speed))) as file:
        x, rate = np.frombuffer(file.readframes(file.getnframes()), "<i2"), file.getframerate()
    assert np.abs(np.fft.rfft(x)).argmax() * rate / len(x) == pytest.approx(10 * speed, rel=0.01)


def test_the_same_classes_have_the_same_colours_in_any_order_and_beside_later_ones():
    report = class_colors(["LP", "VT", "hybrid", "unknown"])
    assert class_colors(["hybrid", "VT", "LP"], ["ash", "unknown"]).items() >= report.items()


@pytest.mark.parametrize(("own", "settings"), [((50, 400), (0, np.inf)), (None, (50, 400))])
def test_a_low_call_in_fast_sound_fills_the_picture_and_is_heard(own, settings):
    t = np.arange(96_000) / 48_000
    call = np.sin(2 * np.pi * (60 + 75 * t) * t)  # rises from 60 to 360 Hz
    event = replace(Waveforms.from_array(call + 5 * np.sin(2 * np.pi * 5000 * t), 48_000), band=(own,))
    picture = event_picture(event, band=settings)
    image = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', picture)[1]))).convert("L")
    ridge = np.asarray(image).argmax(0)[5:-5]
    assert ridge[0] - ridge[-1] > 0.45 * image.height
    with wave.open(io.BytesIO(event_sound(event, 1, settings))) as file:
        power = np.abs(np.fft.rfft(np.frombuffer(file.readframes(96_000), "<i2"))) ** 2
    assert power[2 * 50 : 2 * 400].sum() > 0.99 * power.sum()


@pytest.mark.parametrize(
    ("overrides", "band"),
    [
        (["features=psd"], (0, np.inf)),
        (["features=psd", "preprocess.low_hz=50", "preprocess.high_hz=400"], (50, 400)),
        (["features=psd", "preprocess.sampling_rate=2000"], (0, 1000)),
        (["features=deep", "spectrogram.high_hz=500"], (0, 500)),
    ],
)
def test_pictures_follow_the_settings(overrides, band):
    assert settings_band(*Invocation("psd_tree", overrides=overrides).recipe.members.values()) == band


def test_the_filter_shows_nothing_before_an_onset():
    x = np.r_[np.zeros(500), np.random.default_rng(0).normal(size=500)] + 1000
    (trace,) = clearest(Waveforms.from_array(x, 100), 1, (1, 5))
    assert np.flatnonzero(trace.samples)[0] == 500


def test_a_link_lies_over_its_event_in_a_figure():
    figure = Figure(figsize=(2, 1))
    axes = figure.add_axes((0.2, 0, 0.8, 0.5), xlim=(0, 10), ylim=(4, 0))
    html = linked(figure_png(figure), axes, [LinkArea("a&b #1", MARKUP, (5, 10), (0, 1))], "scan/events.csv")
    assert "left:60.00%;bottom:37.50%;width:40.00%;height:12.50%" in html
    assert "8765/#event=a%26b+%231&amp;in=scan%2Fevents.csv" in html
    assert "<b " not in html


def test_the_filter_does_not_ring_at_a_records_start():
    x = np.random.default_rng(0).normal(size=48_000)
    x[0] = 3
    (trace,) = clearest(Waveforms.from_array(x, 48_000), 1, (50, 400))
    assert np.abs(trace.samples[:2000]).max() < 1.5 * np.abs(trace.samples[2000:]).max()
