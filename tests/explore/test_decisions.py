"""Decisions on disk, and the catalogue that they make."""

import json
import shutil
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from tremora.api.reviewing import export_review
from tremora.errors import TremoraError
from tremora.explore.decisions import Span
from tremora.explore.export import export
from tremora.explore.labels import Labels
from tremora.explore.listing import EventTable, Query
from tremora.explore.settings import ReviewSettings
from tremora.io.catalogs.catalog import CatalogSettings, Event, read_catalog
from tremora.io.tables import read_table

RELEASED = Path(__file__).parents[1] / "fixtures/review/format-1"
T0 = 1_577_836_800.0


def events(labels):
    return [Event(str(i + 1), (Path(f"/data/{i}.wav"),), f"{i}.wav", label=x) for i, x in enumerate(labels)]


def timed(*spans, ids=None):
    return [
        Event(ids[i] if ids else str(i + 1), start=T0 + start, end=end and T0 + end, utc=True)
        for i, (start, end) in enumerate(spans)
    ]


def current(labels):
    return [labels.label(position) for position in range(len(labels.events))]


def test_a_decision_is_on_disk_with_its_time_and_a_version(reopen, file):
    reopen(events([None])).assign(0, "VT")
    header, line = map(json.loads, file.read_text().splitlines())
    assert header == {"format": "tremora-review", "version": 2}
    assert (line["event"], line["label"]) == ("1", "VT")
    assert abs(datetime.now(UTC) - datetime.fromisoformat(line["time"])).total_seconds() < 600


@pytest.mark.parametrize("seed", range(3))
def test_two_servers_and_a_restart_agree_with_a_plain_list_of_decisions(reopen, seed):
    rng, catalog = np.random.default_rng(seed), events(["LP", None, "VT", None])
    servers, standing = [reopen(catalog), reopen(catalog)], []
    for _ in range(40):
        tab, position, label = int(rng.integers(2)), int(rng.integers(4)), str(rng.choice(["LP", "é<b>", ""]))
        action = rng.choice(["label", "skip", "undo"])
        if action == "undo":
            servers[tab].undo(str(tab))
            mine = [i for i, decision in enumerate(standing) if decision[0] == tab]
            standing = [decision for i, decision in enumerate(standing) if [i] != mine[-1:]]
        elif action == "skip":
            servers[tab].skip(position, str(tab))
            standing.append((tab, position, None))
        else:
            servers[tab].assign(position, label, str(tab))
            standing.append((tab, position, label))
        given = {position: label or None for _, position, label in standing if label is not None}
        assert current(servers[tab]) == [given.get(i, event.label) for i, event in enumerate(catalog)]
    assert current(reopen(catalog)) == current(servers[tab])


@pytest.mark.parametrize(("cut", "second"), [(20, None), (1, "LP")])
def test_a_last_line_cut_short_costs_no_other_decision(reopen, file, cut, second):
    catalog = events([None] * 3)
    labels = reopen(catalog)
    labels.assign(0, "VT")
    labels.assign(1, "LP")
    file.write_bytes(file.read_bytes()[:-cut])
    reopen(catalog).assign(2, "VT")
    assert current(reopen(catalog)) == ["VT", second, "VT"]


def test_a_file_removed_during_a_review_is_written_again_whole(reopen, file):
    catalog = events([None] * 2)
    labels = reopen(catalog)
    labels.assign(0, "VT")
    file.unlink()
    labels.assign(1, "LP")
    assert current(labels) == current(reopen(catalog)) == ["VT", "LP"]


def test_a_decision_that_cannot_be_saved_does_not_count(tmp_path):
    labels = Labels(events([None]), tmp_path / "gone" / "decisions.jsonl", CatalogSettings())
    with pytest.raises(TremoraError, match="not saved"):
        labels.assign(0, "VT")
    assert current(labels) == [None]


