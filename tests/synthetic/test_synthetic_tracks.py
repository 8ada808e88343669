import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resfm_cli.geometry.poses import cross_matrix
from resfm_cli.scene.model import reprojection_errors_px
from resfm_cli.synthetic.outliers import inject_outliers, replace_observations
from resfm_cli.synthetic.scenes import LAYOUTS, generate_scene
from resfm_cli.util.arrays import dot, starts_of, unit
from resfm_cli.util.errors import InputError


@given(st.sampled_from(LAYOUTS), st.integers(3, 50), st.floats(0, 0.5), st.integers(0, 10**6))
def test_tracks_are_well_formed_and_truly_labelled(layout, cameras, share, seed):
    scene, truth = generate_scene(layout, cameras, observations_per_camera=80, outlier_share=share, seed=seed)
    tracks = scene.tracks
    assert (np.diff(tracks.track * cameras + tracks.image) > 0).all()
    assert tracks.lengths.min() >= 2
    assert tracks.track_count == len(truth.points)
    sizes = np.array([(camera.width, camera.height) for camera in scene.photo_set.cameras])
    assert ((tracks.xy > 0) & (tracks.xy < sizes[scene.photo_set.camera_index[tracks.image]])).all()
    errors = reprojection_errors_px(scene.photo_set, truth.poses, truth.points, tracks)
    assert np.array_equal(scene.outlier, errors > 4)
    assert scene.outlier.mean() == pytest.approx(share, abs=0.04)
    assert len(np.unique(truth.observations.image)) == cameras


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("cameras", "share"), [(3, 0), (12, 0.4), (45, 0.2)])
def test_the_inliers_fix_the_cameras_up_to_a_similarity(layout, cameras, share):
    _, truth = generate_scene(layout, cameras, observations_per_camera=80, outlier_share=share, seed=cameras)
    image, track = truth.observations.image, truth.observations.track
    cross = cross_matrix(unit(truth.points[track] - truth.poses.centres[image]))
    coupling = np.zeros((len(truth.points), cameras, 3, 3))
    coupling[track, image] = -cross @ cross
    # The information on the centres, given the rotations and with the points eliminated.
    solved = np.linalg.pinv(coupling.sum(axis=1), hermitian=True)[:, None] @ coupling
    information = -np.einsum("pajk,pbjl->akbl", coupling, solved, optimize=True)
    information[np.arange(cameras), :, np.arange(cameras)] += coupling.sum(axis=0)
    strengths = np.linalg.eigvalsh(information.reshape(3 * cameras, -1))
    assert (strengths < 1e-6).sum() == 4  # Translation and scale.


@pytest.mark.parametrize("layout", ["facade", "street", "drone"])
def test_large_scenes_grow_in_extent_and_keep_tracks_short(layout):
    tracks = generate_scene(layout, 200, observations_per_camera=100).scene.tracks
    first, second = tracks.row_pairs(200)
    assert len(np.unique(tracks.image[first] * 200 + tracks.image[second])) < 200 * 35
    assert len(tracks) == pytest.approx(200 * 100, rel=0.05)
    assert (tracks.lengths <= 5).mean() > 0.6
    assert tracks.lengths.max() > 10


def test_the_seed_decides_the_scene():
    first, again, other = (generate_scene("crowd", 8, outlier_share=0.2, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.scene.tracks.xy, again.scene.tracks.xy)
    assert not np.allclose(first.truth.poses.rotation, other.truth.poses.rotation)


@pytest.mark.parametrize("noise_px", [0, 0.3, 0.8])
def test_noise_has_the_size_asked_for(noise_px):
    errors = generate_scene("ring", 10, noise_px=noise_px).truth.errors_px
    assert np.sqrt(np.mean(errors**2) / 2) == pytest.approx(noise_px, rel=0.2, abs=1e-6)


def near_an_epipolar_line(tracks, wrong, model):
    """For each wrong row, whether it passes a two-view check with a right row of its track."""
    rays = model.poses.to_world(tracks.image, model.photo_set.rays(tracks.image, tracks.xy))
    one, other = tracks.row_pairs(100)
    one, other = np.append(one, other), np.append(other, one)
    centres = model.poses.centres[tracks.image]
    planes = unit(np.cross(centres[one] - centres[other], rays[other]))
    near = np.abs(dot(planes, rays[one])) * model.photo_set.focal_px[tracks.image[one]] < 2.5
    return (np.bincount(one, near & ~wrong[other], len(tracks)) > 0)[wrong]


def test_injected_outliers_are_subtle_and_leave_the_clean_rows():
    _, model = generate_scene("drone", 20)
    clean, rng = model.observations, np.random.default_rng(0)
    tracks, outlier = inject_outliers(clean, model.photo_set, model.poses, model.points, 0.3, rng)
    assert np.array_equal(tracks.xy[~outlier], clean.xy)
    assert near_an_epipolar_line(tracks, outlier, model).mean() > 0.4
    assert outlier[starts_of(tracks.lengths)].mean() > 0.1


def test_replaced_rows_take_other_keypoints_of_their_photo():
    _, model = generate_scene("ring", 8, observations_per_camera=1000)
    clean = model.observations
    tracks, replaced = replace_observations(
        clean, model.photo_set, model.poses, 0.3, np.random.default_rng(0)
    )
    assert replaced.mean() == pytest.approx(0.3, abs=0.001)
    assert np.array_equal(np.linalg.norm(tracks.xy - clean.xy, axis=1) > 4, replaced)
    keypoints = set(map(tuple, np.column_stack([clean.image, clean.xy])))
    assert set(map(tuple, np.column_stack([tracks.image, tracks.xy]))) <= keypoints
    assert 0.4 < near_an_epipolar_line(tracks, replaced, model).mean() < 0.6


@pytest.mark.parametrize(
    "bad", [{"layout": "maze"}, {"cameras": 2}, {"outlier_share": 1}, {"observations_per_camera": 10**9}]
)
def test_bad_requests_are_refused(bad):
    with pytest.raises(InputError):
        generate_scene(**{"layout": "ring", "cameras": 5, **bad})
