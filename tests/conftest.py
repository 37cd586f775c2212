import json
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "sylvar",
    derandomize=True,
    deadline=None,
    max_examples=50,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("sylvar")


@pytest.fixture(scope="session")
def data():
    """The folder of real reference data, which is read in place because most of it is GPL."""
    folder = Path(os.environ.get("SYLVAR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"the reference data are not at {folder}; set SYLVAR_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def reference(data):
    """The cases computed with R, by their id."""
    return {case["id"]: case for case in json.loads((data / "tables" / "reference.json").read_text())}
