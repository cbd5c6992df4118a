"""Whatever a table says about time is applied, or refused."""

from datetime import UTC, datetime, time, timedelta, timezone

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tremora.errors import TremoraError
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog, write_catalog

T = datetime(2021, 3, 15, 20, 30, 5, tzinfo=UTC).timestamp()
CHICAGO = {"timezone": "America/Chicago"}


def read(save, text, **options):
    """Rows are separated by " / " here."""
    return read_catalog(save("c.csv", text.replace(" / ", "\n")), CatalogSettings(**options))


def cases(*rows):
    return [row if isinstance(row, tuple) else (row, {}) for row in rows]


@pytest.mark.parametrize(
    ("text", "options"),
    cases(
        # Zones in the header
        ("Date,Time (CST) / 2021-03-15,14:30:05", {"timezone": "-06:00"}),
        ("Date,Time (CST/CDT) / 2021-03-15,15:30:05", CHICAGO),
        ("Date,Local Time / 2021-03-15,15:30:05", CHICAGO),
        ("Time (Chile) / 2021-03-15 17:30:05", {"timezone": "America/Santiago"}),
        ("Time (local) / 2021-03-15 20:30:05", {"timezone": "+00:00"}),
        "Time (local) / 2021-03-15 21:30:05+01:00",
        "Date (WIB),Time / 2021-03-16,03:30:05",
        "Date,Time WIB / 2021-03-16,03:30:05",
        "date,time_jst / 2021-03-16,05:30:05",
        "Date,Time UTC-5 / 2021-03-15,15:30:05",
        "Date,Time (hh:mm:ss UTC+5:30) / 2021-03-16,02:00:05",
        '"Time (local, GMT-3)" / 2021-03-15 17:30:05',
        "Time (America/Port-au-Prince) / 2021-03-15 16:30:05",
        "Time (%Y-%m-%d %H:%M:%S Zulu) / 2021-03-15 20:30:05",
        "Time [ISO 8601] / 2021-03-15T20:30:05",
        "Local time,Origin time (UTC) / 2021-03-15 01:00:00,2021-03-15 20:30:05",
        "year,month,day,Hour (UTC+1),minute,second / 2021,3,15,21,30,5",
        "date,time,label / yyyy-mm-dd,WIB, / 2021-03-16,03:30:05,x",
        "All times are local (UTC+7) / start,label / 2021-03-16 03:30:05,x",
        "# timezone: Asia/Tokyo / start,label / 2021-03-16 05:30:05,x",
        "Exported 2021-04-01 10:00 PST / start,label / 2021-03-15 20:30:05,x",
        # Zones in cells
        ("start / 2021-03-15 15:30:05 CDT / 2021-01-15 15:30:05 CST", CHICAGO),
        "Date,Time,Timezone / 2021-03-16,03:30:05,+07:00 / 2021-03-16,03:30:05,UTC",
        "start,tz / 2021-03-15 21:30:05,Europe/Paris",
        "start,Zone / 2021-03-16 03:30:05,WIB",
        "start,Zone / 2021-03-15 20:30:05,3",
        "start,UTC offset / 2021-03-15 17:00:05,-3.5",
        "start,utc_offset_min / 2021-03-16 06:30:05,600",
        "start,offset / 2021-03-16 03:30:05,+0700",
        "start,tz / 2021-03-15T20:30:05Z,-480",
        "Time (UTC),Timezone / 2021-03-15 20:30:05,Asia/Tokyo",
        "start,tz / 2021-03-15 20:30:05,",
        # AM and PM
        "Date,Time,AM/PM / 2021-03-15,8:30:05,PM / 2021-03-15,12:10:00,AM",
        "start, / 2021-03-15 08:30:05,p. m.",
        "Date,Time (PM) / 2021-03-15,8:30:05",
        "Date,Time,Shift / 2021-03-15,20:30:05,AM",
        "year,month,day,hour,minute,second,period / 2021,3,15,8,30,5,pm",
        "date,time,m / 2021-03-15,083005,PM",
        # Dates that read two ways
        ("date,time / 21/03/15,20:30:05", {"year_first": True}),
        ("date,time / 15/03/21,20:30:05", {"day_first": True}),
        ("date,time / 15/03/21,20:30:05", {"year_first": False}),
        ("date,time / 21-Mar-15,20:30:05", {"year_first": True}),
        ("date,time / 210315,203005", {"year_first": True}),
        "date,time / 21/03/15,20:30:05 / 97/03/15,00:00",
        "date,time / 15/03/21,20:30:05 / 15/03/97,00:00",
        "date,time / 3/15/21,20:30:05",
        "Date (yy/mm/dd),time / 21/03/15,20:30:05",
        "Date (jj/mm/aa),time / 15/03/21,20:30:05",
        # Compact and day-of-year forms
        "path,date,time / a,20210315,203005 / a,20210315,001244",
        "path,date,time / a,20210315.0,203005.0 / a,20210315,1244",
        "path,date,start / a,2021-03-15,20.30.05",
        "Date (ddmmyyyy),Time (hhmmss) / 15032021,203005",
        "Date (mmddyy),time / 31521,203005",
        "yyyymmdd,hhmmss / 20210315,203005",
        "YYYYmmdd HHMMSS.ss,Timestamp / 20210315 203005.00,20210401T010000",
        "time (yymmddhhmmss) / 210315203005",
        "start / 2021074203005",
        "date,time / 2021074,20:30:05",
        "date (yyddd),time / 21074,20:30:05",
        "path,year,doy,time / a,2021,74,20:30:05",
        "year,jday,hr,mn,sec / 2021,074,20,30,5",
        "YYYY,MM,DD,HH,MM,SS / 2021,3,15,20,30,5",
        "Year,Month,Day,Time / 2021,March,15,203005",
        "date,hour,minute,second,millisecond / 2021-03-15,20,30,4,1000",
        "date,hhmm,sec / 20210315,2030,5.0",
        "start,second,ms / 2021-03-15 20:30,5,6.1",
        "date,time,msec / 2021-03-15,20:30:04,1000",
        "date,time,seconds / 2021-03-15,20:30:05,12",
        "onset,time / 2021-03-15,20:30:05",
        "date,hour,minute,second / 2021-03-15T00:00:00,20,30,5",
        "date,time (s) / 2021-03-15,73805",
        "date,time / 2021-03-15,1899-12-30T20:30:05",
        # A stated format
        ("start / 210315203005", {"time_format": "%y%m%d%H%M%S"}),
        ("start / 2021-03-15T20:30:05Z", {"time_format": "%y%m%d%H%M%S"}),
        ("start / 1615840205000", {"time_format": "posix_ms", "timezone": "+07:00"}),
        ("Time (WIB) / 03h30'05 le 16|03|21", {"time_format": "%Hh%M'%S le %d|%m|%y"}),
        (
            "start / 2021年3月16日 5時30分5秒",
            {"time_format": "%Y年%m月%d日 %H時%M分%S秒", "timezone": "+09:00"},
        ),
        ("date,time / 74/21,213005+0100", {"time_format": "%j/%y %H%M%S%z"}),
        ("date,time / 21074,20:30:05", {"time_format": "%y%j"}),
        ("date,label / 21074203005,x", {"time_format": "%y%j%H%M%S"}),
        ("path,date,time / a,20210315,8_30_5pm", {"time_format": "%I_%M_%S%p"}),
        # Abbreviations with several meanings
        ("start / 2021-03-16 04:30:05 PST", {"timezone": "Asia/Manila"}),
        ("Time (PST) / 2021-03-16 04:30:05", {"timezone": "+08:00"}),
        ("start,tz / 2021-03-16 06:30:05,EST", {"timezone": "Australia/Sydney"}),
        ("start / 2021-03-15 12:30:05 PST", {"timezone": "America/Los_Angeles"}),
        "start / 2021-03-15 12:30:05 PST",
        # Numbers
        "start / 1.615840205E+09",
        "start / 2.0210315203005E+13",
        "timestamp (µs) / 1615840205000000",
    ),
)
def test_one_moment_in_many_forms(save, tmp_path, text, options):
    events = read(save, text, **options)
    assert (events[0].start, events[0].utc) == (pytest.approx(T, abs=1e-6), True)
    write_catalog(tmp_path / "tidy.csv", events)
    assert [e.start for e in read_catalog(tmp_path / "tidy.csv")] == [e.start for e in events]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("start,duration (mins) / 2021-03-15 08:30:05,2", 120),
        ("start,Duration in minutes / 2021-03-15 08:30:05,2", 120),
        ("start,durationMs / 2021-03-15 08:30:05,2000", 2),
        ("start,dur_hrs / 2021-03-15 08:30:05,1.5", 5400),
        ("start,duration (hh:mm) / 2021-03-15 08:30:05,01:30", 5400),
        ("start,duration (h) / 2021-03-15 08:30:05,1:30", 5400),
        ("start,duration (hhmm) / 2021-03-15 08:30:05,130", 5400),
        ("start,duration (mm:ss) / 2021-03-15 08:30:05,01:30", 90),
        ("start,duration,unit / 2021-03-15 08:30:05,2,min", 120),
        ("start,duration,unit / 2021-03-15 08:30:05,2,Etna", 2),
        ("start,duration_unit,duration / 2021-03-15 08:30:05,h,2", 7200),
        ("start,duration_samples,duration_s / 2021-03-15 08:30:05,200,2", 2),
        ("start,length_m / 2021-03-15 08:30:05,200", None),
        ("start,end / 2021-03-15 08:30:05+07:00,08:31:05", 60),
        ("start (UTC+7),end / 2021-03-15 08:30:05,2021-03-15 08:31:05", 60),
        ("start (UTC+7),end (UTC) / 2021-03-15 06:30:05,23:31:05", 60),
        ("Start date,Start time,End date,End time / 2021-03-15,08:30,2021-03-16,08:31", 86_460),
        ("path,date,start,end / a,20210315,083005,083105", 60),
        ("date,start,end,AM/PM / 2021-03-15,11:59,12:01,AM", 120),
        ("date,start,,end, / 2021-03-15,11:59,PM,12:01,AM", 120),
    ],
)
def test_lengths(save, text, seconds):
    (event,) = read(save, text)
    assert (event.end and event.end - event.start) == seconds


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("path,start,end / a,1167.526 s,1168.126 s", (1167.526, 1168.126)),
        ("path,date,start,end / a,2021-03-15,1244,1250", (1244, 1250)),
        ("path,date,start (s),end (s) / a,2021-03-15,0:12.5,0:14", (12.5, 14)),
        ("path,offset,duration / a,3,2 / a,9,2", (3, 5)),
        ("path,offset / a,0", (None, None)),
        ("path,onset,offset / a,3,4", (3, 4)),
        ("path,duration / a,3 / b,3", (0, 3)),
        ("path,date,hour,minute / a,2021-03-15,8,30", (None, None)),
    ],
)
def test_times_into_a_file(save, text, span):
    event = read(save, text)[0]
    assert (event.start, event.end, event.utc) == (*span, False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Date,Time (CST) / 2021-03-15,08:30:05",
            '"CST", which does not tell the time zone.*catalog.timezone',
        ),
        ("Date,Time IST / 2021-03-15,08:30:05", "catalog.timezone"),
        ("Time (EST/EDT) / 2021-03-15 08:30:05", "catalog.timezone"),
        ("Time (GPS) / 2021-03-15 08:30:05", "catalog.timezone"),
        ("start / 2021-03-15 08:30:05 CST", "catalog.timezone"),
        ("Times are in local time / start,label / 2021-03-15 08:30:05,x", "catalog.timezone"),
        ("start,tz / 2021-03-15 08:30:05,WIB / 2021-03-15 08:30:05,", "row 3: .*catalog.timezone"),
        ("start,tz / 2021-03-15 08:30:05,600", "no offset in hours"),
        ("Date (local),Time (UTC) / 2021-03-15,08:30:05", "different time zones"),
        ("date,time,ampm / 2021-03-15,8:30,PM / 2021-03-15,8:40,", "row 3: .*no AM or PM"),
        ("date,time / 21/03/15,08:30 / 21/04/02,09:30", "21 March 2015 or 15 March 2021.*year_first"),
        ("date,time / 210315,08:30", "21 March 2015 or 15 March 2021"),
        ("date,time / 21074,08:30", "a year with its day"),
        ("path,date,time / a,20210315,83005", "a time of day or a number of seconds"),
        ("path,date,time / a,44270,0.354224", "a fraction of a day"),
        ("path,time / a,083005", "Add a date"),
        ("path,time (UTC) / a,08:30:05", "needs both a date and a time of day"),
        ("path,date,time / a,2021-03-15,08:30:05 / a,,08:40:05", "row 3: .*no date"),
        ("path,datetime / a,44270.3542", "a spreadsheet's day number"),
        ("start / 1.6158E+09", "rounded"),
        ("start / 2.02103E+13", "rounded"),
        ("start / 1615800000 / 1615880000", "rounded"),
        ("start / 2103150830", "a date without separators"),
        ("start / 210315083005 / 210316083005 / 210317083005", "a date without separators"),
        ("start / 210315083005 / 210316093005", "time_format=%y%m%d%H%M%S or catalog.time_format=posix_ms"),
        ("start / 210315083005 / 210231093005 / 210317093005", "time_format=%y%m%d%H%M%S "),
        ("start / 210315083005.25", r"time_format=%y%m%d%H%M%S\.%f "),
        ("start / 210315083005250", "time_format=%y%m%d%H%M%S%f or catalog.time_format=posix_us"),
        ("start / 1503210830", r"time_format=%y%m%d%H%M or catalog.time_format=posix\."),
        ("start / 15032021083005", "catalog.time_format"),
        ("start / the 74th day of 2021", "is not a time.*catalog.time_format"),
        ("start,duration (weeks) / 2021-03-15 08:30:05,2", '"weeks", which is not a known unit'),
        ("start,duration,duration_unit / 2021-03-15 08:30:05,2,wk", "not a known unit"),
        ("path,start / a,#DIV/0!", "is not a time"),
        ("year,month,day,hour,minute / 2021,3,15,,", "no hour"),
        ("path,low (MHz) / a,2", "not a known unit"),
        ("path,start_sample / a,200", "counted in samples"),
        ("path,duration / a,3 / a,3", "no start"),
        ("Timestamp,Event time / 2021-04-01 01:00:00,2021-03-15 08:30:05", "hold different times"),
    ],
)
def test_doubt_is_refused(save, text, message):
    with pytest.raises(TremoraError, match=message):
        read(save, text)


