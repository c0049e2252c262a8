import gc
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"  # also for the scripts that tests run
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("LBP_CVX_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_finish():
    gc.freeze()  # the collector need not walk through the libraries and the collected tests again


@pytest.fixture
def real():
    """Reads a published table, or skips the test."""

    def read(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not in LBP_CVX_DATA; docs/reproduction.md says where it is published")
        return pd.read_csv(DATA / name)

    return read
