"""Which camera each photo gets from --poses."""

from pathlib import Path

import numpy as np
import pytest

from resfm_cli.context.runtime import Clock
from resfm_cli.formats.poses_file import PosesFile
from resfm_cli.frontend.posed_photos import GivenPoses, with_given_poses
from resfm_cli.frontend.stored_photos import CameraFlags
from resfm_cli.geometry.poses import Poses
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Photo, PhotoSet

LENS = Camera("PINHOLE", 640, 480, (500.0, 501.0, 322.0, 238.0))
GUESS, OTHER = (Camera.centred("SIMPLE_RADIAL", width, 480, 700, "guess") for width in (640, 800))
PHOTOS = PhotoSet((Photo("a", 0), Photo("b", 0), Photo("new", 0), Photo("wide", 1)), (GUESS, OTHER))


def cameras(lenses, refine=False, flags=None, names=("a", "b")):
    """Each photo's, and the notes."""
    poses, clock = Poses(np.tile(np.eye(3), (len(names), 1, 1)), np.eye(3)[: len(names)]), Clock(None)
    given = GivenPoses(PosesFile(Path("given"), list(names), poses, lenses), refine)
    photo_set = with_given_poses(PHOTOS, given, flags or CameraFlags(), clock)
    assert [bool(photo.known_pose) for photo in photo_set.photos] == [True, True, False, False]
    return [photo_set.camera_of(image) for image in range(4)], clock.notes


def test_a_new_photo_takes_the_one_calibration_of_the_posed_photos_like_it():
    assert cameras([LENS, LENS]) == ([LENS, LENS, LENS, OTHER], [])


@pytest.mark.parametrize(("focal", "sharing"), [(505, "auto"), (500.5, "photo")])
def test_it_only_starts_from_theirs_if_they_differ_or_may_not_be_shared(focal, sharing):
    second = LENS.with_focal(focal)
    first, other, new, _ = cameras([LENS, second], flags=CameraFlags(sharing=sharing))[0]
    assert (first, other) == (LENS, second) and new.params[:4] == second.params and not new.fixed


def test_refinement_frees_the_calibration_and_keeps_it_as_a_prior():
    first = cameras([LENS, LENS], refine=True)[0][0]
    assert first.params == (*LENS.params, 0, 0, 0, 0) and first.free_terms == ("focal", "k1")
    assert first.choice.prior_focal_px == LENS.focal_px


def test_a_calibration_for_larger_photos_is_scaled_and_a_pose_without_a_photo_is_named():
    large = Camera("PINHOLE", 1280, 960, tuple(2 * each for each in LENS.params))
    found, notes = cameras([large] * 3, names=("a", "b", "gone"))
    assert found[0] == LENS and "gone" in notes[0] and "another size, 1280×960" in notes[1]


def test_intrinsics_replace_the_calibration_that_comes_with_the_poses():
    found, notes = cameras([LENS, LENS], flags=CameraFlags(calibration=(GUESS, OTHER)))
    assert found == [GUESS, GUESS, GUESS, OTHER] and "--intrinsics" in notes[0]
