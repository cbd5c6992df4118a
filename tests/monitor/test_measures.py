"""Each station's picks, the network's size and frequency index, the levels, and what is exported of them."""

import io
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.signal
from lxml import etree

import tremora
from tremora.io.catalogs import exports
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.recordings.channels import Channel, RecordingSettings
from tremora.io.recordings.inventory import Inventory
from tremora.monitor.bulletin.magnitudes import fit_size
from tremora.monitor.bulletin.network import NetworkMeasures
from tremora.monitor.clipping import _is_rounded_off, overload
from tremora.monitor.rows import PICK, new_rows, picks_of

pytestmark = pytest.mark.usefixtures("no_report")

T0, RATE = obspy.UTCDateTime(2020, 1, 1), 50
ORIGINS = 70 + 60 * np.arange(12)
SIZES = np.array([1.5, 1.9, 1.4, 2.0, 1.6, 2.8, 1.5, 2.1, 1.7, 2.9, 1.4, 2.2])
DELAYS, GAINS = {"A": 0.13, "B": 0.71, "C": 1.37}, {"A": 1000, "B": 100, "C": 20}


@pytest.fixture(scope="module")
def network():
    """One source at three unlike stations. The loudest clips, and is lost after the eighth event."""
    rng, t, stream = np.random.default_rng(1), np.arange(800 * RATE) / RATE, obspy.Stream()
    for (name, delay), corner in zip(DELAYS.items(), (20, 8, 4), strict=True):
        wave = scipy.signal.lfilter(
            *scipy.signal.butter(2, (0.8, corner), "bandpass", fs=RATE), rng.normal(size=2000)
        )
        wave *= np.exp(-np.arange(2000) / RATE / 3)
        x = rng.normal(size=len(t))
        for origin, size in zip(ORIGINS, SIZES, strict=True):
            x[round((origin + delay) * RATE) :][:2000] += 10 ** (size + 0.5) * wave / np.abs(wave).max()
        x = x.clip(-200, 200)[: 540 * RATE] if name == "A" else x
        header = {"network": "XX", "station": name, "channel": "HHZ", "starttime": T0, "sampling_rate": RATE}
        stream += obspy.Trace((GAINS[name] * x).round().astype(np.int32), header)
    return stream


@pytest.fixture(scope="module")
def folder(network, tmp_path_factory):
    """Its scan, with magnitudes that are one below the sizes for the first ten events."""
    work = tmp_path_factory.mktemp("measures")
    listed = {"start": [str(T0 + at) for at in ORIGINS[:10]], "Mag (ML)": [*(SIZES[:9] - 1), -999]}
    pd.DataFrame(listed).to_csv(work / "listed.csv", index=False)
    settings = ["scan.formats=[quakeml,nordic]", "scan.origin=[-8.34,115.5]"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tremora.pages.scan.write_report", lambda *_: None)
        tremora.detect(network, output=work / "scan", reference=work / "listed.csv", overrides=settings)
    return work / "scan"


def check_picks(folder, seconds):
    events, picks = (pd.read_csv(folder / f"{name}.csv") for name in ("events", "picks"))
    assert picks.groupby("id")["station"].agg(" ".join).tolist() == events["stations"].tolist()
    error = (seconds(picks["time"]) - picks["station"].map(DELAYS) - ORIGINS[0] + 30) % 60 - 30
    assert len(picks) == 8 * 3 + 4 * 2 and error.abs().max() < 0.1
    return events, picks


@pytest.mark.slow
def test_each_station_has_its_own_onset_and_measures(folder, network, seconds):
    events, picks = check_picks(folder, seconds)
    assert set(picks["station"][picks["clipped"]]) == {"A"} and events["id"][5] in set(
        picks["id"][picks["clipped"]]
    )
    for pick in picks[picks["station"] == "B"].itertuples():
        trace = network[1].slice(at := obspy.UTCDateTime(pick.time), at + 20)
        assert pick.amplitude == pytest.approx(np.abs(trace.data).max(), rel=0.12)
    own = picks[picks["station"] == "C"].set_index("id").loc[events["id"]]
    # The coda falls by a factor of ten in 3 ln 10 seconds.
    assert np.polyfit(SIZES, own["duration_s"], 1)[0] == pytest.approx(3 * np.log(10), rel=0.3)
    assert picks.groupby("station")["peak_hz"].median()["C"] < 4.5


@pytest.mark.slow
def test_the_other_detector_and_other_chunks_pick_alike(network, folder, seconds, tmp_path):
    tremora.detect(network, output=tmp_path / "a", overrides=["scan=sta_lta"])
    check_picks(tmp_path / "a", seconds)
    tremora.detect(network, output=tmp_path / "b", overrides=["scan.chunk_s=170"])
    for name in ("picks.csv", "levels.csv"):
        assert (tmp_path / "b" / name).read_text() == (folder / name).read_text()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [["scan=tree"], ["scan=windows", "scan.background=rockfall"]])
