from contextlib import closing

import numpy as np
import pytest

from resfm_cli.context.runtime import Clock
from resfm_cli.frontend import gpu_matching
from resfm_cli.frontend.gpu_matching import GpuSearch, LocalWorkers
from resfm_cli.frontend.tasks import MatchJob, Workers
from resfm_cli.matching.options import MatchOptions
from resfm_cli.util.progress import SILENT
from tests.support.stage_scenes import rendered


@pytest.mark.parametrize(
    ("device", "pairs", "expected"),
    [
        ("auto", 3999, False),
        ("auto", 4000, True),
        ("cuda", 1, True),
        ("cuda", 0, False),
        ("cpu", 9999, False),
    ],
)
def test_the_search_takes_a_gpu_when_told_or_for_many_pairs(monkeypatch, device, pairs, expected):
    monkeypatch.setattr(gpu_matching, "may_have_cuda", lambda: True)
    assert LocalWorkers(4, device, SILENT)._wants_gpu(pairs) == expected


def test_the_search_process_finds_the_cpus_matches_for_new_features_and_after_its_death(monkeypatch):
    truth, features = rendered()
    groups = [(0, 1, 2), (1, 2), (2, 0, 1), (0, 2, 1)]
    jobs = [
        MatchJob(images, (truth.photo_set.cameras[0],) * len(images), MatchOptions()) for images in groups
    ]
    expected, clock = list(Workers(1).match(jobs, features.__getitem__)), Clock(None)
    monkeypatch.setattr(gpu_matching, "_PHOTOS_ON_GPU", 2)
    with closing(LocalWorkers(2, "cuda", clock)) as workers:
        workers._gpu = search = GpuSearch("cpu")
        assert search.opens_on("cpu")
        np.testing.assert_equal(list(workers.match(jobs, features.__getitem__)), expected)
        assert not clock.notes and len(search._held) == 2
        others = features[3:].__getitem__
        np.testing.assert_equal(list(workers.match(jobs, others)), list(Workers(1).match(jobs, others)))
        search.start().kill()
        np.testing.assert_equal(list(workers.match(jobs, features.__getitem__)), expected)
    assert len(clock.notes) == 1 and "the CPU does the rest" in clock.notes[0]
