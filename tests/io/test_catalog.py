from dataclasses import replace
from datetime import date, datetime, time

import openpyxl
import pytest

from tremora.errors import TremoraError
from tremora.io import limits
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog, read_inputs, write_catalog

START = 1_615_797_005.25  # 2021-03-15T08:30:05.25Z
PLAIN = "start,duration,label\n2021-03-15T08:30:05.25Z,12.5,séisme\n2021-03-16T08:30:05.25Z,3,NA\n"
MEANT = [(START, START + 12.5, "séisme"), (START + 86_400, START + 86_403, "NA")]


def gist(events):
    return [(event.start, event.end, event.label) for event in events]


def labelled(*labels):
    return "path,label\n" + "".join(f"{i}.wav,{label}\n" for i, label in enumerate(labels))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "|"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n\n,,,,\n"),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("latin-1"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        "Events, by time and type\nExported today\n\n" + PLAIN,
        "# " + PLAIN,
        f"```csv\n{PLAIN}```\n",
        PLAIN + "Total,15.5,\n",
        PLAIN.replace("12.5", "１２．５"),
        PLAIN.replace("start,duration,label", "ONSET,Length (s),Event Type"),
        PLAIN.replace("duration", "duration_ms").replace("12.5", "12500").replace(",3,", ",3000,"),
        PLAIN.replace("label\n", "label\n(UTC),(ms),\n").replace("12.5", "12500").replace(",3,", ",3000,"),
        PLAIN.replace("T08", "T15").replace("Z", "+07:00"),
        PLAIN.replace("T08", "T15").replace("Z", "").replace("start", "Time (UTC+7)"),
        "Date,Time,End,Class\n15/03/2021,08:30:05.25,08:30:17.75,séisme\n16/03/2021,08:30:05.25,08:30:08.25,NA",
        "date,time,duration,type\n44270,08:30:05.25,12.5,séisme\n44271,08:30:05.25,0:03,NA",
        "timestamp,duration,type\n1615797005.25,12.5,séisme\n1615883405250,3,NA",
    ],
    ids=range(27),
)
def test_tables_as_people_save_them(save, content):
    events = read_catalog(save("c.csv", content))
    assert gist(events) == MEANT
    assert [(event.id, event.utc) for event in events] == [("1", True), ("2", True)]


def test_workbook_with_notes_a_title_and_typed_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    sheet.append(["Bulletin"])
    sheet.append(["Date", "Time", "Duration", "Class"])
    sheet.append([date(2021, 3, 15), time(8, 30, 5, 250_000), 12.5, "séisme"])
    sheet.append([datetime(2021, 3, 16), time(8, 30, 5, 250_000), 3, "NA"])
    book.save(tmp_path / "c.xlsx")
    assert gist(read_catalog(tmp_path / "c.xlsx")) == MEANT


def test_an_end_past_midnight(save):
    (event,) = read_catalog(save("c.csv", "date,time,end\n2021-03-15,23:59:50,00:00:20"))
    assert event.end - event.start == 30


def test_day_and_month_come_from_the_column_or_the_setting(save):
    path = save("c.csv", "start\n03/04/2021 00:00\n")
    with pytest.raises(
        TremoraError, match=r"c.csv, row 2: start .* 3 April or 4 March. Set catalog.day_first"
    ):
        read_catalog(path)
    april, march = (read_catalog(path, CatalogSettings(day_first=first))[0].start for first in (True, False))
    assert (april, march) == (1_617_408_000, 1_614_816_000)
    assert read_catalog(save("d.csv", "start\n03/04/2021 00:00\n25/04/2021 00:00"))[0].start == april


def test_the_timezone_setting_applies_only_where_none_is_written(save):
    path = save("c.csv", "start\n2021-03-15 15:30:05.25\n2021-03-15 08:30:05.25Z")
    assert [e.start for e in read_catalog(path, CatalogSettings(timezone="Asia/Jakarta"))] == [START, START]


