import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile("quick", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.register_profile("deep", settings.get_profile("quick"), derandomize=False, max_examples=3000)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("GCNBENCH_DATA"):
        pytest.skip("set GCNBENCH_DATA to the folder that `gcnbench fetch` prints to test on the real graphs")
    return Path(os.environ["GCNBENCH_DATA"]).resolve()


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    """A download that a test did not arrange fails before it opens a connection."""
    monkeypatch.setenv("GCNBENCH_MIRROR", "nowhere://tests")
