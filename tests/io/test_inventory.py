import pickle

import numpy as np
import obspy
import pytest
from obspy.core.util import get_example_file

from tremora.errors import TremoraError
from tremora.io.reader import EventReader, RecordingSettings
from tremora.signal.response import corners


@pytest.fixture
def reader(geophone, tmp_path):
    def make(*epochs, **settings):
        geophone(*epochs).write(str(tmp_path / "i [1].xml"), "STATIONXML")
        return EventReader(RecordingSettings(**settings), inventory=[tmp_path / "i [1].xml"])

    return make


def burst(rate=100.0):
    t = np.arange(round(120 * rate)) / rate
    return 300 + np.random.default_rng(0).normal(size=len(t)) * (1 + 1e4 * np.exp(-(((t - 60) / 8) ** 2)))


def assert_matches_obspy(reading, trace, inventory):
    """A filter of finite length rounds the low corner a little; from twice that corner up the two agree."""
    band = corners(0.2, trace.stats.sampling_rate, reading.sampling_rate)
    meant = trace.copy().remove_response(inventory, "VEL", water_level=None, pre_filt=band).data
    error, size = np.fft.rfft([reading.samples[0, 0] - meant, meant])
    above = np.fft.rfftfreq(len(meant), trace.stats.delta) > 0.4
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(size)
    assert np.linalg.norm(error[above]) < 0.001 * np.linalg.norm(size[above])


@pytest.mark.parametrize("format", ["STATIONXML", "SACPZ"])
def test_velocity_matches_obspy(geophone, trace, tmp_path, format):
    inventory = geophone(("XX.B..HHZ", 1, "2020-01-01", None), ("XX.A..HHZ", 1e8, "2020-01-01", None))
    inventory.write(str(tmp_path / "meta"), format)
    reader = pickle.loads(pickle.dumps(EventReader(inventory=[tmp_path / "meta"])))
    reading = reader.read_stream(trace(data=burst()))
    assert reading.unit == "m/s"
    assert_matches_obspy(reading, trace(data=burst()), inventory)


@pytest.mark.parametrize("name", ["dataless.seed.BW_FURT", "RESP.BW.FURT..EHZ"])
def test_dataless_seed_and_resp_match_obspy(trace, name):
    path = get_example_file(name)
    recorded = trace("BW.FURT..EHZ", burst(200), 200, "2010-01-01")
    reading = EventReader(inventory=[path]).read_stream(recorded)
    assert_matches_obspy(reading, recorded, obspy.read_inventory(path))


def amplitude(reading, part=slice(3000, -3000), station=0):
    return reading.samples[station, 0, part].std() * np.sqrt(2)


TONE = 1000 * np.sin(2 * np.pi * 10 * np.arange(12_000) / 100)


def test_a_bare_pole_zero_file_is_known_by_its_name(save, trace):
    path = save("SAC_PZs_XX_A_HHZ__2020.001", "ZEROS 1\nPOLES 0\nCONSTANT 2e8\n")  # flat in velocity
    reading = EventReader(inventory=[path.parent]).read_stream(trace(data=TONE))
    assert amplitude(reading) == pytest.approx(5e-6, rel=1e-3)


@pytest.mark.parametrize(("unit", "meant"), [("M/S", 1e-5), ("nm/s", 1e-14), ("M/S**2", 1e-5 / (20 * np.pi))])
@pytest.mark.parametrize("stages", [True, False])
def test_units_of_the_sensor(geophone, trace, tmp_path, unit, meant, stages):
    inventory = geophone(("XX.A..HHZ", 1e8, None, None))
    response = inventory[0][0][0].response
    response.response_stages[0].input_units = response.instrument_sensitivity.input_units = unit
    response.response_stages = response.response_stages * stages
    inventory.write(str(tmp_path / "i.xml"), "STATIONXML")
    reading = EventReader(inventory=[tmp_path / "i.xml"]).read_stream(trace(data=TONE))
    assert amplitude(reading) / meant == pytest.approx(1, rel=1e-3)


def test_the_gain_changes_with_the_epoch(reader, trace, t0):
    reading = reader(("XX.A..HHZ", 1e8, None, t0 + 60), ("XX.A..HHZ", 4e8, t0 + 60, None)).read_stream(
        trace(data=TONE)
    )
    assert amplitude(reading, slice(2500, 3500)) == pytest.approx(1e-5, rel=1e-3)
    assert amplitude(reading, slice(8500, 9500)) == pytest.approx(2.5e-6, rel=1e-3)