def test_labels_differing_in_case_or_spaces_are_one_class(save, caplog):
    events = read_catalog(
        save("c.csv", labelled("long period", "Long  Period", "long period", "None", "Unknown", ""))
    )
    assert [event.label for event in events] == ["long period"] * 3 + ["None", None, None]
    assert '"long period", "Long  Period" are taken as one class' in caplog.text


def test_merge_rename_and_drop(save, caplog):
    settings = CatalogSettings(merge={"LF": ("lp", "hybrid")}, rename={0: "VT"}, drop=("tele",))
    events = read_catalog(save("c.csv", labelled("LP", "hybrid", "tele", "0")), settings)
    assert [(event.id, event.label) for event in events] == [("1", "LF"), ("2", "LF"), ("4", "VT")]
    assert 'Left out 1 events of the class "tele"' in caplog.text


def test_named_columns_and_carried_ones(save, tmp_path):
    path = save("c.csv", 'wav,type,mine,location,split\n"a, [1] é.wav",x,y,00,Validation')
    (event,) = read_catalog(path, CatalogSettings(path_column="WAV", label_column="mine"))
    assert (event.paths, event.label, event.split) == ((tmp_path / "a, [1] é.wav",), "y", "dev")
    assert event.extra == {"type": "x", "location": "00"}


def test_windows_separators_in_paths(save, tmp_path):
    assert read_catalog(save("c.csv", "path\nday\\a.wav"))[0].paths == (tmp_path / "day" / "a.wav",)


def test_rows_sharing_an_id_are_one_event_and_keep_their_spans(save):
    first, second = read_catalog(save("c.csv", "id,path,start,end,label\nq,a,1,5,\nr,c,0,1,x\nq,b,2,9,y"))
    assert (first.id, first.start, first.end, first.label, second.id) == ("q", 1, 9, "y", "r")
    assert [(part.path.name, part.start, part.end) for part in first.file_parts()] == [
        ("a", 1, 5),
        ("b", 2, 9),
    ]


def test_joined_catalogues_keep_unique_ids(save):
    paths = [save(name, labelled("x")) for name in ("a.csv", "b.csv")] + [save("c.csv", "id,path\nq,z")]
    assert [event.id for event in read_catalog(paths)] == ["a.csv:1", "b.csv:1", "q"]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        ("path,label\n", {}, "holds no events"),
        ("a,b\n1,2", {}, "no path or start column"),
        (labelled("x"), {"label_column": "lable"}, 'no column "lable".*Did you mean "label"'),
        (labelled("tremor"), {"drop": ("tremmor",)}, 'Did you mean "tremor"'),
        ("path,label\na,x,y", {}, "row 2: 3 cells under 2 column names"),
        ('path,label\na,"x\nb,y', {}, "row 2: a quote"),
        ("path,label,label\na,x,y", {}, "could both be the label"),
        ("path,start,end\na,5,2", {}, "row 2: the end .* is before the start"),
        ("path,start,end\na,,2", {}, "an end but no start"),
        ("path,start,end\na,5,2021-03-15 10:00", {}, "both be UTC"),
        ('path,start\na,"1,234"', {}, "could be 1.234 or 1234"),
        ("start,label\n30:05.2,x", {}, "needs both a date and a time of day"),
        ("start,label\n2021-03-15,x", {}, "needs both a date and a time of day"),
        ("start,label\n44270.3542,x", {}, "a spreadsheet's day number or seconds"),
        ("Time (local),label\n2021-03-15 10:00,x", {}, "catalog.timezone"),
        ("id,path,label\n1,a,x\n1,b,y", {}, 'row 3: event "1" has the label "y" here and "x"'),
        ("id,start\n1,2021-03-15 10:00\n1,2021-04-15 10:00", {}, "catalog.id_column=none"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "old or encrypted Excel"),
    ],
)
def test_mistakes_are_named(save, content, settings, message):
    with pytest.raises(TremoraError, match=message):
        read_catalog(save("c.csv", content), CatalogSettings(**settings))