def test_detectors_of_windows_pick_too(model, network, seconds, tmp_path, settings):
    events = tremora.scan(model, network, output=tmp_path, end=T0 + 300, overrides=settings)
    picks = pd.read_csv(tmp_path / "picks.csv")
    error = (seconds(picks["time"]) - picks["station"].map(DELAYS) - ORIGINS[0] + 30) % 60 - 30
    assert set(picks["id"]) == set(events["id"]) and events["size"].notna().all()
    sharp = picks["uncertainty_s"] < 0.2  # with no true background class, windows list noise too
    assert sharp.sum() >= 3 and error[sharp].abs().max() < 0.1


@pytest.mark.slow
def test_size_and_index_hold_still_when_a_station_clips_or_is_lost(folder, network):
    events = pd.read_csv(folder / "events.csv")
    np.testing.assert_allclose(events["size"], SIZES - 1, atol=0.1)
    assert np.ptp(np.log10(events["amplitude"]) - SIZES) > 0.5
    assert np.ptp(events["network_frequency_index"]) < 0.25 < np.ptp(events["frequency_index"]) / 2
    again = tremora.detect(network, output=folder)  # the scale and the origin are remembered
    assert again["size"].tolist() == events["size"].tolist()
    assert "<value>-8.34</value>" in (folder / "events.xml").read_text()


def rows_of(sizes):
    """Return a record for each {station: log amplitude}."""
    rows = new_rows(len(sizes), 0, 20, 1, 10 * PICK.itemsize)
    for i, own in enumerate(sizes):
        picks = np.zeros(len(own), PICK)
        picks["amplitude"], picks["snr"], picks["duration_s"] = 10 ** np.array([*own.values()]), 10, 1
        rows["start"][i], rows["stations"][i], rows["picks"][i] = i, " ".join(own), picks.tobytes()
    return rows


def test_the_scale_neither_drifts_nor_jumps_as_stations_come_and_go_or_fail():
    rng, terms = np.random.default_rng(0), dict(zip("ABCDE", (0, 1, -1, 2, 0.5), strict=True))
    true, seen = rng.uniform(0, 3, 6000), []
    for i, size in enumerate(true):
        live = "A" if i < 50 else [name for name in "BCDE" + "A" * (i < 500) if rng.random() < 0.7] or "B"
        errors = rng.normal(0, 0.1, len(live)) + 2 * (rng.random(len(live)) < 0.02)
        seen.append({name: size + terms[name] + error for name, error in zip(live, errors, strict=True)})
    rows, network = rows_of(seen), NetworkMeasures()
    assert picks_of(rows)[1] == [name for own in seen for name in own]
    sizes = np.concatenate([network.feed(part)["size"] for part in np.split(rows, [7, 7, 900])])
    assert (sizes == NetworkMeasures().feed(rows)["size"]).all()
    bias = np.median((sizes - true).reshape(-1, 500), 1)
    assert np.abs(bias).max() < 0.2 and np.ptp(bias[1:]) < 0.04


