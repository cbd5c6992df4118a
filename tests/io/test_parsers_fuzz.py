"""Damaged copies of small valid files end in a result or in our own error.

TREMORA_FUZZ sets the number of copies of each, for a longer run.
"""

import os
import random
import re
from contextlib import suppress

import pytest

from tremora.errors import TremoraError
from tremora.io.catalogs.annotation import annotate
from tremora.io.catalogs.catalog import CatalogSettings, read_catalog, write_catalog
from tremora.io.reader import EventReader
from tremora.io.tables import write_rows

pytestmark = pytest.mark.slow

COPIES = int(os.environ.get("TREMORA_FUZZ", "100"))
WORDS = [
    *"\"\n\r\t,;|\\$:-.# '=/(<&é²٣\0\x85",
    *[
        "",
        "nan",
        "inf",
        "1e999",
        "-1",
        "0",
        "9" * 25,
        "9" * 5000,
        "1e300",
        "1e-300",
        "0000",
        "24:00",
        "..",
        "~x",
    ],
    *["x" * 300, "start", "path", "date", "2021-03-15", "03/04/05", "99991231", "+99:99", "Total", "(s)"],
]
NORDIC = [
    (" 2021  315 0830  5.2 LV 16.717 -62.182", "1"),
    (" 2021  315 0830  5.250", "H"),
    (" ACTION:NEW ID:20210315082950", "I"),
    (" a.mseed", "6"),
    (" VOLC MAIN h", "3"),
    ("", " "),
]
SAMPLES = {
    "table": "id,path,start,end,label,low_hz,high_hz,offset_s\n"
    "1,a,2021-03-15T08:30:05Z,2021-03-15T08:31:05Z,x,1,9,2\n"
    "1,b,1.5,0:09,x,,,\n",
    "dates": "Date;Time (UTC+1);End;Duration (ms);Class\n"
    "15/03/2021;8:30:05,5 PM;21:00;;x\n16 Mar 21;09h30;;1,5;y\n",
    "zones": "Times are UTC+1\nDate (yymmdd),Local time,AM/PM,tz,End date,End,dur,unit\n"
    "210315,083005,PM,+7,210316,083105,,\n210316,11244,AM,WIB,,,2,min\n",
    "parts": "year,doy,hh,mm,ss,length (hh:mm),label\n2021,74,8,30,5,1:30,x\n21,75,8,30,5.5,0130,y\n",
    "numbers": "timestamp,end_ms\n1.615797005E+09,1615797009000\n2021074083005,\n",
    "kaleidoscope": "INDIR,FOLDER,IN FILE,OFFSET,DURATION,AUTO ID*,MANUAL ID\nd,f,a,3,3,x,\nd,f,a,9,3,x,y\n",
    "mc3_export": "#YYYYmmdd HHMMSS.ss;Nb(#);Duration;Type;ID\n20210101 000206.00;1;16.3;VT;2021-01#1\n",
    "seiscomp": '<seiscomp><EventParameters><origin publicID="o"><time><value>2021-03-15T08:30:05Z</value>'
    "</time></origin><event><originReference>o</originReference></event></EventParameters></seiscomp>",
    "aaa": "LP\t2021\t3\t15\t8\t30\t5.25\t20\ta.sac\t0.8\tNone\nVT\t2021\t3\t15\t8\t31\t5\t4\tNone\n",
    "audacity": "1.5\t2.5\twren\n\\\t200\t4000\n3\t3\t\n",
    "raven": "Selection\tView\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tSong\n"
    "1\tWaveform\t9\t11\ta\t2\tA\n"
    "1\tSpectrogram\t9\t11\ta\t2\tA\n",
    "swarm": "2021-03-15 08:13:25,B EHZ XX --,VT\n2021-03-15 08:13:26,A EHZ XX,LP\n",
    "mc3": "1|2021-03-15|08:30:05.25|VT|500|12.5|s|0|1\n2|2021-03-15|08:31:05.25|AUTO|500|2|mn\n",
    "nordic": "".join(f"{text:79}{kind}\n" for text, kind in NORDIC * 2),
    "quakeml": '<quakeml xmlns="q"><event publicID="1"><type>x</type>'
    "<origin><time><value>2021-03-15T08:30:05Z</value>"
    "</time></origin></event></quakeml>",
    "seisbench": 'trace_name,source_id,trace_dt_s,trace_start_time\n"b$0,:3",e,0.01,2021-03-15T08:30:05Z\n',
}


def damaged(text, seed):
    rng = random.Random(seed)
    tokens = re.findall(r"\w+|\W", text)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(tokens))
        other = rng.choice([rng.choice(WORDS), rng.choice(WORDS), rng.choice(tokens)])
        tokens[at] = rng.choice([other, tokens[at] + other, other[: len(tokens[at])].rjust(len(tokens[at]))])
    data = "".join(tokens).encode(rng.choice(["utf-8"] * 8 + ["utf-16", "latin-1"]), "replace")
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


@pytest.mark.parametrize("name", SAMPLES)
def test_catalogues(save, tmp_path, monkeypatch, name):
    monkeypatch.setattr(os, "fsync", lambda file: None)
    assert read_catalog(save("c.txt", SAMPLES[name]))
    results = 0
    for seed in range(COPIES):
        path = save("c.txt", damaged(SAMPLES[name], seed))
        try:
            events = read_catalog(path)
        except TremoraError as error:
            assert str(path) in str(error), seed
            continue
        results += 1
        assert len({event.id for event in events}) == len(events), seed
        assert all(event.end is None or event.start <= event.end for event in events), seed
        write_catalog(tmp_path / "out.csv", events)
        if all(file.is_relative_to(tmp_path) for file in events[0].paths):  # a damaged path may be "/"
            with suppress(TremoraError):
                EventReader().fingerprint(events[0])
                EventReader().read(events[0])
        if name in ("nordic", "quakeml"):
            write_rows(tmp_path / "p.csv", ["id", "predicted"], [[event.id, "LP"] for event in events])
            with suppress(TremoraError):
                annotate(path, tmp_path / "p.csv", tmp_path / "copy", CatalogSettings())
    assert results > COPIES / 50


def test_poles_and_zeros(save, trace):
    sample = (
        "* STATION : A\n* CHANNEL : HHZ\n* START : 2020-01-01\nZEROS 3\nPOLES 2\n-4 4\n-4 -4\nCONSTANT 1e8\n"
    )
    results = 0
    for seed in range(COPIES):
        with suppress(TremoraError):
            reading = EventReader(inventory=[save(f"{seed}.pz", damaged(sample, seed))]).read_stream(trace())
            assert abs(reading.samples).max() < float("inf"), seed
            results += 1
    assert results > COPIES / 20
