import itertools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness.scoring import score_model
from resfm_cli.estimators.evaluation import align, evaluate_poses, position_errors, rotation_errors_deg
from resfm_cli.formats.colmap.model_files import write_model
from resfm_cli.geometry.poses import Poses, Similarity, angle_deg, from_rotation_vector
from resfm_cli.util.errors import InputError
from tests.support.format_samples import small_model

MOVE = Similarity(3.0, from_rotation_vector(np.array([1.0, -2.0, 0.5])), np.array([5.0, 6.0, 7.0]))


def with_photos(model, images):
    return replace(
        model, photo_set=model.photo_set.subset(np.array(images)), poses=model.poses.take(np.array(images))
    )


def test_frame_and_order_do_not_matter_and_missing_photos_fail_their_pairs():
    reference = small_model(photos=5)
    model = with_photos(reference.transformed(MOVE), [3, 0, 4, 1])
    result = evaluate_poses(model, reference)
    assert (result.registered, result.reference_photos) == (4, 5)
    assert [photo.name for photo in result.photos] == ["0.jpg", "1.jpg", "3.jpg", "4.jpg"]
    assert result.rotation_mean_deg < 1e-9 and result.position_mean < 1e-9
    assert result.auc == pytest.approx({1: 0.6, 3: 0.6, 5: 0.6}, abs=1e-5)
    np.testing.assert_allclose(model.transformed(align(model, reference)).points, reference.points)


def test_a_peers_model_of_two_photos_is_counted_but_not_scored(tmp_path):
    reference = small_model(photos=5)
    (tmp_path / "gt").mkdir()
    write_model(reference, tmp_path / "gt")
    two, three = (score_model(with_photos(reference, images), tmp_path) for images in ([0, 1], [0, 1, 2]))
    assert (two.photos, two.error_text(metric=True)) == (2, "none")
    assert (three.photos, three.error_text(metric=True)) == (3, "0.000°, 0.0 mm")


def test_errors_of_a_known_size():
    reference = small_model(photos=4).poses.rotation
    turns = from_rotation_vector(np.radians([[0, 0, 2], [0, 0, -2], [0, 0, 0], [0, 0, 0]]))
    errors = rotation_errors_deg(reference @ turns @ MOVE.rotation, reference)
    np.testing.assert_allclose(errors, [2, 2, 0, 0], atol=1e-9)
    square = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    saddle = square + np.array([[0, 0, 0.1], [0, 0, 0.1], [0, 0, -0.1], [0, 0, -0.1]])
    np.testing.assert_allclose(position_errors(MOVE.of_points(square), saddle), 0.1)


def test_auc_agrees_with_relative_poses_taken_pair_by_pair():
    reference, random = small_model(photos=8), np.random.default_rng(1)
    noisy = Poses.from_centres(
        from_rotation_vector(random.normal(0, 0.01, (8, 3))) @ reference.poses.rotation,
        reference.poses.centres + random.normal(0, 0.02, (8, 3)),
    )

    def relative(poses, first, second):
        rotation = poses.rotation[second] @ poses.rotation[first].T
        translation = poses.translation[second] - rotation @ poses.translation[first]
        return rotation, translation / np.linalg.norm(translation)

    errors = []
    for pair in itertools.combinations(range(8), 2):
        (rotation, direction), (true_rotation, true_direction) = (
            relative(p, *pair) for p in (noisy, reference.poses)
        )
        errors.append(
            max(angle_deg(rotation @ true_rotation.T), np.degrees(np.arccos(direction @ true_direction)))
        )
    expected = {
        limit: np.mean(np.array(errors) < np.linspace(0, limit, 5000)[:, None]) for limit in (1, 3, 5)
    }
    assert 0.2 < expected[3] < 0.8
    result = evaluate_poses(replace(reference, poses=noisy).transformed(MOVE), reference)
    assert result.auc == pytest.approx(expected, abs=1e-3)


def test_names_pair_across_operating_systems():
    mac, windows = (small_model(names=[name, "b", "c"]) for name in ("x/e\u0301.jpg", "x\\\udce9.jpg"))
    assert [photo.name for photo in evaluate_poses(mac, windows).photos] == sorted(mac.photo_set.names)


def test_too_few_common_names_are_explained():
    with pytest.raises(InputError, match=r"such as '0.png'.*such as '0.jpg'.* 2 photo names in common"):
        evaluate_poses(small_model(names=["0.png", "1.jpg", "2.jpg"]), small_model())