@pytest.mark.parametrize("factor", [3, 10, 30])
@pytest.mark.parametrize("bend", [np.tanh, lambda x: x.clip(-1, 1)])
def test_the_peak_of_a_clipped_trace_is_recovered(factor, bend):
    rng, t = np.random.default_rng(factor), np.arange(3000) / 100
    wave = scipy.signal.lfilter(
        *scipy.signal.butter(2, (1, 8), "bandpass", fs=100), rng.normal(size=(20, 3000))
    )
    wave *= t * np.exp(-t / 2)
    wave /= np.abs(wave).max(1, keepdims=True)
    found = [overload(bend(factor * x) + 5, 100) for x in wave]
    assert np.median(np.abs(np.log10(np.divide(found, factor)))) < 0.15
    assert not any(map(_is_rounded_off, [*wave, np.sin(7 * t), np.sin(20 * np.pi * t)]))
    assert factor < 10 or all(_is_rounded_off(bend(factor * x)) for x in wave)


@pytest.mark.parametrize(("slope", "scatter", "fitted"), [(0.7, 0.1, 0.7), (1, 0.1, 1), (0.3, 0.6, 1)])
def test_the_slope_is_fitted_only_where_the_magnitudes_show_one(slope, scatter, fitted):
    rng = np.random.default_rng(2)
    events = pd.DataFrame({"id": list(map(str, range(200))), "size": rng.uniform(2, 5, 200)})
    magnitudes = dict(
        zip(events["id"], slope * events["size"] - 2 + rng.normal(0, scatter, 200), strict=True)
    )
    line = fit_size(events, {name: name for name in magnitudes}, magnitudes)
    assert line["slope"] == pytest.approx(fitted, abs=0.02)
    assert scatter > 0.5 or line["error"] == pytest.approx(0.6745 * scatter, rel=0.2)
    assert fit_size(events, {"0": "0", "1": "1", "2": None}, magnitudes) is None


@pytest.mark.slow
def test_levels_give_the_amplitude_the_frequency_and_the_minutes_of_tremor(tmp_path):
    t = np.arange(2100 * 25) / 25
    x = np.random.default_rng(0).normal(size=len(t)) + 300 + 50 * np.sin(t)
    x += 100 * np.sin(2 * np.pi * 3.5 * t) * (t >= 900)
    tremora.detect(x, 25, output=tmp_path, overrides=["scan=sta_lta"])
    levels, picks = pd.read_csv(tmp_path / "levels.csv"), pd.read_csv(tmp_path / "picks.csv")
    assert levels["start"].tolist() == [0, 600, 1200, 1800]
    np.testing.assert_allclose(levels["minutes"], [10, 10, 10, 5], atol=0.2)
    np.testing.assert_allclose(levels["sustained_minutes"], [0, 5, 10, 5], atol=0.6)
    np.testing.assert_allclose(levels["rsam"], np.array([0, 0.5, 1, 1]) * 100 / np.sqrt(2), rtol=0.1, atol=2)
    assert levels["peak_hz"][2:].tolist() == [3.5, 3.5]
    assert picks["duration_s"].max() > 1100


