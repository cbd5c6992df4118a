"""Everything that is read is accounted for: rows, sheets and columns."""

import csv
import io
import logging
import re

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tremora.errors import TremoraError
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog
from tremora.io.text import read_text

SEEDED = settings(
    max_examples=120,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "tremora")
    return caplog


@pytest.fixture
def workbook(tmp_path):
    def write(hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows.split():
                sheet.append(row.split(","))
        book.save(tmp_path / "c.xlsx")
        return tmp_path / "c.xlsx"

    return write


def test_a_line_says_what_each_column_gave(save, said):
    path = save("c.csv", ",Date,Time (WIB),Dur,Type,note\n0,2021-03-15,08:30:05,2,VT,big")
    read_catalog(path)
    assert said.messages == [
        f'{path}: 1 event. Time from "Date", "Time (WIB)" (in UTC+07:00); end from "Dur"; class from "Type"; '
        "only carried along: note; not read, having no name: column 1."
    ]


@pytest.mark.slow
@SEEDED
@given(
    st.lists(st.sampled_from(["event", "event", "twin", "blank", "comment", "header", "short"]), max_size=8),
    st.integers(0, 2),
    st.booleans(),
    st.booleans(),
    st.sampled_from(",;\t"),
)
def test_rows_in_are_events_out_and_rows_named(save, said, kinds, titles, units, total, separator):
    header = "id,path,start,label"
    forms = {"event": "{0},f{0}.wav,1,x", "twin": "0,g{0}.wav,1,x", "short": "{0},f{0}.wav", "blank": ""}
    forms |= {"comment": "# checked {0}", "header": header}
    lines = [*["A title"] * titles, header, *[",,(s),"] * units, "0,f.wav,1,x"]
    lines += [forms[kind].format(n) for n, kind in enumerate(kinds, 1)] + ["Total,,,"] * total
    said.clear()
    events = read_catalog(save("c.csv", "\n".join(lines).replace(",", separator)))
    named = {int(n) for text in said.messages[1:] for n in re.findall(r"row (\d+)", text)}
    files = {path.name for event in events for path in event.paths}
    used = {n for n, line in enumerate(lines, 1) if files & set(line.split(","))}
    assert sorted([*used, *named, titles + 1]) == [n for n, line in enumerate(lines, 1) if line]
    assert (f"from {len(used)} rows" in said.messages[0]) == (len(used) > len(events))


@pytest.mark.slow
@SEEDED
@given(st.lists(st.text('ab "', max_size=4), min_size=1, max_size=5), st.booleans())
def test_no_quote_swallows_a_row(save, notes, note_last):
    layout = "f{0}.wav,x,{1}" if note_last else "{1},f{0}.wav,x"
    lines = ["path,label,note" if note_last else "note,path,label"]
    lines += [layout.format(n, note) for n, note in enumerate(notes)]
    try:
        events = read_catalog(save("c.csv", "\n".join(lines)))
    except TremoraError as error:
        assert re.search(r'row \d: a quote \("\)', str(error))
    else:
        assert [(e.path_text, e.label) for e in events] == [(f"f{n}.wav", "x") for n in range(len(notes))]


@pytest.mark.slow
@SEEDED
@given(st.lists(st.text('ab ",\n', max_size=12), min_size=1, max_size=4))
def test_rightly_quoted_text_is_kept(save, notes):
    csv.writer(text := io.StringIO()).writerows([["path", "note"], *(["f.wav", note] for note in notes)])
    assert [e.extra["note"] for e in read_catalog(save("c.csv", text.getvalue()))] == [
        n.strip() for n in notes
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'path,label,note\na.sac,VT,"big one\nb.sac,LP,\nd.sac,VT,5" of ash',
            "row 2: a quote .* 3 lines",
        ),
        ('start,label\n2021-03-15 08:00,VT\n2021-03-15 09:00,"\n2021-03-15 10:00,"', "row 3: a quote"),
        ('path,note,label\na,"big,V"T', "row 2: a quote .* next cells"),
        ("path,label\na,x\nlabel,path\ny,b", "row 3: a second header"),
        ("id,path\n2.02103E+13,a\n2.02103E+13,b\n2.02104E+13,c", "rounded, so that 2 rows share it"),
        ("id;path\n2,02103E+13;a\n2,02103E+13;b", "rounded"),
        ("id,path\n20210300000000,a\n20210300000000,b", "rounded"),
        ("id,path\n202103150830051000,a\n202103150830051000,b", "rounded"),
        ("<?xml version='1.0'?>\n<events>\n <time> 1 </time>\n</events>", "neither QuakeML nor SeisComP"),
    ],
)
def test_damage_is_refused(save, content, message):
    with pytest.raises(TremoraError, match=message):
        read_catalog(save("c.csv", content))


