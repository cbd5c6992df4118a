"""No gesture on the review page is lost, or changes another event than the one it was meant for."""

import numpy as np
import pytest

from tremora.io.tables import read_table, write_csv

pytest.importorskip("fastapi")

pytestmark = [pytest.mark.slow, pytest.mark.browser]

TICK = "#rows tbody [type=checkbox]"


def verdicts(labels):
    return {labels.events[position].id: labels.label(position) for position in labels.reviewed()}


def test_a_press_outlasts_the_redraw_that_it_causes(served, analyst):
    address, labels = served
    page = analyst.page
    analyst.open(f"{address}#event=c0")
    analyst.press("1")
    for note, target, shown in ("one", "#recent button", "c0"), ("two", ".choice", None):
        analyst.press("w")
        analyst.type(note)
        page.mouse.move(*analyst.place(target, int(shown is None)))
        with page.expect_response("**/step"):  # the note is saved while the button is down
            page.mouse.down()
        page.mouse.up()
        assert shown in (analyst.settled(), None)
    assert (verdicts(labels), labels.edited(0).note) == ({"c0": "moan"}, "two")

    page.mouse.move(*analyst.place(".choice"))
    for count in 1, 2:  # a double click, whose second half comes when the next event is there
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)
        analyst.settled()
    assert len(verdicts(labels)) == 2


def test_keys_stay_with_the_filter_that_has_the_focus(served, analyst):
    address, labels = served
    analyst.open(f"{address}#event=c0")
    analyst.press("t")
    analyst.replace("[name=text]", "zz")
    assert (analyst.press("Enter", "Backspace", "Backspace"), analyst.text("#matching")) == ("c0", "1–6 of 6")
    analyst.press("Tab", "m", "o", "a", "Tab", "r", "e", "v")
    assert analyst.run("[filters.label.value, filters.state.value]") == ["moan", "reviewed"]
    assert not labels.file.path.exists()
    analyst.press("Enter", "r")
    assert verdicts(labels) == {"c0": "noise"}


def test_nothing_that_is_out_of_sight_takes_a_key(served, analyst):
    address, labels = served
    analyst.open(f"{address}#event=c0")
    analyst.click("[data-queue=all]")
    analyst.press("t")
    analyst.click(TICK, 5)
    analyst.press("t", "1", "t")  # the table was closed
    analyst.click(TICK, 5)
    assert analyst.press("ArrowRight") == "c2"
    analyst.press("2")  # another event was opened
    analyst.click(TICK, 5)
    analyst.replace("[name=family]", "1")
    analyst.press("Enter", "u", "1")  # the row is filtered out
    assert verdicts(labels) == {"c0": "upcall", "c2": "moan", "c1": "upcall"}
    analyst.drag((3.1, 200), (3.3, 200))
    assert not labels.added


def test_a_selection_on_another_page_of_the_table_takes_no_key(served, analyst, monkeypatch):
    monkeypatch.setattr("tremora.pages.workbench.page.PAGE_ROWS", 3)
    address, labels = served
    analyst.open(f"{address}#event=c0")
    analyst.press("t")
    analyst.click(TICK, 1)
    analyst.click("#page-on")
    analyst.press("1")
    assert ("on other pages" in analyst.text("#notice"), verdicts(labels)) == (True, {})
    analyst.click(TICK, 1)
    analyst.press("1")
    assert verdicts(labels) == {"c1": "upcall", "c4": "upcall"}
    analyst.page.set_viewport_size({"width": 360, "height": 740})
    assert analyst.run("document.documentElement.scrollWidth") <= 360


def test_a_step_that_waited_does_not_replace_what_another_tab_decided(served, analyst, colleague):
    address, labels = served
    for tab in analyst, colleague:
        tab.open(f"{address}#event=c0")
    colleague.press("2")
    analyst.press("w")
    analyst.type("mine")
    assert (analyst.click(".choice"), verdicts(labels)) == ("c0", {"c0": "moan"})
    assert "another tab made this event moan" in analyst.text("#notice")
    analyst.page.reload()
    assert (analyst.settled(), analyst.of("#note", "e.value")) == ("c0", "mine")
    analyst.press("s", "t")
    assert (labels.edited(0).note, labels.label(0)) == ("mine", "moan")

    analyst.click("[aria-label='Select this page']")
    rejected = colleague.settled()
    colleague.press("r")
    analyst.press("1")
    assert verdicts(labels) == {f"c{i}": "upcall" for i in range(6)} | {rejected: "noise"}
    assert analyst.text("#selection span") == "For 1 selected event"


