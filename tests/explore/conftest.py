import pytest

from tremora.explore.labels import Labels
from tremora.io.catalogs.catalog import CatalogSettings


@pytest.fixture
def file(tmp_path):
    return tmp_path / "decisions.jsonl"


@pytest.fixture
def reopen(file):
    return lambda catalog, *classes: Labels(catalog, file, CatalogSettings(), *classes)
