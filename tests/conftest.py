from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.runs", "tests.run_fixtures"]

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

BENCH = Path(__file__).resolve().parents[2] / "shared" / "scenes" / "bench"


@pytest.fixture(scope="session")
def bench():
    if not BENCH.is_dir():
        pytest.skip("the real scenes of ../shared are not here")
    return BENCH
