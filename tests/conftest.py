import gc
import os
from pathlib import Path

import pytest

from tremora.cli.process import own_the_process

own_the_process()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    longest = tuple(Path(__file__).with_name("longest.txt").read_text().splitlines()[1:])
    for item in items:
        if item.nodeid.startswith(longest):
            item.add_marker("longest")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all the libraries and test cases again


@pytest.fixture(scope="session")
def real_data():
    """The folder of real labelled data, which is not part of the project."""
    folder = os.environ.get("TREMORA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TREMORA_TEST_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TREMORA_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def tmp_path(tmp_path_factory):
    """pytest's own holds the test's name, so any message that names a file would hold its words."""
    return tmp_path_factory.mktemp("t")


@pytest.fixture
def fake_mode():
    """Tensors made inside are fake: any mix of devices, or a read of a value on the host, raises.

    Device "cuda" runs forward passes only; "meta" also runs backward passes and optimiser steps.
    """
    from torch._subclasses.fake_tensor import FakeTensorMode

    with FakeTensorMode() as mode:
        yield mode


@pytest.fixture(scope="session")
def catalog(tmp_path_factory, _private_cache):
    """A small simulated catalogue: 12 events each of LP, VT and rockfall, at 50 Hz on four stations."""
    from tremora.data.simulate import simulate_catalog

    return simulate_catalog(tmp_path_factory.mktemp("simulated"), 12, classes=("LP", "VT", "rockfall"))


@pytest.fixture(scope="session")
def small_network():
    """Overrides that make any deep recipe quick, and free of downloads."""
    return [
        "backbone.weights=random",
        "backbone.layer=layer1",
        "spectrogram.height=32",
        "spectrogram.width=32",
        "trainer.max_epochs=2",
    ]


@pytest.fixture(scope="session")
def model(catalog, small_network):
    """A quick model of the simulated catalogue: frozen random features and a linear SVM."""
    import tremora

    return tremora.train(
        catalog, "finetune", overrides=[*small_network, "classifier=linear_svm", "fusion=features"]
    )
