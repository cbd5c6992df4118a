import csv
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tremora.errors import TremoraError
from tremora.io.tables import read_table, write_csv
from tremora.io.times import format_time, parse_number, parse_time

SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame(
        {"label": ["=SUM(A1)", "@x", "-1"], "=p": [-0.5, np.nan, 1e-9], "q": np.float32([0.1, 2, 3])}
    )
    write_csv(tmp_path / "t.csv", frame)
    with (tmp_path / "t.csv").open() as file:
        assert list(csv.reader(file)) == [
            ["label", "'=p", "q"],
            ["'=SUM(A1)", "-0.5", "0.1"],
            ["'@x", "", "2.0"],
            ["-1", "1e-09", "3.0"],
        ]
    back = read_table(tmp_path / "t.csv")
    assert list(back.columns) == ["label", "=p", "q"]
    assert list(back["label"]) == ["=SUM(A1)", "@x", "-1"]


@pytest.mark.slow
@SEEDED
@given(st.lists(st.text("ab'=+-@\t\r\n\",; #<>é1|", max_size=8), min_size=1, max_size=4))
def test_any_text_reads_back_unchanged(tmp_path_factory, texts):
    path = tmp_path_factory.getbasetemp() / "text.csv"
    write_csv(path, pd.DataFrame({"id": range(len(texts)), "label": texts}))
    assert list(read_table(path)["label"]) == texts


def test_an_interrupted_write_leaves_the_previous_file(tmp_path):
    class Interrupts:
        def __str__(self):
            raise KeyboardInterrupt

    path = tmp_path / "t.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_csv(path, pd.DataFrame({"a": ["x", Interrupts()]}))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("t.csv", "old")]


@pytest.mark.parametrize(
    "text",
    [
        "2021-03-15T20:30:05.5Z",
        "2021-03-15 20:30:05,5",
        "2021/3/15 20:30:05.500 UTC",
        "2021-03-16T03:30:05.5+07:00",
        "2021-03-15 15:30:05.5 -0500",
        "2021-03-16 03:30:05.5 WIB",
        "2021-03-15 21:30:05.5 Europe/Paris",
        "20210315T203005.5",
        "20210315203005.5",
        "2021074T203005.5",
        "2021.074.20.30.05.5",
        "15/03/2021 20:30:05.5",
        "3/15/21 8:30:05.5 PM",
        "15.03.2021 20h30m05.5s",
        "15-Mar-2021 20:30:05.5",
        "Monday, March 15, 2021 8:30:05.5 pm",
    ],
)
def test_spellings_of_one_time(text):
    assert parse_time(text) == datetime(2021, 3, 15, 20, 30, 5, 500_000, UTC).timestamp()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2021 10:00", "could be 3 April or 4 March"),
        ("2021-02-30 10:00", "is not a time"),
        ("2021-03-15 25:00", "is not a time"),
        ("2021-03-15 10:00 CST", "not a known time zone"),
        ("2021-10-31 02:30 Europe/Paris", "change of the clocks"),
    ],
)
def test_doubtful_times_are_refused(text, message):
    with pytest.raises(TremoraError, match=message):
        parse_time(text)


@SEEDED
@given(st.integers(-(2 * 10**15), 4 * 10**15))
def test_written_times_read_back_to_the_microsecond(microseconds):
    assert round(parse_time(format_time(microseconds / 1e6)) * 1e6) == microseconds


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("1,5", None, 1.5),
        ("0,125", None, 0.125),
        ("1.234", None, 1.234),
        ("1,234", ",", 1.234),
        ("1,234", ".", 1234),
        ("1.234", ",", 1234),
        ("1.234,5", None, 1234.5),
        ("1,234.5", None, 1234.5),
        ("1 234,5", None, 1234.5),
    ],
)
def test_numbers(text, decimal, value):
    assert parse_number(text, decimal) == value