def test_a_trace_without_a_response_is_left_out_and_named(reader, trace, t0):
    known = reader(("XX.A..HHZ", 1e8, None, None), ("XX.B..HHZ", 1e8, None, t0 - 1))
    reading = known.read_stream([trace(f"XX.{name}..HHZ") for name in "ABC"])
    assert reading.stations == ("A",)
    assert reading.notes == (
        "no response, left out: XX.B..HHZ (no epoch on 2021-03-15), "
        "XX.C..HHZ (the station is not in the inventory)",
    )
    with pytest.raises(TremoraError, match=r"the inventory has HHZ.*recordings\.codes"):
        known.read_stream(trace("XX.A..EHZ"))


@pytest.mark.parametrize(
    ("recorded", "listed", "codes"),
    [
        ("XX.A.--.HHZ", "XX.A.00.HHZ", {}),
        ("XX.A.00.HHZ", "XX.A..HHZ", {}),
        (".A.Z.BH", "XX.A..BHZ", {}),
        (".A.J.SBZ", "XX.A..BHZ", {}),
        (".A.J.S Z", "XX.A..SHZ", {}),
        (".A.J.S Z", "XX.A..EHZ", {"S": "EH"}),
        ("XX.A..EHZ", "XX.A..HHZ", {"A.EHZ": "HHZ"}),
    ],
)
def test_codes_are_matched_to_the_inventory(reader, trace, recorded, listed, codes):
    known = reader((listed, 1e8, None, None), ("XX.A.10.HHZ", 1, None, None), codes=codes)
    assert amplitude(known.read_stream(trace(recorded, TONE))) == pytest.approx(1e-5, rel=1e-3)


def test_bad_metadata_is_refused_at_once(save, tmp_path):
    with pytest.raises(TremoraError, match="no such file"):
        EventReader(inventory=[tmp_path / "none.xml"])
    with pytest.raises(TremoraError, match="not readable station metadata"):
        EventReader(inventory=[save("i.xml", "<html/>")])


def test_an_impossible_gain_is_no_response(save, trace):
    path = save("SAC_PZs_XX_A_HHZ_", "ZEROS 1\nPOLES 0\nCONSTANT 1e-300\n")
    with pytest.raises(TremoraError, match="its gain is 1e-300"):
        EventReader(inventory=[path]).read_stream(trace())


@pytest.mark.parametrize("kept", ["sensitivity", "gain stage", "poles"])
def test_a_response_taken_as_flat_is_named(geophone, trace, tmp_path, kept):
    inventory = geophone(("XX.A..HHZ", 1e8, None, None))
    response = inventory[0][0][0].response
    if kept == "sensitivity":
        response.response_stages = []
    elif kept == "gain stage":
        stage = response.response_stages[0]
        stage.poles, stage.zeros, stage.normalization_factor = [], [], 1
    inventory.write(str(tmp_path / "a.xml"), "STATIONXML")
    notes = EventReader(inventory=[tmp_path]).read_stream(trace(data=TONE)).notes
    assert [note.partition(" (")[0] for note in notes] == ["response taken as flat: XX.A..HHZ"] * (
        kept != "poles"
    )
    geophone(("XX.A..HHZ", 1e8, None, None)).write(str(tmp_path / "b.xml"), "STATIONXML")
    assert EventReader(inventory=[tmp_path]).read_stream(trace(data=TONE)).notes == ()


@pytest.mark.parametrize(("unit", "pascals"), [("PA", 5), ("Pa", 5), ("hPa", 500), ("MBAR", 500)])
@pytest.mark.parametrize("stages", [True, False])
def test_infrasound_is_in_pascals_and_never_beside_velocity(geophone, trace, tmp_path, unit, pascals, stages):
    inventory = geophone(("XX.A..BDF", 200, None, None), ("XX.B..HHZ", 1e8, None, None))
    response = inventory[0][0][0].response
    response.response_stages[0].input_units = response.instrument_sensitivity.input_units = unit
    response.response_stages = response.response_stages * stages
    inventory.write(str(tmp_path / "i.xml"), "STATIONXML")
    reader = EventReader(RecordingSettings(components={"BDF": "Z"}), inventory=[tmp_path / "i.xml"])
    alone = reader.read_stream(trace("XX.A..BDF", TONE))
    assert (alone.unit, amplitude(alone)) == ("Pa", pytest.approx(pascals, rel=1e-3))
    both = reader.read_stream([trace("XX.A..BDF", TONE), trace("XX.B..HHZ", TONE)])
    assert (both.unit, both.stations) == ("m/s", ("B",))
    assert "XX.A..BDF (it gives Pa, not m/s" in both.notes[0]