def test_spellings_of_missing(save, said):
    labels = ["VT", "nan", "#N/A", "?", "-", "NULL", "NA", "None"]
    rows = "".join(f"nan,{n}.wav,{label},#N/A\n" for n, label in enumerate(labels))
    path = save("c.csv", "id,path,label,group\n" + rows)
    events = read_catalog(path)
    assert [(e.label, e.group) for e in events] == [(x, None) for x in ["VT", *[None] * 5, "NA", "None"]]
    assert '"nan" (1), "#N/A" (1), "?" (1), "-" (1), "NULL" (1)' in said.text
    assert read_catalog(path, CatalogSettings(rename={"?": "odd"}))[3].label == "odd"
    assert [e.label for e in read_catalog(path, CatalogSettings(missing=(), id_column="none"))] == labels


@pytest.mark.parametrize(
    ("label", "encoding"), [("обвал", "cp1251"), ("火山性微動", "shift_jis"), ("σεισμός", "cp1253")]
)
@pytest.mark.parametrize("layout", ["path;label\na;{}\n", "1\t2\t{}\n", "2021-03-15 08:13:25,B EHZ XX,{}\n"])
def test_legacy_encodings(save, said, layout, label, encoding):
    path = save("c.txt", layout.format(label), encoding)
    assert read_catalog(path, CatalogSettings(encoding=encoding))[0].label == label
    assert "UTF-8" not in said.text
    read_catalog(path)
    assert "catalog.encoding=" in said.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("label", ["séisme", "ñ", "À", "œ", "€", "VT – deep", "d’été", "Mönchsgrasmücke"])
def test_one_accent_in_a_short_file_or_at_the_end_of_a_long_one(save, label, encoding):
    for text in (f"1\t2\t{label}\n", f"path,label\ra,{label}\r", "events/a.mseed,VT\n" * 20_000 + label):
        assert read_text(save("c.txt", text.encode(encoding))) == text


def test_a_file_in_two_encodings_and_a_wrong_setting(save, said):
    path = save("c.csv", "path,label\na,séisme\n".encode() + "b,séisme\n".encode("latin-1"))
    assert [event.label for event in read_catalog(path)] == ["sÃ©isme", "séisme"]
    assert 'which gives "sÃ©isme". If that is garbled' in said.text
    with pytest.raises(TremoraError, match="line 3 is not in utf-8"):
        read_catalog(path, CatalogSettings(encoding="utf-8"))
    with pytest.raises(ValueError, match='"cyrilic" is unknown'):
        CatalogSettings(encoding="cyrilic")


def test_every_sheet_is_read_or_named(workbook, said):
    sheets = {"notes": "hello", "y1": "path,label a,x", "y2": "Class,File y,b z,c", "copy": "path,label a,x"}
    sheets |= {"sums": "class,count x,1", "files": "path,size q,1", "old": "path,label d,x"}
    path = workbook(["old"], **sheets)
    events = read_catalog(path)
    assert [(e.id, e.path_text, e.label) for e in events] == [
        ("1", "a", "x"),
        ("2", "b", "y"),
        ("3", "c", "z"),
    ]
    assert events[2].origin == f'{path}, sheet "y2", row 3'
    notices = " ".join(record.message for record in said.records if record.levelno == logging.WARNING)
    assert {name for name in sheets if f'sheet "{name}"' in notices} == sheets.keys() - {"y1", "y2"}
    assert [e.path_text for e in read_catalog(path, CatalogSettings(sheet="old"))] == ["d"]


def test_ids_that_start_anew_on_each_sheet_are_not_merged(workbook):
    assert [e.id for e in read_catalog(workbook(a="id,path 1,x", b="id,path 1,y"))] == ["1", "b:1"]


def test_columns_of_one_name_are_both_kept(save):
    assert set(read_catalog(save("c.csv", "path,note,note\na,x,y"))[0].extra.values()) == {"x", "y"}


def test_a_folder_names_the_tables_that_it_does_not_read(save, said, tmp_path):
    save("set/a.txt", "1\t2\twren")
    save("set/more.csv", "path,label\nb.wav,owl")
    assert len(read_catalog(tmp_path / "set")) == 1
    assert "not read, being in no such format: more.csv" in said.text
