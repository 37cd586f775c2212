import shutil

import pytest

import sylvar as sv


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    return sv.simulate.landscape(tmp_path_factory.mktemp("small"), size=192, seed=1)


@pytest.fixture
def site(small, tmp_path):
    """A folder with a copy of the small landscape in "inputs"."""
    shutil.copytree(small.mask.parent, tmp_path / "inputs")
    return tmp_path
