import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field():
    """The folder of real data, which is not part of the project."""
    folder = os.environ.get("BAYESATTEN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("field data is absent: set BAYESATTEN_DATA to its folder")
    return Path(folder).resolve()
