"""One event, stored in many awkward ways, gets the scores of its clean copy from the command line."""

import numpy as np
import obspy
import pytest

from tremora.cli import main
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.tables import read_table, write_rows


def old_codes(stream):
    for trace in stream:
        trace.id = f".{trace.stats.station}.{trace.stats.channel[-1]}.SH"
    return stream


def extra_channels(stream):
    for code, change in (("BDF", np.flip), ("HNZ", np.flip), ("VMZ", np.flip)):
        other = stream[0].copy()
        other.stats.channel, other.data = code, change(other.data).copy()
        stream += other
    return stream


def dead_stations(stream):
    for name, value in (("ZERO", 0), ("NAN", np.nan)):
        dead = stream[0].copy()
        dead.stats.station, dead.data = name, np.full(len(dead), value, np.float32)
        stream += dead
    return stream


def fragments(stream):
    times = [stream[0].stats.starttime + 5 * i for i in range(60)]
    return obspy.Stream([part for time in times[::-1] for part in stream.slice(time, time + 6)])


def floats_at_nearly_the_rate(stream):
    for i, trace in enumerate(stream):
        trace.data = trace.data.astype(np.float32)
        trace.stats.sampling_rate *= 1 + (-1) ** i * 8e-8
    return stream


def wrong_year(stream):
    for trace in stream:
        trace.stats.starttime = trace.stats.starttime.replace(year=1901)
    return stream


SAME = [old_codes, extra_channels, dead_stations, fragments, floats_at_nearly_the_rate, wrong_year]


@pytest.fixture(scope="module")
def results(catalog, model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a b, [é]")
    clean = obspy.read(read_catalog(catalog)[0].paths[0])
    for trace in clean:
        del trace.stats.mseed
    streams = {"clean": clean, **{change.__name__: change(clean.copy()) for change in SAME}}
    for name, fill in (("int32", -(2**31)), ("zeros", 0)):
        streams[name] = clean.copy()
        streams[name][0].data[200:400] = fill
    first, start = clean[0], clean[0].stats.starttime
    parts = [first.slice(None, start + 199 * first.stats.delta), first.slice(start + 400 * first.stats.delta)]
    streams["gap"] = obspy.Stream([*parts, *clean[1:]])
    for name, stream in streams.items():
        with (folder / name).open("wb") as file:
            for trace in stream:
                trace.write(file, "MSEED", encoding="INT32" if trace.data.dtype.kind == "i" else "FLOAT32")
    (folder / "empty").touch()
    rows = [[name, name, "=SUM(A1)", None, None] for name in [*streams, "empty"]]
    rows.append(["short", "clean", None, first.stats.endtime - 3 - start, 60])
    write_rows(folder / "c.csv", ["id", "path", "label", "start", "duration"], rows)
    model.save(folder / "model")
    assert main(["predict", str(folder / "model"), str(folder / "c.csv"), "-o", str(folder / "p.csv")]) == 0
    assert ",'=SUM(A1)," in (folder / "p.csv").read_text()
    return read_table(folder / "p.csv").set_index("id")


def scores(results, name):
    return results.filter(like="p_").loc[name].astype(float).to_numpy()


@pytest.mark.parametrize("change", SAME)
def test_the_same_signal_gets_the_same_scores(results, change):
    np.testing.assert_allclose(scores(results, change.__name__), scores(results, "clean"), atol=1e-5)


@pytest.mark.parametrize("fill", ["int32", "zeros"])
def test_a_filled_gap_is_scored_as_a_gap(results, fill):
    np.testing.assert_allclose(scores(results, fill), scores(results, "gap"), atol=1e-5)
    assert "gap: " in results.note[fill]


def test_notes_and_labels_reach_the_output(results):
    assert results.label["clean"] == "=SUM(A1)"
    assert (results.predicted["empty"], "the file is empty" in results.note["empty"]) == ("", True)
    assert "short record" in results.note["short"]
    assert scores(results, "short").sum() == pytest.approx(1, abs=1e-4)