def test_too_many_rows_are_refused(save, monkeypatch):
    monkeypatch.setattr(limits, "CATALOG_ROWS", 3)
    assert len(read_catalog(save("c.csv", labelled(*"abc")))) == 3
    with pytest.raises(TremoraError, match="has 4 rows, and the limit is 3"):
        read_catalog(save("c.csv", labelled(*"abcd")))


def test_one_folder_per_class(save, trace, tmp_path):
    for name in ("set/VT/a.mseed", "set/VT/2021/b.mseed", "set/long period/a.mseed"):
        save(name, [trace()])
    save("set/VT/README.md", "notes")
    save("set/.DS_Store", b"\0")
    assert [(event.id, event.label) for event in read_catalog(tmp_path / "set")] == [
        ("VT/2021/b.mseed", "VT"),
        ("VT/a.mseed", "VT"),
        ("long period/a.mseed", "long period"),
    ]


def test_inputs_may_be_recordings_folders_and_globs(save, trace, tmp_path):
    whole, empty = save("d [1]/a [2].mseed", [trace()]), save("d [1]/b.mseed", b"")
    text = save("t.txt", [trace()], format="TSPAIR")
    for spec, meant in (
        (whole, [whole]),
        (text, [text]),
        (whole.parent, [whole, empty]),
        (tmp_path / "d [1]/*", [whole, empty]),
    ):
        assert [(event.paths, event.label) for event in read_inputs(spec)] == [
            ((path,), None) for path in meant
        ]
    with pytest.raises(TremoraError, match="is a recording, not a catalogue"):
        read_catalog(whole)


def test_a_written_catalogue_reads_back_from_another_folder(save, tmp_path):
    rows = [
        "id,path,start,end,label,group,split,low_hz,high_hz,note,offset_s",
        "q,a.wav,1,5.5,=SUM(A1),g,train,10,,<b>,",
        "q,b.wav,2,9,=SUM(A1),g,train,10,,<b>,",
        "r,,2021-03-15T08:30:05.123456Z,,NA,,,,,,",
        "s,c.wav,2021-03-15T08:30:05Z,2021-03-15T08:30:07Z,,,,,,,12.5",
    ]
    events = read_catalog(save("in/c.csv", "\n".join(rows)))
    assert [(part.start, part.end, part.utc) for part in events[2].file_parts()] == [(12.5, 14.5, False)]
    write_catalog(tmp_path / "out/c.csv", events)
    back = read_catalog(tmp_path / "out/c.csv")
    assert [replace(e, origin="", path_text="") for e in back] == [
        replace(e, origin="", path_text="") for e in events
    ]


def test_columns_set_aside_are_kept_but_not_read_as_ours_again(save, tmp_path):
    settings = CatalogSettings(label_column="mine", duration_column="none")
    write_catalog(
        tmp_path / "out.csv", read_catalog(save("c.csv", "path,label,mine,length\na,x,y,5"), settings)
    )
    (event,) = read_catalog(tmp_path / "out.csv")
    assert (event.label, event.end, event.extra) == (
        "y",
        None,
        {"original_label": "x", "original_length": "5"},
    )


def test_several_labels_in_a_cell(save):
    cells = ["wren | owl", "Owl|wren|wren", "owl", "jay|unknown", "rain|owl", "rain", "|"]
    path = save("c.csv", labelled(*cells))
    events = read_catalog(path, CatalogSettings(label_separator="|", rename={"jay": "crow"}, drop=("rain",)))
    assert [e.label for e in events] == ["owl;wren", "owl;wren", "owl", "crow", "owl", None]
    assert [e.labels for e in events[1:3]] + [events[-1].labels] == [("owl", "wren"), ("owl",), ()]
    assert read_catalog(save("d.csv", labelled("b;a")))[0].labels == ("b;a",)


def test_rows_sharing_an_id_pool_their_labels_if_several_are_allowed(save):
    path = save("c.csv", "id,path,label\n1,a,y\n1,a,x;z")
    assert read_catalog(path, CatalogSettings(label_separator=";"))[0].labels == ("x", "y", "z")
