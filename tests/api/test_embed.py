from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest

import tremora
from tremora.data import simulate_recording

pytestmark = pytest.mark.slow

FIXTURES = Path(__file__).parents[1] / "fixtures"
CATALOG = FIXTURES / "models/catalog.csv"
TINY = ["backbone.weights=random", "backbone.layer=act1", "pooling.frequency=1", "pooling.time=1"]


def read(path):
    if path.suffix != ".npz":
        return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
    arrays = dict(np.load(path))
    features = pd.DataFrame(arrays.pop("features"), columns=arrays.pop("names"))
    return features.assign(**{key: array.tolist() for key, array in arrays.items()})


@pytest.mark.parametrize("stored", sorted(FIXTURES.glob("features/format-1/*")), ids=lambda path: path.suffix)
def test_a_call_with_no_model_writes_the_features_of_format_1(stored, tmp_path):
    tremora.embed(CATALOG, output=tmp_path / stored.name, overrides=TINY)
    pd.testing.assert_frame_equal(read(tmp_path / stored.name), read(stored), atol=1e-4)
    tremora.embed(CATALOG, output=tmp_path / stored.name, overrides=[*TINY, "embed.per=trace"])
    assert set(read(tmp_path / stored.name)) - set(read(stored)) == {"station", "component"}


@pytest.mark.parametrize(("per", "components"), [("trace", "ZNE"), ("trace", "one"), ("station", "ZNE")])
def test_a_row_holds_the_features_of_its_own_trace_or_station_alone(per, components, tmp_path):
    stream = simulate_recording([(5, "VT")], 40)
    stream = obspy.Stream(t for t in stream if t.id not in ("XX.SUMT..HHZ", "XX.WEST..HHZ"))
    words = [*TINY, f"preprocess.components={components}", "preprocess.align=start", "preprocess.window_s=30"]
    stream.write(str(tmp_path / "whole.mseed"))
    (tmp_path / "broken.mseed").write_bytes(b"nothing")
    (tmp_path / "events.csv").write_text("path\nbroken.mseed\nwhole.mseed\n")
    table = tremora.embed(tmp_path / "events.csv", overrides=[*words, f"embed.per={per}"])
    assert table["station"][0] == "" and table.filter(like="channel").loc[0].isna().all()
    every = (per, components) == ("trace", "ZNE")
    assert len(table) - 1 == len({t.id if every else t.stats.station for t in stream}) > 1
    for i, row in table[1:].iterrows():
        stream.select(station=row["station"], component=row.get("component")).write(
            str(tmp_path / f"{i}.mseed")
        )
    alone = tremora.embed([tmp_path / f"{i}.mseed" for i in table.index[1:]], overrides=words)
    np.testing.assert_allclose(table.filter(like="channel")[1:], alone.filter(like="channel"), atol=1e-4)


def test_features_of_whole_events_have_no_rows_for_traces():
    with pytest.raises(tremora.TremoraError, match="no row for each station"):
        tremora.embed(CATALOG, overrides=["features=tensor", "embed.per=station"])


def test_windows_slide_along_a_recording_whatever_the_chunks(model, tmp_path, monkeypatch):
    stream = simulate_recording([(40, "VT")], 130)
    stream.write(str(tmp_path / "day.mseed"), format="MSEED")
    words, start = ["embed.window_s=30", "embed.hop_s=20"], stream[0].stats.starttime
    rows = tremora.embed(tmp_path / "day.mseed", model, overrides=words)
    assert [obspy.UTCDateTime(text) - start for text in rows["start"]] == [0, 20, 40, 60, 80, 100]
    assert obspy.UTCDateTime(rows["end"].iloc[-1]) - start == 130
    alone = model.embed(stream.slice(start + 40, start + 69.98))
    np.testing.assert_allclose(rows.iloc[2, 4:].to_numpy(float), alone[0], atol=1e-4)
    monkeypatch.setattr("tremora.monitor.windows._MOST_WINDOWS", 2)
    tremora.embed(tmp_path / "day.mseed", model, output=tmp_path / "rows.npz", overrides=words)
    np.testing.assert_allclose(np.load(tmp_path / "rows.npz")["features"], rows.iloc[:, 4:], atol=1e-4)
    assert len(tremora.embed(tmp_path / "day.mseed", overrides=["features=psd", "embed.window_s=65"])) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [(["embed.hop_s=5"], "needs embed.window_s"), (["embed.window_s=5"], "is a catalogue")],
)
def test_windows_need_a_length_and_recordings(words, message):
    with pytest.raises(tremora.TremoraError, match=message):
        tremora.embed(CATALOG, overrides=["features=psd", *words])