@pytest.mark.parametrize(
    ("text", "problem"),
    [('{"format": "tremora-review", "version": 3}\n', "version 3"), ("a,b\n", "not a file of")],
)
def test_another_kind_of_file_is_refused(reopen, file, text, problem):
    file.write_text(text)
    with pytest.raises(TremoraError, match=problem):
        reopen(events([None]))


def test_labels_follow_their_events_when_rows_move(reopen, caplog):
    catalog = events([None] * 3)
    labels = reopen(catalog)
    labels.assign(0, "LP")
    labels.assign(1, "VT")
    moved = [replace(catalog[2], id="1"), replace(catalog[0], id="2")]
    assert current(reopen(moved)) == [None, "LP"]
    assert "1 decisions" in caplog.text


def test_a_class_keeps_one_spelling_and_its_key(reopen):
    catalog = events(["VT", "LP"])
    labels = reopen(catalog)
    labels.add_class("  Ash   venting ")
    labels.assign(0, "lp")
    labels.assign(1, "Unknown")
    assert (current(labels), reopen(catalog).classes) == (["LP", None], ["LP", "VT", "Ash venting"])
    with pytest.raises(TremoraError, match="means unlabelled"):
        labels.add_class("unknown")


def test_the_export_reads_back_with_the_earlier_labels(reopen, tmp_path):
    labels = reopen(events(["LP", "LP", None]))
    labels.assign(0, "=SUM(A1)")
    export(labels, tmp_path / "out.csv", ReviewSettings())
    exported = read_catalog(tmp_path / "out.csv")
    assert [event.label for event in exported] == ["=SUM(A1)", "LP", None]
    assert [event.extra["label_before_review"] for event in exported] == ["LP", "", ""]
    assert exported[0].paths[0].resolve() == Path("/data/0.wav").resolve()


def test_version_1_decisions_open_whole_and_can_be_carried_on(tmp_path):
    folder = Path(shutil.copytree(RELEASED, tmp_path / "review"))
    file = folder / "catalog.reviewed.decisions.jsonl"
    assert (
        export_review(folder / "catalog.csv").read_text() == (RELEASED / "catalog.reviewed.csv").read_text()
    )
    labels = Labels(read_catalog(folder / "catalog.csv"), file, CatalogSettings())
    assert labels.classes == ["LP", "VT", "tornillo", "hybrid; long", "=éboulement", "mistake", "drum"]
    assert labels.skipped() == [7]
    labels.undo("b")
    labels.reject(7)
    again = Labels(read_catalog(folder / "catalog.csv"), file, CatalogSettings())
    assert current(again)[5:] == ["VT", "VT", "noise"]
    old, text = (RELEASED / file.name).read_text(), file.read_text()
    assert text.startswith(old + '{"format": "tremora-review", "version": 2}\n')  # which version 1 refuses
    assert text.count("format") == 2


def test_version_2_decisions_open_whole_and_can_be_carried_on(tmp_path):
    released = RELEASED.with_name("format-2")
    folder = Path(shutil.copytree(released, tmp_path / "review"))
    catalog, file = folder / "catalog.csv", folder / "catalog.reviewed.decisions.jsonl"
    assert export_review(catalog).read_text() == (released / "catalog.reviewed.csv").read_text()
    labels = Labels(read_catalog(catalog), file, CatalogSettings())
    assert labels.classes[:4] == ["VT", "HY", "LP", "tornillo"] and labels.skipped() == [7]
    labels.undo("b")
    labels.assign(7, "HY")
    again = Labels(read_catalog(catalog), file, CatalogSettings())
    assert current(again) == ["HY", "noise", "HY", "=éboulement;LP", None, None, "VT", "HY", "VT", None]
    assert file.read_text().startswith((released / file.name).read_text())


def snapshot(labels):
    kept = [p for p in range(len(labels.events)) if p not in labels.withdrawn]
    edits = [labels.edited(p) for p in kept]
    return list(labels.classes), [
        (labels.names[p], e.event, e.rejected, e.note) for p, e in zip(kept, edits, strict=True)
    ]


