import pytest

from tremora.data.events import EventSet
from tremora.io.catalogs.catalog import read_catalog
from tremora.io.reader import EventReader


@pytest.fixture
def open_events():
    return lambda catalog, rate=50.0: EventSet.open(read_catalog([catalog]), EventReader(), rate, (10, 30))


@pytest.fixture
def events(catalog, open_events):
    return open_events(catalog)
