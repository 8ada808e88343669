"""The parts of a long scene, on a cluster's workers."""

import sys
from dataclasses import replace
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import resfm_cli
from resfm_cli.context.cluster import Cluster
from resfm_cli.context.networks import LocalNetwork, NetworkBySize, open_network
from resfm_cli.context.options import Options
from resfm_cli.context.runtime import Clock
from resfm_cli.formats.tracks_file import write_tracks
from resfm_cli.mapper import parts, second_opinions
from resfm_cli.mapper.global_mapper import GlobalMapper
from resfm_cli.network.options import NetworkOptions
from resfm_cli.network.stored_weights import weights_for
from resfm_cli.pipeline.cluster_parts import ClusterParts
from resfm_cli.scene.matched_photos import MatchedPhotos
from resfm_cli.synthetic.scenes import generate_scene
from resfm_cli.tracking.chaining import matches_of_tracks
from tests.support.clusters import started_cluster
from tests.support.runs import error_line, model_bytes, wait_until

pytest.importorskip("distributed")
pytestmark = pytest.mark.usefixtures("one_blas_thread")

COUNT, PART_SIZE, PART_PHOTOS = 32, 8, [12] * 4
OPTIONS = Options(network=NetworkOptions(epochs=3))
MAPPER = GlobalMapper(OPTIONS, LocalNetwork(OPTIONS.network), seed=3)
NOTE = "The scene's parts are solved on this machine instead of the cluster. "


@pytest.fixture(scope="module")
def street():
    return generate_scene("street", COUNT, outlier_share=0.1, seed=1)[0]


@pytest.fixture(scope="module")
def matched(street):
    """As from photos: the parts chain their own tracks."""
    return MatchedPhotos(street.photo_set, matches_of_tracks(street.tracks, COUNT, 4, 15), None)


@pytest.fixture(scope="module")
def local_poses(matched):
    return poses_in_parts(matched, None)


@pytest.fixture
def tracks_file(street, tmp_path):
    write_tracks(street, tmp_path / "street.npz")
    return tmp_path / "street.npz"


@pytest.fixture
def only_parts(monkeypatch):
    """The street counts as long, and every other way fails."""
    monkeypatch.setattr(second_opinions, "_ALL_WAYS_UP_TO_PHOTOS", COUNT - 1)
    monkeypatch.setattr(second_opinions, "_PART_SIZES", (PART_SIZE,))
    monkeypatch.setattr(parts, "_LONG_STEPS", 0)
    monkeypatch.setattr(GlobalMapper, "solve", lambda *_: None)


@pytest.fixture
def solved_here(monkeypatch):
    """The size of each part that this process solves."""
    sizes, draft = [], GlobalMapper.draft
    monkeypatch.setattr(
        GlobalMapper, "draft", lambda self, part: sizes.append(len(part.photo_set)) or draft(self, part)
    )
    return sizes


def poses_in_parts(photos, delegate):
    solution = parts.solve_in_parts(photos, replace(MAPPER, delegate=delegate), None, PART_SIZE)
    return solution.model.poses.rotation.tobytes(), solution.model.poses.translation.tobytes()


