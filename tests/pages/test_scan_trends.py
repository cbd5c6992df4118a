"""The figures with which a scan's report opens, on a simulated bulletin."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tremora.pages import scan_trends
from tremora.pages.scan_trends import Trends

DAY, T0 = 86_400, 1_577_836_800
COLORS = {"LP": "#00f", "VT": "#f00", "unknown": "#999"}


@pytest.fixture
def shown(monkeypatch):
    """Three days. The second is half recorded, and in the third a loud station joins and tremor begins."""
    monkeypatch.setattr(scan_trends, "figure_png", lambda figure, *_: figure.axes)
    spans = [(T0, T0 + 1.5 * DAY), (T0 + 2 * DAY, T0 + 3 * DAY)]
    start = np.r_[np.linspace(0.01, 1.49, 36), np.linspace(2.01, 2.99, 96), 2.5] * DAY + T0
    events = pd.DataFrame({"site": "net", "start": start, "end": start + 9, "peak_hz": 3.0, "size": 1.0})
    events = events.assign(predicted=["VT"] * 36 + ["LP"] * 96 + ["unknown"], sustained=events.index == 132)
    events.loc[[0, 132], "size"] = 3.0, 9.0
    times = T0 + 2 * DAY + 600 * np.arange(144)
    during = times >= T0 + 2.5 * DAY
    levels = pd.concat(
        [
            pd.DataFrame({"station": name, "start": times, "rsam": gain * (1 + 4 * during), "peak_hz": 2.5})
            for name, gain in (("A", 1), ("B", 50))
        ],
        ignore_index=True,
    ).assign(minutes=10, sustained_minutes=np.tile(10 * during, 2))
    bulletin = SimpleNamespace(
        recorded=lambda: {"net": spans},
        live={"net": {"A": spans, "B": spans[1:]}},
        sustained={"net": [(T0 + 2.5 * DAY, T0 + 3 * DAY)]},
        levels=levels,
        events=events,
    )
    return Trends(bulletin, events, ["net"], COLORS).context([], "counts")


def test_the_last_day_stands_beside_the_others_and_the_figures_agree(shown):
    table = shown["changes"]
    assert (table["period"], table["columns"]) == ("day", ["01-01", "01-02", "01-03"])
    rows = {row["name"]: (row["cells"], row["rate"], row["before"]) for row in table["classes"]}
    assert (rows["VT"], rows["LP"]) == ((["24", "12", "0"], 0, 1), (["0", "0", "96"], 4, 0))
    assert table["still_going"] and table["others"] == {
        "Largest size": ["3.0", "1.0", "1.0"],
        "Minutes of sustained signal": ["0", "0", "720"],
        "Its level, over the quiet one": ["–", "–", "5.0"],
        "Its peak (Hz)": ["–", "–", "2.5"],
        "Hours recorded": ["24.0", "12.0", "24.0"],
        "Live stations": ["1.0", "1.0", "2.0"],
    }
    count, energy, *_ = shown["history"]
    assert [line.get_ydata()[-1] for line in count.lines] == [133, 96, 36, 1]
    assert energy.lines[0].get_ydata()[1] == pytest.approx(100 * 1000 / (1000 + 131))
    vt = shown["rates"][2].patches[1].get_data().values
    assert vt[:2].tolist() == [1, 1]
