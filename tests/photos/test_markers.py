import cv2
import numpy as np
import pytest

from resfm_cli.photos.markers import find_markers, markers_in_photo
from tests.support.control_scenes import SQUARE, with_marker

DICTIONARIES = [
    *("4X4_50", "5X5_100", "6X6_250", "7X7_1000", "ARUCO_ORIGINAL", "ARUCO_MIP_36h12"),
    *("APRILTAG_16h5", "APRILTAG_25h9", "APRILTAG_36h10", "APRILTAG_36h11"),
]
GROUND = cv2.resize(np.random.default_rng(0).integers(60, 200, (20, 20), np.uint8), (160, 160))


def slanted(turn):
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    return (SQUARE - 0.5 + [[0.04, 0], [-0.05, 0.02], [0, 0], [0, 0]]) @ rotation * [75, 60] + 80


@pytest.mark.parametrize(("turn", "dictionary"), list(enumerate(DICTIONARIES)))
def test_a_marker_of_any_dictionary_gives_its_corners_in_order(turn, dictionary):
    (found,) = find_markers(with_marker(GROUND, slanted(turn), dictionary, 23))
    assert found.name.endswith(" 23") and dictionary.startswith(found.name.split()[0])
    np.testing.assert_allclose(found.corners, slanted(turn), atol=0.2)


def test_blur_under_a_tone_curve_does_not_shrink_a_marker():
    light = cv2.GaussianBlur((with_marker(GROUND, slanted(1)) / 255) ** 2.2, (0, 0), 0.8)
    (found,) = find_markers(np.uint8(255 * light ** (1 / 2.2)))
    area, true_area = (cv2.contourArea(np.float32(each)) for each in (found.corners, slanted(1)))
    assert np.sqrt(area / true_area) == pytest.approx(1, abs=0.003)


def test_a_window_is_no_marker():
    wall = np.full((160, 160), 200, np.uint8)
    wall[40:120, 40:120] = 30
    wall[50:77, 50:77] = wall[50:77, 83:110] = wall[83:110, 50:77] = wall[83:110, 83:110] = 220
    assert find_markers(wall) == []


def test_corners_are_in_the_pixels_of_the_models_photo(tmp_path):
    cv2.imwrite(str(tmp_path / "a.png"), with_marker(GROUND, slanted(2)))
    (found,) = markers_in_photo(tmp_path / "a.png", (320, 320))
    np.testing.assert_allclose(found.corners, 2 * slanted(2), atol=0.4)
    (tmp_path / "b.png").write_bytes(b"broken")
    assert markers_in_photo(tmp_path / "b.png", (320, 320)) == []