@pytest.mark.slow
@pytest.mark.parametrize(("name", "format"), [("events.xml", "QUAKEML"), ("events.nordic.txt", "NORDIC")])
@pytest.mark.filterwarnings("ignore:.* indicator S")
def test_obspy_reads_the_origins_picks_and_amplitudes(folder, name, format):
    events, picks = obspy.read_events(folder / name, format), pd.read_csv(folder / "picks.csv")
    assert {(e.origins[0].latitude, e.origins[0].longitude) for e in events} == {(-8.34, 115.5)}
    found = [p for e in events for p in e.picks if p.phase_hint == "P"]
    assert [(p.waveform_id.station_code, p.time) for p in found] == [
        (p.station, obspy.UTCDateTime(p.time)) for p in picks.itertuples()
    ]
    assert sum(len(e.origins[0].arrivals) for e in events) == len(picks) or format == "NORDIC"
    amplitudes = [a.generic_amplitude for e in events for a in e.amplitudes if a.type != "END"]
    meant = picks["amplitude"] if format == "QUAKEML" else picks["amplitude"][~picks["clipped"]]
    np.testing.assert_allclose(amplitudes, meant, rtol=0.05)


def exported(write, path, labels, start=T0.timestamp + 86_399.5):
    """Write events just before midnight, each with a pick on either side of it."""
    ids = list(map(str, range(len(labels))))
    starts = start + 86_400 * np.arange(len(ids))
    events = pd.DataFrame(
        {"id": ids, "start": starts, "end": starts + 9, "predicted": labels, "confidence": 0.9}
    )
    picks = pd.DataFrame({"id": np.repeat(ids, 2), "time": (starts[:, None] + (-0.6, 0.8)).ravel()})
    picks = picks.assign(
        station="A", amplitude=2e-6, snr=9, peak_hz=4, duration_s=9, clipped=False, uncertainty_s=0.04
    )
    write(
        path,
        events.assign(size=1.2),
        exports.Network({"A": Channel("XX", "A", "", "HHZ")}, picks, unit="m/s"),
    )
    return events, picks


@pytest.mark.parametrize("start", [86_399.5, 86_400.2])
def test_nordic_picks_may_lie_across_midnight(tmp_path, start):
    _, picks = exported(exports.write_nordic, tmp_path / "n.txt", ["VT"], T0.timestamp + start)
    (event,) = obspy.read_events(tmp_path / "n.txt", "NORDIC")
    times = [p.time.timestamp for p in event.picks if p.phase_hint == "P"]
    np.testing.assert_allclose(times, picks["time"], rtol=0, atol=1e-5)


def test_seiscomp_keeps_every_time_and_class(tmp_path):
    sheets = Path(obspy.__file__).parent / "io/seiscomp/data"
    labels = ["VT", "unknown", "rockfall", "<b>LP</b> & co", "tremor"]
    events, _ = exported(exports.write_quakeml, path := tmp_path / "e.xml", labels)
    for name in ("quakeml_1.2__sc3ml_0.12.xsl", "sc3ml_0.12__quakeml_1.2.xsl"):
        converted = etree.XSLT(etree.parse(sheets / name))(etree.parse(path))
        for event in converted.iter("{*}event"):  # SeisComP keeps one comment for each id
            ids = [c.get("id") or c.findtext("{*}id") for c in event.findall("{*}comment")]
            assert all(ids) and len(set(ids)) == len(ids) == 2
        converted.write(path)
        assert [(e.start, e.label or "unknown") for e in read_catalog(path)] == list(
            zip(events["start"], labels, strict=True)
        )


def test_the_centre_of_a_network_across_the_date_line(tmp_path):
    inventory = obspy.read_inventory().select(channel="?HZ", time=obspy.UTCDateTime(2012, 1, 1))
    stations = [station for network in inventory for station in network]
    for station, place in zip(stations, [(51, 179), (53, -179), (52, -179.4)], strict=True):
        for channel in station:
            channel.latitude, channel.longitude = place
    inventory.write(text := io.BytesIO(), "STATIONXML")
    (tmp_path / "s.xml").write_bytes(text.getvalue())
    channels = [Channel(n.code, s.code, "", s[0].code) for n in inventory for s in n]
    found = Inventory([str(tmp_path / "s.xml")], RecordingSettings())
    assert found.centre([*channels, Channel("XX", "NONE", "", "HHZ")]) == pytest.approx(
        (52, -179.8), abs=1e-3
    )
