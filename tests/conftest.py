import os
import sys
from importlib import import_module
from pathlib import Path

import pytest

# Every process that the tests start runs the guard in this folder first, and so does this one.
_OFFLINE = str(Path(__file__).parent / "offline")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_OFFLINE, os.environ.get("PYTHONPATH")]))
sys.modules["sitecustomize"] = import_module("tests.offline.sitecustomize")


@pytest.fixture(scope="session")
def data():
    """The folder of public rasters."""
    folder = os.environ.get("GMRFSCALE_TEST_DATA")
    if not folder:
        pytest.skip("GMRFSCALE_TEST_DATA does not name the public data: see docs/data.md")
    return Path(folder)
