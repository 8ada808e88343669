from dataclasses import replace

import numpy as np
import pytest

from resfm_cli.scene.camera import Camera
from resfm_cli.scene.model import Model
from resfm_cli.scene.photo import PhotoSet
from resfm_cli.scene.tracks import TrackedScene, Tracks
from resfm_cli.synthetic.scenes import LAYOUTS
from resfm_cli.tracking.labels import label_observations
from resfm_cli.util.errors import InputError
from tests.support.stage_scenes import generated, seen_through


def without_points(model):
    return replace(model, points=model.points[:0], observations=model.observations.take(slice(0)))


def of_photos(model, images):
    observations, rows = model.observations.among(images, len(model.photo_set))
    points = model.points[np.unique(model.observations.track[rows])]
    return Model(model.photo_set.subset(images), model.poses.take(images), points, observations)


def from_other_keypoints(model):
    """Another detector: it finds half of the points, a little elsewhere, and numbers them its own way."""
    rng, seen = np.random.default_rng(0), model.observations
    seen, kept = seen.take((rng.random(len(model.points)) < 0.5)[seen.track]).renumbered()
    seen = Tracks(seen.image, seen.track.max() - seen.track, seen.xy + rng.normal(0, 0.5, seen.xy.shape))
    return replace(model, points=model.points[kept[::-1]], observations=seen.take(slice(None, None, -1)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("change", "least"), [(replace, 0.95), (from_other_keypoints, 0.8), (without_points, 0.75)]
)
def test_labels_find_the_outliers(layout, change, least):
    scene, truth = generated(layout, outliers=0.15)
    outlier, labelled = label_observations(TrackedScene(scene.photo_set, scene.tracks), change(truth))
    assert labelled.all()
    assert outlier[scene.outlier].mean() > least and scene.outlier[outlier].mean() > least


def test_the_models_track_decides_even_against_a_larger_agreeing_set():
    truth = generated().truth
    seen = truth.observations
    track = int(seen.lengths.argmax())
    rows, points = np.flatnonzero(seen.track == track), truth.points.copy()
    points[track] += 0.1 * (truth.poses.centres[0] - truth.poses.centres[5])
    xy = seen.xy.copy()
    xy[rows[2:]] = seen_through(replace(truth, points=points), truth.photo_set).observations.xy[rows[2:]]
    scene = TrackedScene(truth.photo_set, replace(seen, xy=xy))
    assert np.array_equal(label_observations(scene, truth)[0][rows], rows >= rows[2])
    assert np.array_equal(label_observations(scene, without_points(truth))[0][rows], rows < rows[2])


def test_photos_are_paired_by_name_and_those_without_a_pose_stay_unlabelled():
    scene, truth = generated(outliers=0.15)
    outlier, labelled = label_observations(scene, of_photos(truth, np.arange(9, 1, -1)))
    assert np.array_equal(labelled, scene.tracks.in_long_tracks(scene.tracks.image >= 2, 2))
    assert not outlier[~labelled].any() and np.mean((outlier == scene.outlier)[labelled]) > 0.95


def test_a_model_of_resized_photos_gives_the_same_labels():
    scene, truth = generated(outliers=0.15)
    cameras = [
        Camera(each.model, each.width * 3 // 4, each.height * 3 // 4, tuple(0.75 * np.array(each.params)))
        for each in truth.photo_set.cameras
    ]
    outlier, _ = label_observations(scene, seen_through(truth, truth.photo_set.with_cameras(cameras)))
    assert np.mean(outlier == scene.outlier) > 0.97


def test_a_model_whose_photos_were_turned_upright_is_refused():
    scene, truth = generated()
    turned = [
        Camera.centred(each.model, each.height, each.width, each.focal_px, "intrinsics")
        for each in truth.photo_set.cameras
    ]
    with pytest.raises(InputError, match=r"00000\.jpg"):
        label_observations(
            scene, replace(without_points(truth), photo_set=truth.photo_set.with_cameras(turned))
        )


def test_a_model_of_other_photos_is_refused():
    scene, truth = generated()
    photos = tuple(replace(photo, name=f"other-{photo.name}") for photo in truth.photo_set.photos)
    with pytest.raises(InputError, match=r"other-00000\.jpg.*same photos"):
        label_observations(scene, replace(truth, photo_set=PhotoSet(photos, truth.photo_set.cameras)))


def test_posed_photos_that_share_no_track_label_nothing():
    scene, truth = generated()
    tracks = scene.tracks.take(scene.tracks.in_long_tracks(scene.tracks.image > 0, 2)).renumbered()[0]
    outlier, labelled = label_observations(
        TrackedScene(scene.photo_set, tracks), of_photos(truth, np.arange(2))
    )
    assert not labelled.any() and not outlier.any()
