import numpy as np
import pytest

from tremora.api.invocation import Invocation
from tremora.data.events import EventSet, Record
from tremora.evaluation.splits import Labelled
from tremora.io.catalogs.catalog import Event

DAY_S = 86400


@pytest.fixture(scope="session")
def events(catalog):
    call = Invocation()
    return call.open(call.read_catalog(catalog)).event_set


@pytest.fixture
def listed():
    """Make a `Labelled` of 120 events on 30 days, with no samples. Each argument maps a row's number."""

    def make(seed=0, label=None, start=None, duration_s=None, stations=None, **columns):
        rng, records = np.random.default_rng(seed), []
        for i in range(120):
            name = label(i) if label else str(rng.choice(["a", "b", "c"], p=[0.5, 0.3, 0.2]))
            event = Event(id=str(i), label=name, **{key: value(i) for key, value in columns.items()})
            time = start(i) if start else (18000 + rng.uniform(0, 30)) * DAY_S
            seconds = duration_s(i) if duration_s else rng.uniform(20, 60)
            names = stations(i) if stations else tuple(rng.permutation(list("ABCDEF"))[:3].tolist())
            records.append(Record(event, i, str(i), str(i), time, seconds, names, 1, "counts", ()))
        return Labelled.of(EventSet(records, {}, None, 50.0, (0.0, 1.0), None))

    return make
