import errno
from contextlib import closing
from unittest.mock import Mock

import pytest

from resfm_cli.context import networks
from resfm_cli.context.network_process import NetworkProcess
from resfm_cli.network.options import NetworkOptions
from resfm_cli.util.errors import ReconstructionError
from resfm_cli.util.progress import SILENT
from tests.support.stage_scenes import problem_of

SMALL = {"cameras": 6, "observations": 80, "outliers": 0.2}


@pytest.mark.parametrize(
    ("large", "answer", "expected"),
    [(False, "cuda", "cpu"), (True, "cuda", "cuda"), (True, "cpu", "cpu"), (True, None, "cpu")],
)
def test_auto_loads_torch_only_for_a_large_guided_problem(monkeypatch, large, answer, expected):
    process = Mock(device=Mock(side_effect=None if answer else ReconstructionError(""), return_value=answer))
    monkeypatch.setattr(networks, "may_have_gpu", lambda: True)
    monkeypatch.setattr(networks, "NetworkProcess", lambda *_: process)
    if large:
        monkeypatch.setattr(networks, "_GPU_FROM_OBSERVATIONS", 10)
    options = NetworkOptions(passes=1, epochs=0)
    network = networks.open_network(options, 0, 1)
    network.start()
    network.estimate(problem_of(**SMALL), options, SILENT)
    assert network.device() == expected
    assert process.estimate.called == (expected == "cuda") and bool(process.mock_calls) == large


def test_a_dead_worker_is_explained_whatever_writing_to_it_raises(monkeypatch):
    process = NetworkProcess(NetworkOptions(), 0, 1)
    process._device = "cpu"
    monkeypatch.setattr("resfm_cli.util.messages.send", Mock(side_effect=OSError(errno.EINVAL, "Invalid")))
    with closing(process), pytest.raises(ReconstructionError, match="process stopped"):
        process.start().kill()
        process.estimate(problem_of(**SMALL), NetworkOptions(), SILENT)