def test_a_restart_keeps_what_can_be_undone_and_the_spectrograms_range(serve, analyst, colleague):
    with serve() as (address, _):
        analyst.open(f"{address}#event=c0")
        analyst.press("1", "2")
        analyst.click("#manage")
        analyst.replace("#managed input", "moan")
        analyst.press("Enter", "Escape")
        analyst.open(f"{address}#event=c2")
        analyst.replace("#top_hz", "900")
        analyst.press("Enter", "u")
        analyst.drag((2.1, 200), (2.3, 200))
        analyst.press("1", "s")
    with serve() as (address, labels):
        colleague.open(f"{address}#event=added-1")
        assert colleague.run("plot.view.range[1]") == 900
        colleague.click("#delete")
        assert (colleague.text("#notice")[:26], labels.withdrawn) == ("Undid adding event added-1", {6})
        colleague.click("#manage")
        colleague.click("#renamings button")
        assert colleague.text("#notice").startswith("Undid merging upcall into moan")
        assert (labels.label(0), sorted(verdicts(labels).values())) == ("upcall", ["moan", "upcall"])
        colleague.press("Escape", "z", "z")
        assert verdicts(labels) == {"c0": "upcall"}


def test_one_review_leaves_nothing_to_the_next_at_its_port(serve, analyst, calls, tmp_path):
    table = read_table(calls).assign(path=calls.parent / "bay.wav", family="", id=list("abcdef"))
    write_csv(tmp_path / "other.csv", table)
    with serve() as (address, _):
        analyst.open(f"{address}#event=c0")
        analyst.replace("#top_hz", "900")
        analyst.click("#family")
    with serve(tmp_path / "other.csv", "second.csv") as (_, labels):
        analyst.press("1")
        assert ("another review" in analyst.text("#notice"), verdicts(labels)) == (True, {})
        with analyst.page.expect_event("load"):  # a link reloads the page
            analyst.run("void (location.hash = 'event=d')")
        assert (analyst.settled(), analyst.run("plot.view.range[1]")) == ("d", 575)
        analyst.press("t")
        assert analyst.text("#matching") == "1–6 of 6"


SHOWN = """({
    id: byId("name").textContent.replace("Event ", ""),
    label: [...byId("label").querySelectorAll(".chip, .bad")].map((node) => node.textContent).join(";"),
    ...Object.fromEntries([...document.querySelectorAll("#edges input")].map(({ id, value }) => [id, value])),
    notice: byId("notice").textContent,
})"""
ROWS = """[...byId("rows").tBodies[0].rows].map((row) => [
    row.cells[1].textContent,
    row.textContent.includes("rejected") ? "rejected"
        : [...row.querySelectorAll(".chip")].map((chip) => chip.textContent).join(";"),
])"""
FIELDS = {"edge-start": "start", "edge-end": "end", "edge-low": "low_hz", "edge-high": "high_hz"}


