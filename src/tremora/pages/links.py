"""Links from a page on disk to an event in a running review.

A page that has some includes `review_links.html` once. That lets its reader give the review's port.
"""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from subprocess import list2cmdline
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlencode

from markupsafe import Markup

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HOST, USUAL_PORT = "127.0.0.1", 8765


class LinkArea(NamedTuple):
    """Where an event lies in a plot, in the units of its axes. With a `color`, it is drawn as a triangle."""

    event: str
    title: str
    x: tuple[float, float]
    y: tuple[float, float]
    color: str = ""


def source_name(path: str | Path) -> str:
    """Name a catalogue with its folder, since so many are called catalog.csv."""
    return "/".join(Path(path).absolute().parts[-2:]).lstrip("/")


def review_command(catalog: Path) -> str:
    """Return the command that reviews a table, from any folder."""
    return (list2cmdline if os.name == "nt" else shlex.join)(["tremora", "review", str(catalog.absolute())])


def review_link(event: str, source: str) -> Markup:
    """Return the attributes of a link to the event with this id. A review of another `source` says so."""
    address = f"http://{HOST}:{USUAL_PORT}/#" + urlencode({"event": event, "in": source}, errors="replace")
    return Markup('href="{}" target="tremora-review"').format(address)


def linked(image: Markup, axes: Axes, boxes: Iterable[LinkArea], source: str) -> Markup:
    """Lay a link over each event in `image`, which `figure_png` has made of the figure that holds `axes`."""
    to_share = axes.transData + axes.figure.transFigure.inverted()
    links = []
    for box in boxes:
        corners = 100 * to_share.transform(list(zip(box.x, box.y, strict=True)))
        (left, bottom), (right, top) = corners.min(0), corners.max(0)
        place = f"left:{left:.2f}%;bottom:{bottom:.2f}%;width:{right - left:.2f}%;height:{top - bottom:.2f}%"
        attributes = review_link(box.event, source)
        if box.color:
            attributes, place = attributes + Markup(' class="onset"'), f"{place};--color:{box.color}"
        links.append(Markup('<a {} title="{}" style="{}"></a>').format(attributes, box.title, place))
    return Markup('<div class="linked">{}{}</div>').format(image, Markup().join(links))
