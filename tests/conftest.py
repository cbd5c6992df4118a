import os
from pathlib import Path

import pytest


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
def fake_mode():
    """Tensors made inside are fake: any mix of devices, or a read of a value on the host, raises.

    Device "cuda" runs forward passes only; "meta" also runs backward passes and optimiser steps.
    """
    from torch._subclasses.fake_tensor import FakeTensorMode

    with FakeTensorMode() as mode:
        yield mode
