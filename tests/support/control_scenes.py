"""Control files and printed markers for models whose true geometry is known."""

import cv2
import numpy as np

from resfm_cli.scene.tracks import Tracks
from resfm_cli.util.arrays import length, rank_within

UTM, UTM_OFFSET = "WGS84 UTM 32N", np.array([512_000.0, 5_403_000, 310])
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def marks_of(truth, points, most=5, noise_px=0.5, seed=0):
    rng, count, camera = np.random.default_rng(seed), len(truth.poses), truth.photo_set.cameras[0]
    track, image = np.divmod(np.arange(len(points) * count), count)
    local = truth.poses.to_camera(image, points[track])
    xy = truth.photo_set.project(image, local)
    inside = np.all((xy > 5) & (xy < (camera.width - 5, camera.height - 5)), axis=1)
    rows = np.flatnonzero(inside & (length(local[:, :2]) < 0.8 * local[:, 2]))  # Lenses fold back.
    rows = rows[rank_within(track[rows], rng.random(len(rows))) < most]
    return Tracks(image[rows], track[rows], xy[rows] + rng.normal(0, noise_px, (len(rows), 2)))


def write_control(path, header, coordinates, marks, names):
    """Row r of the marks is line r + 2, and point p is named Pp."""
    rows = zip(marks.image, marks.track, marks.xy, strict=True)
    lines = (
        " ".join(map(str, [*coordinates[point], *xy, names[image], f"P{point}"])) for image, point, xy in rows
    )
    path.write_text("\n".join([header, *lines]), encoding="utf-8")
    return path


def with_marker(picture, corners, dictionary="4X4_50", number=7):
    """`corners` are the black square's, clockwise from its top left, with pixel centres at 0.5."""
    codes = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{dictionary}"))
    side, fine = 30 * (codes.markerSize + 2), 4
    sheet = np.pad(cv2.aruco.generateImageMarker(codes, number, side), 30, constant_values=255) / 255
    warp = cv2.getPerspectiveTransform(np.float32(SQUARE * side + 29.5), np.float32(corners * fine - 0.5))
    size = picture.shape[1::-1]
    white, covered = (
        cv2.resize(
            cv2.warpPerspective(np.float32(layer), warp, np.multiply(size, fine)),
            size,
            interpolation=cv2.INTER_AREA,
        )
        for layer in (sheet, np.ones_like(sheet))
    )
    return np.rint(picture * (1 - covered) + 25 * covered + 205 * white).astype(np.uint8)


def seen_in(truth, image, points):
    images = np.full(len(points), image)
    return truth.photo_set.project(images, truth.poses.to_camera(images, points))
