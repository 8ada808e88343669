import cv2
import numpy as np

from resfm_cli.matching.corners import detect_corners, link_corners

OUTLINE = np.array([[70.3, 60.2], [230.6, 48.7], [262.1, 150.4], [90.8, 190.5]])


def drawn(outline, blur=1.5):
    fine = np.full((240 * 8, 320 * 8), 200, np.uint8)
    cv2.fillConvexPoly(fine, np.rint(outline * 8 - 0.5).astype(np.int32), 70)
    picture = cv2.GaussianBlur(cv2.resize(fine, (320, 240), interpolation=cv2.INTER_AREA), (0, 0), blur)
    return (picture + np.random.default_rng(0).normal(0, 1, picture.shape)).astype(np.uint8)


def distances(found, wanted):
    return np.linalg.norm(found[:, None] - wanted, axis=2)


def test_blurred_corners_are_found_where_their_edges_meet():
    found = detect_corners(drawn(OUTLINE))
    assert len(found) == 4
    assert distances(found, OUTLINE).min(axis=0).max() < 0.3


def test_masked_corners_are_left_out():
    mask = np.ones((240, 320), bool)
    mask[:, 160:] = False
    found = detect_corners(drawn(OUTLINE), mask)
    assert sorted(distances(found, OUTLINE).argmin(axis=1)) == [0, 3]


def test_a_blank_picture_has_no_corners_and_no_links():
    blank, shape = np.full((240, 320), 128, np.uint8), drawn(OUTLINE)
    assert len(detect_corners(blank)) == len(detect_corners(blank[:9, :9])) == 0
    assert len(link_corners((shape, blank), (detect_corners(shape), detect_corners(blank)))) == 0


def test_corners_are_followed_across_a_wide_step():
    moved = OUTLINE + np.array([[24, 9], [30, 4], [27, 12], [20, 15]])
    greys = drawn(OUTLINE), drawn(moved)
    corners = detect_corners(greys[0]), detect_corners(greys[1])
    here, there = link_corners(greys, corners).T
    assert len(here) == 4
    before, after = distances(corners[0][here], OUTLINE), distances(corners[1][there], moved)
    assert (before.argmin(axis=1) == after.argmin(axis=1)).all()