@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_decision_is_one_line_that_a_restart_reads_and_one_undo_takes_back(reopen, file, seed):
    rng, catalog = np.random.default_rng(seed), timed((0, 9), (20, 30), (50, None), (90, 99))
    catalog[0], catalog[1] = replace(catalog[0], label="LP"), replace(catalog[1], label="VT")
    labels = reopen(catalog, ["VT", "noise"])
    before, listing = [], EventTable(labels, [], {}, {})
    for n in range(40):
        some = rng.permutation(len(labels.events)).tolist()[:2]
        classes, span = rng.permutation(labels.classes).tolist(), Span(T0 + n, T0 + 100, (1, 2 + n))
        choices = [
            (labels.reject, some),
            (labels.move, some[0], span),
            (labels.add, some[0], span),
            (labels.note, some[0], f"note {n}"),
            (labels.add_class, f"new {n}"),
            (labels.assign, some, classes[:1]),
            (labels.assign, some[0], classes[:2]),
            (labels.order, classes),
            *(
                [(labels.rename, classes[0], str(rng.choice(["", f"c{n}", classes[1]])))]
                if classes[1:]
                else []
            ),
        ]
        before.append(snapshot(labels))
        decide, *arguments = choices[rng.integers(len(choices))]
        decide(*arguments)
        assert len(file.read_text().splitlines()) == n + 2
        assert snapshot(reopen(catalog, ["VT", "noise"])) == snapshot(labels)
        listing.refresh()
        query = Query(sort=str(rng.choice(["label", "time", "state"])), state="reviewed")
        assert listing.rows(query).tolist() == EventTable(labels, [], {}, {}).rows(query).tolist()
    while before:
        labels.undo("")
        assert snapshot(labels) == before.pop()
    assert snapshot(reopen(catalog, ["VT", "noise"])) == snapshot(labels)


@pytest.mark.parametrize("seed", range(12, 20))
def test_a_restart_agrees_after_decisions_are_undone_in_any_order(reopen, seed):
    rng, catalog = np.random.default_rng(seed), events(["LP", "VT", "ash", None])
    labels = reopen(catalog)
    for n in range(15):
        classes, standing = rng.permutation(labels.classes).tolist(), list(labels.standing())
        choice = rng.integers(4)
        if choice == 0 and standing:
            labels.undo("", standing[rng.integers(len(standing))].decision.id)
        elif choice == 1 and classes[1:]:
            labels.rename(classes[0], str(rng.choice(["", f"c{n}", classes[1], classes[1]])))
        else:
            labels.assign(int(rng.integers(4)), classes[:1])
        assert snapshot(reopen(catalog)) == snapshot(labels)


def test_classes_are_renamed_merged_and_removed_and_keep_the_order_given(reopen):
    labels = reopen(events(["LP", "VT", "ash", None]), ["vt", "tremor"])
    assert labels.classes == ["VT", "tremor", "ash", "LP"]
    labels.assign(3, ["LP", "tremor"])
    labels.rename("LP", "long period")
    labels.rename("ash", "TREMOR")
    labels.rename("VT", "")
    labels.add_class("LP")
    assert current(labels) == ["long period", None, "tremor", "long period;tremor"]
    labels.assign(1, "LP")
    labels.order(["LP", "tremor"])
    assert (labels.label(1), labels.classes) == ("LP", ["LP", "tremor", "long period"])


@pytest.mark.parametrize(
    ("edited", "ids", "expected"),
    [
        ([(0, 10), (22.5, 40), (41, 50)], None, [None, "VT", None]),
        ([(18, 40), (41, 50)], None, ["VT", None]),  # and the first row is gone
        ([(0, 10), (41, 50)], None, [None, None]),  # its row is gone, and the next has its number
        ([(0, 10), (300, 340), (41, 50)], "abc", [None, "VT", None]),
    ],
)
def test_a_label_outlives_a_change_of_its_start_but_never_passes_to_a_neighbour(
    reopen, edited, ids, expected
):
    reopen(timed((0, 10), (20, 40), (41, 50), ids=ids)).assign(1, "VT")
    assert current(reopen(timed(*edited, ids=ids))) == expected


