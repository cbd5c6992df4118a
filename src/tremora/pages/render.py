"""Self-contained pages from Jinja templates, in which a user's text stays text.

A template extends `base.html`. It embeds data with `{{ data | json }}` inside a script element, and a file of
`static/` with `{{ static("name.js") }}`.
"""

from __future__ import annotations

import base64
import colorsys
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

import tremora
from tremora.errors import significant
from tremora.io.atomic import write_text
from tremora.pages.links import USUAL_PORT, review_link

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATIC = Path(__file__).with_name("static")
_UNITS = {"d": "day", "h": "hour", "min": "minute", "s": "second"}

PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9"),
    *("#332288", "#999933", "#882255", "#44aa99", "#8c5a2b", "#aa4499"),
)
"""Okabe and Ito's colours, then Tol's: both sets stay apart under the common kinds of colour blindness."""

GREY = "#9aa3ad"
"""For unlabelled and unknown events."""

FIGURE_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "text.parse_math": False,  # a label such as $x$ is text
    "text.color": "#1c2530",
    "axes.edgecolor": "#9aa3ad",
    "axes.labelcolor": "#1c2530",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": "#5a6673",
    "ytick.color": "#5a6673",
    "grid.color": "#e3e7ec",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
"""Draw inside `matplotlib.rc_context(FIGURE_STYLE)`, on a `matplotlib.figure.Figure`, never with pyplot."""


def class_colors(classes: Iterable[str], later: Iterable[str] = ()) -> dict[str, str]:
    """Return a colour for each class. The same `classes` get the same colours on every page, in any order.

    `later` ones take the next colours in turn. "unknown" and "" are grey and use up no colour.
    """
    classes, later = list(classes), list(later)
    turns = dict.fromkeys(name for name in [*sorted(classes), *later] if name not in ("", "unknown"))
    known = {name: color(i) for i, name in enumerate(turns)}
    return {name: known.get(name, GREY) for name in [*classes, *later]}


def color(index: int) -> str:
    """Return the palette's colour, and beyond its end hues a golden angle apart."""
    if index < len(PALETTE):
        return PALETTE[index]
    rgb = colorsys.hls_to_rgb(index * 0.381966 % 1, 0.35 + 0.12 * (index % 3), 0.55)
    return "#" + "".join(f"{round(255 * value):02x}" for value in rgb)


def render(template: str, /, **context: Any) -> str:
    page = _environment().get_template(template).render(context)
    return page.encode(errors="replace").decode()  # a file's name need not be valid Unicode


def write_page(path: str | Path, template: str, /, **context: Any) -> None:
    """Render a template and write it atomically."""
    write_text(path, render(template, **context))


def embed_json(value: Any) -> Markup:
    """Return JSON that is safe inside a script element. Arrays become lists, and NaN and infinity null."""
    text = json.dumps(_plain(value), separators=(",", ":"), allow_nan=False)
    return Markup(text.replace("<", "\\u003c"))


def figure_svg(figure: Figure, description: str = "") -> Markup:
    """Return a figure as an inline SVG element that shrinks with the page. Its text can be searched."""
    import matplotlib

    text = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "tremora"}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    opening = Markup('<svg class="figure" role="img" aria-label="{}"').format(description)
    # matplotlib's style element would otherwise apply to the whole page.
    body = text.getvalue().partition("<svg")[2].replace("*{stroke-linejoin", ".figure *{stroke-linejoin", 1)
    return opening + Markup(body)


def figure_png(figure: Figure, description: str = "", dpi: int = 160) -> Markup:
    """Return a figure as an image element: smaller than SVG when it has thousands of marks."""
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=dpi, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Markup('<img class="figure" alt="{}" width="{}" src="{}">').format(
        description, round(figure.get_figwidth() * 96), data_uri(data.getvalue(), "image/png")
    )


def data_uri(data: bytes, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def plain_hertz(text: str) -> str:
    """Write out the frequencies in features' names, which have them as 1.44e+04 Hz."""
    return re.sub(r"\d(\.\d+)?e\+\d+(?=(–\S+)? Hz)", lambda found: significant(float(found[0]), 6), text)


def duration(seconds: float) -> str:
    size, unit = next((u for u in ((86_400, "d"), (3600, "h"), (60, "min")) if seconds >= u[0]), (1, "s"))
    return f"{significant(seconds / size)} {unit}"


def in_words(seconds: float) -> str:
    """Return a length of time for a sentence: 6 days, where `duration` gives 6 d."""
    number, unit = duration(seconds).split()
    return f"{number} {_UNITS[unit]}{'s' * (number != '1')}"


def _prose(message: str) -> Markup:
    """Return a message for the terminal with its `commands` as code."""
    parts = re.split("`([^`]+)`", message)
    return Markup().join(Markup("<code>{}</code>").format(x) if k % 2 else x for k, x in enumerate(parts))


def _percent(share: float | None, digits: int = 1) -> str:
    return "–" if share is None or math.isnan(share) else f"{100 * share:.{digits}f}%"


def _static(name: str) -> Markup:
    return Markup((STATIC / name).read_text(encoding="utf-8"))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(json=embed_json, percent=_percent, count_of="{:,}".format)
    environment.filters.update(
        prose=_prose, duration=duration, in_words=in_words, significant=significant, plain_hertz=plain_hertz
    )
    environment.globals.update(static=_static, version=tremora.__version__)
    environment.globals.update(review_link=review_link, review_port=USUAL_PORT)
    return environment
