"""Small generated scenes in the forms that the stages take, and how far a result is from the truth."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from resfm_cli.estimators.evaluation import position_errors, rotation_errors_deg
from resfm_cli.frontend.tasks import ExtractionJob, extract
from resfm_cli.geometry.poses import Poses, from_rotation_vector
from resfm_cli.matching.options import FeatureOptions
from resfm_cli.network.problem import Problem
from resfm_cli.synthetic.rendering import render_scene
from resfm_cli.synthetic.scenes import generate_scene
from resfm_cli.tracking.chaining import matches_of_tracks
from resfm_cli.tracking.options import ViewGraphOptions
from resfm_cli.tracking.view_graph import build_view_graph
from resfm_cli.util.arrays import length, unit


@cache
def generated(layout="ring", cameras=10, observations=200, outliers=0.0, noise=0.3, seed=0):
    """Shared between tests: copy an array before changing it."""
    return generate_scene(
        layout,
        cameras,
        observations_per_camera=observations,
        noise_px=noise,
        outlier_share=outliers,
        seed=seed,
    )


def all_matches(model):
    """Every pair of photos that shares 15 of the model's observations."""
    return matches_of_tracks(model.observations, len(model.photo_set), len(model.photo_set), 15)


@cache
def problem_of(*args, **kwargs):
    scene, truth = generated(*args, **kwargs)
    graph = build_view_graph(scene.photo_set, all_matches(truth), ViewGraphOptions())
    return Problem.of(scene.photo_set, scene.tracks, graph)


def features_of(path, **options):
    return extract(ExtractionJob(path.name, path.read_bytes(), None, FeatureOptions(**options)))


@cache
def rendered(photos=12, path="arc", size=(400, 300), camera_model="PINHOLE"):
    """The true model of rendered photos, and each photo's features."""
    with tempfile.TemporaryDirectory() as folder:
        truth = render_scene(Path(folder), photos=photos, size=size, path=path, camera_model=camera_model)
        return truth, [features_of(Path(folder, "images", name)) for name in truth.photo_set.names]


def extent(poses):
    return length(poses.centres - poses.centres.mean(axis=0)).max()


def turns(rng, count, degrees):
    """Rotations by exactly this angle, about random axes."""
    return from_rotation_vector(unit(rng.normal(size=(count, 3))) * np.radians(degrees))


def perturbed(poses, degrees, share, seed=0):
    """Each camera turned by `degrees`, and moved by `share` of the cameras' extent."""
    rng = np.random.default_rng(seed)
    moves = unit(rng.normal(size=(len(poses), 3))) * share * extent(poses)
    return Poses.from_centres(turns(rng, len(poses), degrees) @ poses.rotation, poses.centres + moves)


def worst_errors(poses, truth):
    """The largest rotation error in degrees, and position error as a share of the cameras' extent."""
    return (
        rotation_errors_deg(poses.rotation, truth.rotation).max(),
        position_errors(poses.centres, truth.centres).max() / extent(truth),
    )


def with_focals(photo_set, factor, source):
    return photo_set.with_cameras(
        [each.with_focal(each.focal_px * factor, source) for each in photo_set.cameras]
    )


def seen_through(model, photo_set):
    """The same points, observed without noise by other cameras."""
    seen = model.observations
    xy = photo_set.project(seen.image, model.poses.to_camera(seen.image, model.points[seen.track]))
    return replace(model, photo_set=photo_set, observations=replace(seen, xy=xy))
