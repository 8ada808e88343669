import pytest
from hypothesis import HealthCheck, settings

from benchmarks.harness.scenes import BENCH

pytest_plugins = ["tests.support.runs", "tests.support.run_fixtures"]

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def bench():
    if not BENCH.is_dir():
        pytest.skip("the real scenes of ../shared are not here")
    return BENCH
