import io
import shutil
import socket
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.frontend.cluster import ClusterWorkers
from resfm_cli.frontend.tasks import ExtractionJob, MatchJob, Workers
from resfm_cli.matching.options import FeatureOptions, MatchOptions
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import ToneCurve
from resfm_cli.util.shipped import shipped_file
from tests.support.clusters import started_cluster
from tests.support.deep_pictures import wide
from tests.support.runs import PHOTOS, SIZE, Stages, error_line, model_bytes, wait_until

pytest.importorskip("distributed")


@pytest.fixture
def jobs(town):
    photos = sorted((town / "images").iterdir())[:3]
    return [ExtractionJob(path.name, path.read_bytes(), None, FeatureOptions()) for path in photos]


def test_scheduler_without_workers_is_refused(dask, impatient):
    dask.keep_workers(0)
    with pytest.raises(resfm_cli.InputError, match=f"has no workers.*dask worker {dask.address}"):
        ClusterWorkers(dask.address)


def test_jobs_give_the_local_results_in_order_and_features_are_sent_once(dask, jobs):
    dask.keep_workers(2)
    jobs.insert(1, ExtractionJob("junk.jpg", b"junk", None, FeatureOptions()))
    deep = wide(np.asarray(Image.open(io.BytesIO(jobs[3].photo)), int) * 4)
    jobs[3] = ExtractionJob("deep.png", deep, None, FeatureOptions(), ToneCurve(2048))
    local, read = list(Workers(1).extract(jobs)), []
    cameras = (Camera.centred("SIMPLE_RADIAL", *SIZE, 300, "guess"),) * 3
    groups = [(0, 2, 3), (3, 2), (2, 0)] * 4
    pairs = [
        MatchJob(images, cameras[: len(images)], MatchOptions(guided=images[0] == 3)) for images in groups
    ]
    with closing(ClusterWorkers(dask.address)) as workers:
        remote = list(workers.extract(jobs))
        matched = list(workers.match(pairs, lambda image: read.append(image) or remote[image]))
    assert remote[1] == local[1] and remote[1].name == "junk.jpg"
    for image in (0, 2, 3):
        np.testing.assert_equal(remote[image].arrays(), local[image].arrays())
    np.testing.assert_equal(matched, list(Workers(1).match(pairs, local.__getitem__)))
    assert len(matched[0][0].keypoints) > 100 and sorted(read) == [0, 2, 3]
    wait_until(lambda: not any(dask.client.has_what().values()))


def test_workers_never_open_the_photos_or_the_run_s_folder(dask, town, tmp_path):
    def watch():
        opened = sys.opened_files = []
        sys.addaudithook(lambda event, arguments: event == "open" and opened.append(str(arguments[0])))

    dask.keep_workers(2)
    dask.client.run(watch)
    assert resfm_cli.tracks(town / "images", tmp_path / "tracks.npz", cluster=dask.address).tracks > 500
    opened = [path for paths in dask.client.run(lambda: sys.opened_files).values() for path in paths]
    assert opened and not [path for path in opened if path.startswith((str(town), str(tmp_path)))]


def test_only_a_few_jobs_are_prefetched_and_run_on_one_thread_each(dask, jobs):
    dask.keep_workers(2)
    waiting = iter(jobs * 100)
    with closing(ClusterWorkers(dask.address)) as workers:
        results = workers.extract(waiting)
        assert all(len(next(results)) for _ in range(4))
    assert len(list(waiting)) >= 290
    assert 1 in dask.client.run(lambda: __import__("cv2").getNumThreads()).values()


def test_worker_killed_half_way_costs_nothing_of_the_model(dask, town, first_run, tmp_path, monkeypatch):
    class Killing(Stages):
        def advance(self, steps=1):
            super().advance(steps)
            if len(self.steps.get("matches", ())) == 2:  # Each worker now holds features that jobs need.
                dask.keep_workers(1)

    dask.keep_workers(2)
    monkeypatch.chdir(town)  # The workers run elsewhere, so this path means nothing to them.
    report = resfm_cli.reconstruct("images", tmp_path, cluster=dask.address, progress=Killing())
    assert len(dask.client.nthreads()) == 1 and report.registered == PHOTOS
    assert model_bytes(tmp_path) == model_bytes(first_run.out)


def test_losing_every_worker_ends_the_wait(dask, jobs, impatient):
    dask.keep_workers(1)
    with closing(ClusterWorkers(dask.address)) as workers:
        dask.keep_workers(0)
        with pytest.raises(resfm_cli.InputError, match=r"All workers .* were lost"):
            list(workers.extract(jobs))


def test_worker_with_other_source_is_refused_whenever_it_joins(dask, jobs, tmp_path):
    other = shutil.copytree(Path(resfm_cli.__file__).parent, tmp_path / "resfm_cli")
    shutil.copytree(shipped_file(""), other / "weights", dirs_exist_ok=True)
    with (other / "matching" / "features.py").open("a") as source:
        source.write("# Another release.\n")
    dask.keep_workers(1)
    refusal = r"The worker tcp://127.0.0.1:\d+ has resfm's source \w+ and this machine \w+\. Install"
    with closing(ClusterWorkers(dask.address)) as workers:
        dask.keep_workers(0)
        dask.add_workers(PYTHONPATH=str(tmp_path))
        with pytest.raises(resfm_cli.InputError, match=refusal):
            list(workers.extract(jobs))
    with pytest.raises(resfm_cli.InputError, match=refusal):
        ClusterWorkers(dask.address)
    dask.keep_workers(0)


def test_worker_without_resfm_is_named_and_a_lost_scheduler_explained(jobs, impatient, tmp_path):
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare" / "resfm_cli.py").write_text("raise ModuleNotFoundError('No module named resfm_cli')")
    with started_cluster(tmp_path) as dask:
        dask.add_workers()
        with closing(ClusterWorkers(dask.address)) as workers:
            dask.add_workers(PYTHONPATH=str(tmp_path / "bare"))
            with pytest.raises(resfm_cli.InputError, match=r"worker tcp:.* cannot load resfm .*No module"):
                ClusterWorkers(dask.address)
            dask.client.close()
            dask.scheduler.kill()
            with pytest.raises(resfm_cli.InputError, match="Lost the scheduler"):
                list(workers.extract(jobs))


def test_unreachable_scheduler_is_found_before_any_work(resfm, town, closed_address, impatient):
    done = resfm("reconstruct", town / "images", "out", "--cluster", closed_address)
    assert error_line(done, 2).startswith(f"No Dask scheduler answers at {closed_address}")
    assert "features" not in done.stderr


def test_port_of_something_else_is_not_waited_on(impatient):
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(resfm_cli.InputError, match="No Dask"),
    ):
        ClusterWorkers(f"127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.parametrize("address", ["", "scheduler.json", "tcp://", "127.0.0.1:99999"])
def test_malformed_address_is_refused(address):
    with pytest.raises(resfm_cli.InputError, match="needs a scheduler's address"):
        ClusterWorkers(address)


def test_missing_extra_is_named(closed_address, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(resfm_cli.InputError, match=r"pip install 'resfm-cli\[cluster\]'"):
        ClusterWorkers(closed_address)
