import pytest
from hypothesis import HealthCheck, settings

from benchmarks.harness.scenes import BENCH
from resfm_cli.context.runtime import single_threaded_libraries

pytest_plugins = ["tests.support.runs", "tests.support.run_fixtures", "tests.support.clusters"]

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


@pytest.fixture(scope="module")
def one_blas_thread():
    """As in a run. On small systems and a busy machine, BLAS's own threads cost ten times the work."""
    with single_threaded_libraries():
        yield
