import base64
import io
import json
import re
import wave
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from tremora.pages.event_views import audible_speed, event_picture, event_sound
from tremora.pages.render import FIGURE_STYLE, GREY, class_colors, embed_json, figure_png, figure_svg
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