class Walk:
    """Random gestures, beside a plain list of what the pages said had been done."""

    def __init__(self, rng, calls):
        self.rng, self.done = rng, []  # of (tab, {event: {field: value}})
        self.first = {
            row["id"]: {"label": "unlabelled", "note": ""} | {k: float(row[v]) for k, v in FIELDS.items()}
            for row in read_table(calls).to_dict("records")
        }

    def expected(self):
        events = dict(self.first)
        for _, changes in self.done:
            for name, fields in changes.items():
                if name in events or "added" in fields:
                    events[name] = events.get(name, {}) | fields
        return {name: {k: v for k, v in own.items() if k != "added"} for name, own in events.items()}

    def read(self, tab):
        shown = tab.run(SHOWN)
        return shown | {name: float(shown[name]) for name in FIELDS}

    def note_down(self, tab, changes):
        """Count a gesture unless the page says that it was not saved."""
        if not tab.text("#notice").startswith("Not saved"):
            self.done.append((tab, changes))

    def go(self, tab):
        tab.click("#rows tbody a", self.rng.integers(len(tab.run(ROWS))))

    def judge(self, tab, event):
        key, label = [("1", "upcall"), ("2", "moan"), ("r", "rejected"), ("x", "unlabelled")][
            self.rng.integers(4)
        ]
        if self.rng.random() < 0.5:
            tab.press(key)
        else:
            tab.click(f"[data-key='{key}']")
        self.note_down(tab, {event["id"]: {"label": label}})

    def write(self, tab, event):
        tab.replace("#note", text := f"r1 {len(self.done)}")  # keys that are commands elsewhere
        tab.press("Enter")
        self.note_down(tab, {event["id"]: {"note": text}})
        tab.press("w")
        tab.type("xz")
        tab.press("Escape")

    def move(self, tab, event):
        names = ["edge-start", "edge-end"] if self.rng.random() < 0.5 else ["edge-low", "edge-high"]
        if names[0] == "edge-start":
            tab.press(str(self.rng.choice([",", "]"])))
        else:
            middle = (event["edge-start"] + event["edge-end"]) / 2
            tab.drag((middle, event["edge-high"]), (middle, event["edge-high"] - 15))
        now = self.read(tab)
        if not now["notice"]:
            assert sum(now[name] != event[name] for name in FIELDS) == 1
        self.note_down(tab, {event["id"]: {name: now[name] for name in names}})

    def add(self, tab, event):
        tab.press("u")
        tab.drag((event["edge-start"] + 0.05, 150), (event["edge-end"] - 0.03, 350))
        now = self.read(tab)
        self.note_down(tab, {now["id"]: {k: now[k] for k in ("label", "note", *FIELDS)} | {"added": True}})

    def several(self, tab, _):
        rows = tab.run(ROWS)
        ticked = self.rng.permutation(len(rows))[:3].tolist()
        for k in ticked:
            tab.click(TICK, k)
        tab.press("2")
        left = {row[0] for k, row in enumerate(tab.run(ROWS)) if tab.of(TICK, "e.checked", k)}
        if names := {rows[k][0] for k in ticked} - left:
            self.done.append((tab, {name: {"label": "moan"} for name in names}))
        tab.press("Escape")

    def undo(self, tab, _):
        own = [k for k, (by, _) in enumerate(self.done) if by is tab]
        if own and not any(name.startswith("added") for name in self.done[own[-1]][1]):
            tab.press("z")
            assert tab.text("#notice").startswith("Undid")
            del self.done[own[-1]]

    def take(self, tabs, steps):
        gestures = [self.judge] * 3 + [self.write, self.move, self.move, self.add, self.several, self.undo]
        for _ in range(steps):
            tab = tabs[self.rng.integers(2)]
            if self.rng.random() < 0.3:
                self.go(tab)
            gestures[self.rng.integers(len(gestures))](tab, self.read(tab))
            shown = self.read(tab)
            assert {name: shown[name] for name in self.first["c0"]} == self.expected()[shown["id"]]


@pytest.mark.parametrize("seed", [0])
def test_a_random_walk_in_two_tabs_and_a_restart_exports_what_the_pages_showed(
    serve, analyst, colleague, calls, tmp_path, seed
):
    walk, tabs = Walk(np.random.default_rng(seed), calls), [analyst, colleague]
    with serve() as (address, _):
        for tab in tabs:
            tab.open(f"{address}#event=c0")
            tab.press("t")
            tab.click("#rows tbody a", 1)
        walk.take(tabs, 16)
    with serve():
        walk.take(tabs, 16)
        analyst.click("#export")
        listed = dict(analyst.run(ROWS))
    exported = {
        row["id"]: {name: pytest.approx(float(row[column]), abs=1e-6) for name, column in FIELDS.items()}
        | {"label": {"noise": "rejected", "": "unlabelled"}.get(row["label"], row["label"])}
        | {"note": row.get("review_note", "")}
        for row in read_table(tmp_path / "out.csv").to_dict("records")
    }
    assert len(walk.done) > 16
    assert exported == walk.expected()
    assert {name: label or "unlabelled" for name, label in listed.items()} == {
        name: own["label"] for name, own in exported.items()
    }