@pytest.mark.parametrize(
    ("text", "time_format"),
    [
        ("start,end / 210315235950,210316000010", "%y%m%d%H%M%S"),
        ("date,start,end / 210315,235950,000010", "%y%m%d %H%M%S"),
        ("date,start,end / 2021-03-15,235950,000010", "%H%M%S"),
        ("date,start,end date,end / 21074,23:59:50,21075,00:00:10", "%y%j"),
    ],
)
def test_a_stated_format_holds_for_the_end_too(save, text, time_format):
    (event,) = read(save, text, time_format=time_format)
    assert (event.start, event.end) == (T + 12_585, T + 12_605)


def test_a_cell_that_does_not_fit_the_stated_format_is_refused(save):
    with pytest.raises(TremoraError, match='row 3: "2103150830" does not fit'):
        read(save, "start / 210315083005 / 2103150830", time_format="%y%m%d%H%M%S")


@pytest.mark.parametrize(
    "time_format", ["yymmdd", "%d.%m %H:%M", "%Y%m%d %I%M", "%Y%m%d %H%M %Z", "%Y%m%d%H%m"]
)
def test_a_format_that_would_lose_part_of_a_time_is_refused(time_format):
    with pytest.raises(ValueError, match="must give a whole date"):
        CatalogSettings(time_format=time_format)


