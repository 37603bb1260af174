import importlib
import os
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(2004)


@pytest.fixture(scope="session")
def data():
    """The folder of public data. Without one these tests skip, except in CI."""
    folder = os.environ.get("SITKTOPO_DATA")
    if not folder and not os.environ.get("CI"):
        pytest.skip("set SITKTOPO_DATA to test on real data")
    assert folder and Path(folder).is_dir(), f"SITKTOPO_DATA is not a folder: {folder}"
    return Path(folder)


@pytest.fixture(scope="session")
def torch():
    """Without PyTorch these tests skip, except in CI."""
    module = importlib.import_module("torch") if os.environ.get("CI") else pytest.importorskip("torch")
    # The tests themselves run in parallel.
    module.set_num_threads(1)
    return module


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that parallel workers end together."""
    items.sort(key=lambda item: "on_the_other_paths" not in item.name)
