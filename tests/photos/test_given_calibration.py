import numpy as np
import pytest

from resfm_cli.context.runtime import Clock
from resfm_cli.frontend.stored_photos import CameraFlags, with_camera_flags
from resfm_cli.photos.calibration import Shot, assign_calibration, turned_right, with_likeliest_size
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.util.errors import InputError
from tests.support.lens_scenes import SIZE, lens, photos_with

A, B, C = (lens(focal=focal, shift=(20, -10), source="intrinsics") for focal in (900, 1000, 1100))
HALF, TURNED = (600, 450), SIZE[::-1]


def focals(calibration, sizes):
    cameras = assign_calibration(calibration, [Shot(*each) for each in sizes.items()])[0]
    return [each.focal_px for each in cameras]


@pytest.mark.parametrize(
    ("calibration", "sizes", "expected"),
    [
        ([A, B], {"cam10/1": SIZE, "cam2/1": SIZE, "cam2/2": TURNED}, [1000, 900, 900]),
        ([A, A, B], {"a/1": SIZE, "b/1": SIZE, "c/1": SIZE}, [900, 900, 1000]),
        ([A, B], {"a/take1/1": SIZE, "a/take2/1": SIZE, "b/1": SIZE}, [900, 900, 1000]),
        ([A, B], {"all/left/1": SIZE, "all/right/1": SIZE}, [900, 1000]),
        ([lens(focal=333, size=HALF), A, B], {"a/1": SIZE, "b/1": SIZE, "c/1": HALF}, [900, 1000, 333]),
        ([A, B], {"a/1": SIZE, "b/1": (640, 480), "b/2": HALF}, [900, 1000 * 640 / 1200, 500]),
    ],
    ids=["natural order", "equal cameras", "takes", "one level down", "size first", "resized"],
)
def test_cameras_of_one_size_go_to_the_subfolders(calibration, sizes, expected):
    assert focals(calibration, sizes) == pytest.approx(expected)


@pytest.mark.parametrize("names", ["1 2", "a/1 a/2", "a/1 b/1 c/1", "1 a/1"])
def test_another_number_of_subfolders_is_refused(names):
    with pytest.raises(InputError, match=r"2 cameras.*ambiguous.*subfolder"):
        focals([A, B], dict.fromkeys(names.split(), SIZE))


def test_a_database_s_one_camera_is_split_and_its_others_stay_apart():
    stored, clock = photos_with([lens(), lens()], [0, 0, 1, 0], ["b/1", "a/1", "a/2", "b/2"]), Clock(None)
    found = with_camera_flags(stored, CameraFlags((A, B)), clock)
    assert found.focal_px.tolist() == [1000, 900, 900, 1000] and len(found.cameras) == 3
    assert "a/ has 900.0 px, b/ has 1000.0 px" in clock.notes[0]
    assert all("subfolders" in each.choice.reasons[0] for each in found.cameras)


@pytest.mark.parametrize("model", [model for model in CAMERA_MODELS if model != "EQUIRECTANGULAR"])
def test_a_turned_camera_sees_the_turned_rays(model):
    terms = np.linspace(0.02, 0.005, len(CAMERA_MODELS[model].distortion_terms))
    camera, points = (
        lens(model, *terms, aspect=1.1, shift=(20, -10)),
        np.array([[0.4, -0.2, 1], [0.1, 0.3, 1]]),
    )
    x, y = camera.project(points).T
    turned = turned_right(camera).project(points[:, [1, 0, 2]] * (-1, 1, 1))
    assert turned == pytest.approx(np.column_stack([camera.height - y, x]))


@pytest.mark.parametrize("orientation", [6, 8])
def test_a_calibration_of_the_photos_as_shown_is_turned_back_by_their_tag(orientation):
    shown = turned_right(A) if orientation == 6 else turned_right(turned_right(turned_right(A)))
    cameras, notes = assign_calibration([shown], [Shot("1", SIZE, orientation), Shot("2", SIZE)])
    assert cameras == [A, A] and "turned" in notes[0]


def test_a_matrix_finds_its_size_when_every_photo_is_turned():
    matrix = Camera("PINHOLE", 0, 0, (900, 900, 950, 530))
    sized = with_likeliest_size(matrix, [Shot("1", (1080, 1920))])
    assert (sized.width, sized.height) == (1920, 1080)