def test_an_abbreviation_with_two_meanings_gets_a_notice(save, caplog):
    read(save, "start / 2021-03-15 12:30:05 PST", timezone="America/Los_Angeles")
    assert "PST" not in caplog.text
    read(save, "start / 2021-03-15 12:30:05 PST")
    assert '"PST" is taken as UTC-08:00' in caplog.text


def test_one_offset_cannot_stand_for_summer_and_winter(save):
    with pytest.raises(TremoraError, match="CDT and in CST"):
        read(save, "start / 2021-03-15 15:30:05 CDT / 2021-01-15 15:30:05 CST", timezone="-06:00")


def test_a_column_that_looks_like_the_start_is_named(save, caplog):
    read(save, "path,start_of_call / a,3")
    assert 'the column "start_of_call" is not used' in caplog.text


def test_a_workbook_s_durations_ignore_the_header_s_unit(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Duration (hh:mm)"])
    book.active.append([datetime(2021, 3, 15), time(20, 30, 5), timedelta(hours=25, minutes=30)])
    book.save(tmp_path / "c.xlsx")
    (event,) = read_catalog(tmp_path / "c.xlsx")
    assert (event.start, event.end) == (T, T + 25.5 * 3600)


@pytest.mark.parametrize("name", ["Date", "Onset"])
def test_a_workbook_s_dates_alone_are_not_midnights(tmp_path, name):
    book = openpyxl.Workbook()
    book.active.append([name, "P wave"])
    book.active.append([datetime(2021, 3, 15), time(20, 30, 5)])
    book.save(path := tmp_path / "c.xlsx")
    with pytest.raises(TremoraError, match=r"catalog\.start_column"):
        read_catalog(path)
    assert read_catalog(path, CatalogSettings(date_column=name, start_column="P wave"))[0].start == T


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.datetimes(datetime(1971, 1, 1), datetime(2025, 1, 1)), min_size=1, max_size=3),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%m/%d/%y",
            "%y/%m/%d",
            "%Y%m%d",
            "%y%m%d",
            "%Y-%j",
            "%d-%b-%Y",
        ]
    ),
    st.sampled_from(["%H:%M:%S", "%H%M%S", "%I:%M:%S %p", "%I:%M:%S,%p"]),
    st.integers(-44, 52),
    st.sampled_from(["header", "column", "cell", "title"]),
    st.booleans(),
)
def test_a_time_is_right_or_refused(tmp_path_factory, moments, day, clock, quarters, where, with_path):
    zone = timezone(timedelta(minutes=15 * quarters))
    moments = [moment.replace(microsecond=0, tzinfo=zone) for moment in moments]
    header = "path," * with_path + "date,time" + f" ({zone})" * (where == "header") + ",half" * ("," in clock)
    clock = (
        clock.replace("%S", "%S%z")
        if where == "cell" and " " not in clock
        else clock + " %z" * (where == "cell")
    )
    lines = [f"Time zone: {zone}"] * (where == "title") + [header + ",tz" * (where == "column")]
    layout = "a," * with_path + f"{day},{clock}" + ",%z" * (where == "column")
    path = tmp_path_factory.getbasetemp() / "times.csv"
    path.write_text("\n".join([*lines, *(moment.strftime(layout) for moment in moments)]))
    try:
        assert [event.start for event in read_catalog(path)] == [moment.timestamp() for moment in moments]
    except TremoraError as error:
        if "could be" not in str(error) or day[:2] == "%Y":  # only an order that is left open is refused
            raise
