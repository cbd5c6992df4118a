import numpy as np
import obspy
import pytest

T0 = 1_615_796_000.0  # 2021-03-15T08:13:20Z


@pytest.fixture
def t0():
    return T0


@pytest.fixture
def trace():
    """Make a trace. By default it holds 20 s of integer noise that depends on its id alone."""

    def make(seed_id="XX.A..HHZ", data=None, rate=100.0, start=T0):
        if data is None:
            data = np.random.default_rng(list(seed_id.encode())).integers(
                -999, 999, round(20 * rate), np.int32
            )
        codes = dict(zip(("network", "station", "location", "channel"), seed_id.split("."), strict=True))
        return obspy.Trace(data, {**codes, "sampling_rate": rate, "starttime": obspy.UTCDateTime(start)})

    return make


@pytest.fixture
def save(tmp_path):
    """Write text, bytes or a list of traces under the test's folder."""

    def write(name, content, encoding="utf-8", format="MSEED"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            obspy.Stream(content).write(str(path), format=format)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def geophone():
    """Make an inventory of 1 Hz geophones from (id, counts per m/s, first time, last time)."""
    from obspy.core.inventory import Channel, Inventory, Network, Response, Station

    def make(*epochs):
        networks = []
        for seed_id, gain, first, last in epochs:
            network, station, location, code = seed_id.split(".")
            poles, s = np.array([-4.44 + 4.44j, -4.44 - 4.44j]), 20j * np.pi
            response = Response.from_paz(
                [0j, 0j],
                list(poles),
                gain,
                stage_gain_frequency=10,
                output_units="COUNTS",
                normalization_frequency=10,
                normalization_factor=abs(np.prod(s - poles) / s**2),
            )
            first, last = (t and obspy.UTCDateTime(t) for t in (first, last))
            channel = Channel(code, location, 0, 0, 0, 0, start_date=first, end_date=last, response=response)
            networks.append(Network(network, [Station(station, 0, 0, 0, [channel])]))
        return Inventory(networks)

    return make
