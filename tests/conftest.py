import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread_a_worker():
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("PM_SOURCE_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "cases").is_dir():
        pytest.skip(
            "outside data are absent: set PM_SOURCE_DATA to the folder with cases/ and meshes/"
        )
    return folder