def test_workers_give_the_same_model_with_weights_that_they_cannot_open(
    dask, tracks_file, only_parts, solved_here, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # The workers run elsewhere, so this path means nothing to them.
    shipped, own = NetworkOptions().weights_file, Path("own.safetensors")
    with safe_open(shipped, "np") as file:
        save_file({name: 0.95 * each for name, each in load_file(shipped).items()}, own, file.metadata())
    flags = {"weights": own, "epochs": 3, "seed": 3, "device": "cpu"}
    dask.keep_workers(2)
    report = resfm_cli.reconstruct(tracks_file, "remote", cluster=dask.address, **flags)
    assert report.registered == COUNT and not solved_here
    wait_until(lambda: not any(dask.client.has_what().values()))
    assert resfm_cli.reconstruct(tracks_file, "local", **flags).notes == report.notes
    assert solved_here == PART_PHOTOS and model_bytes(Path("remote")) == model_bytes(Path("local"))


def test_each_task_holds_one_part_and_a_killed_worker_costs_none(
    dask, matched, local_poses, solved_here, monkeypatch
):
    sent, submit = [], Cluster.submit
    monkeypatch.setattr(Cluster, "submit", lambda *given: sent.append(given[-1]) or submit(*given))

    def killing(mapper, waiting):
        for result in ClusterParts(dask.address, MAPPER.network, Clock(None), Event())(mapper, waiting):
            dask.keep_workers(1)
            yield result

    dask.keep_workers(2)
    assert poses_in_parts(matched, killing) == local_poses and not solved_here
    assert isinstance(sent[0], GlobalMapper)
    assert [len(part.matches.keypoints) for part in sent[1:]] == PART_PHOTOS


def test_parts_that_a_lost_scheduler_leaves_are_solved_here(
    matched, local_poses, solved_here, impatient, tmp_path
):
    clock = Clock(None)
    with started_cluster(tmp_path) as dask:
        dask.add_workers()

        def killing(mapper, waiting):
            for result in ClusterParts(dask.address, MAPPER.network, clock, Event())(mapper, waiting):
                dask.client.close()
                dask.scheduler.kill()
                yield result

        assert poses_in_parts(matched, killing) == local_poses
    assert 0 < len(solved_here) < len(PART_PHOTOS)
    (note,) = clock.notes
    assert note.startswith(f"{NOTE}Lost the scheduler") and "same command" not in note


def test_an_absent_cluster_is_tried_once(matched, local_poses, closed_address, impatient, monkeypatch):
    delegate = ClusterParts(closed_address, MAPPER.network, clock := Clock(None), Event())
    assert poses_in_parts(matched, delegate) == local_poses
    assert clock.notes[0].startswith(f"{NOTE}No Dask scheduler answers at {closed_address}")
    monkeypatch.delattr(Cluster, "_connect")
    assert not list(delegate(MAPPER, [matched]))


def test_a_network_in_torch_stays_here(matched, closed_address):
    network = open_network(NetworkOptions(random_weights=True), 0, 1)
    assert not list(ClusterParts(closed_address, network, clock := Clock(None), Event())(MAPPER, [matched]))
    assert clock.notes[0].startswith(f"{NOTE}This network runs in torch")


def test_weights_that_overflow_on_a_worker_are_blamed_as_here(dask, matched):
    options, stored = replace(OPTIONS.network, weights=Path("wild")), weights_for(OPTIONS.network)
    wild = stored._replace(
        path=options.weights,
        arrays={name: np.full_like(each, np.nan) for name, each in stored.arrays.items()},
    )
    network = NetworkBySize(LocalNetwork(options, wild), None)  # As on a machine that may have a GPU.
    mapper = GlobalMapper(Options(network=options), network)
    dask.keep_workers(1)
    with pytest.raises(resfm_cli.ReconstructionError, match="overflowed with the weights wild"):
        list(ClusterParts(dask.address, network, Clock(None), Event())(mapper, [matched.among(np.arange(8))]))


def test_a_scene_without_parts_never_connects(tracks_file, closed_address, tmp_path, monkeypatch):
    monkeypatch.delattr(Cluster, "_connect")
    report = resfm_cli.reconstruct(tracks_file, tmp_path / "out", cluster=closed_address, epochs=3)
    assert report.registered == COUNT


def test_a_flag_that_cannot_work_is_refused_before_mapping(resfm, tracks_file, closed_address, monkeypatch):
    def refusal(address):
        return error_line(resfm("reconstruct", tracks_file, "out", "--cluster", address), 2)

    assert "needs a scheduler's address" in refusal("scheduler.json")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "needs Dask" in refusal(closed_address)