@pytest.mark.parametrize(
    ("rejected", "ids"), [("background", ["1", "2", "3", "added-1"]), ("drop", ["1", "3", "added-1"])]
)
def test_the_export_holds_every_correction(reopen, tmp_path, rejected, ids):
    labels = reopen(timed((0, 10), (20, 40), (41, 50)))
    labels.move(0, Span(T0 + 1.25, T0 + 9))
    labels.move(0, Span(band=(2, 8)))
    labels.note(0, "=clipped,\n twice")
    labels.reject(1)
    labels.assign(2, "")
    labels.assign(labels.add(0, Span(T0 + 70, T0 + 80)), ["VT", "LP"])
    labels.add(0, Span(T0 + 90, T0 + 99))
    labels.undo("")
    assert "label_separator" in export(labels, tmp_path / "out.csv", ReviewSettings(rejected=rejected))
    read = {e.id: e for e in read_catalog(tmp_path / "out.csv", CatalogSettings(label_separator=";"))}
    assert list(read) == ids
    assert (read["1"].start, read["1"].end, read["1"].band) == (T0 + 1.25, T0 + 9, (2, 8))
    assert (read["1"].extra["review_state"], read["1"].extra["review_note"]) == ("moved", "=clipped, twice")
    assert (read["added-1"].start, read["added-1"].labels, read["3"].label) == (T0 + 70, ("LP", "VT"), None)
    assert rejected == "drop" or (read["2"].label, read["2"].extra["review_state"]) == ("noise", "rejected")


@pytest.mark.parametrize(
    ("given", "folder", "written"),
    [("{}/a.wav", ".", "{}/a.wav"), ("a.wav", "deep/down", "{}/a.wav"), ("../a.wav", "in", "../a.wav")],
)
def test_the_export_invents_no_path_that_climbs_out(reopen, tmp_path, given, folder, written):
    labels = reopen([Event("1", (tmp_path / "a.wav",), given.format(tmp_path))])
    export(labels, tmp_path / folder / "out.csv", ReviewSettings())
    assert read_table(tmp_path / folder / "out.csv").path[0] == written.format(tmp_path)


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        (Query(label="VT"), [0, 3]),
        (Query(state="rejected"), [2]),
        (Query(lowest=0.5, highest=0.8, sort="score"), [1, 0]),
        (Query(sort="score", descending=True), [2, 0, 1, 3]),
        (Query(sort="id"), [3, 1, 0, 2]),
        (Query(since="2020-01-01 00:00:15", until="2020-01-01"), [1, 2]),
        (Query(text="CLIP"), [1]),
        (Query(family="7", state="unreviewed"), [0]),
    ],
)
def test_the_table_filters_and_sorts(reopen, query, rows):
    catalog = timed((0, 9), (20, 29), (86_000, None), (90_000, None), ids=["10", "9", "x", "2"])
    cells = [("VT", "0.8", "7"), ("VT", "0.5", "7"), ("LP", "0.9", "8"), ("VT", "", "")]
    names = ("predicted", "confidence", "family")
    labels = reopen(
        [replace(e, extra=dict(zip(names, c, strict=True))) for e, c in zip(catalog, cells, strict=True)]
    )
    listing = EventTable(labels, [], {}, {})
    labels.assign(1, "LP")
    labels.note(1, "clipped")
    labels.reject(2)
    listing.refresh()
    assert listing.rows(query).tolist() == rows
    assert [listing.neighbor(query, row, 1) for row in rows] == [*rows[1:], None]
    assert [listing.neighbor(query, row, -1) for row in rows] == [None, *rows[:-1]]


def test_a_class_that_another_tab_has_used_outlives_its_undoing(reopen):
    labels = reopen(events([None]))
    labels.add_class("ash", "left")
    labels.assign(0, "ash", "right")
    labels.undo("left")
    assert (labels.classes, labels.label(0)) == (["ash"], "ash")
