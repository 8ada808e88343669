"""What people bring, taken all the way to a model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pymap3d
import pytest
from PIL import Image

import resfm_cli
from resfm_cli.estimators.evaluation import evaluate_poses
from resfm_cli.formats.colmap.model_files import read_model
from resfm_cli.util.native import pycolmap
from tests.photos.test_video import encode
from tests.support.pictures import encoded, exif_bytes, texture, write
from tests.support.runs import (
    PHOTOS,
    SIZE,
    TRUE_FOCAL_PX,
    assert_accurate,
    contents,
    error_line,
    images_of,
    model_bytes,
    opened,
    report_of,
)

CORNER = (110, 70)


def pictures_of(town):
    return [Image.open(path) for path in sorted((town / "images").iterdir())]


def compared(out, town, names):
    """The evaluation of a model that has the town's photos, in order, under other names."""
    truth = read_model(town / "gt")
    photos = tuple(
        replace(photo, name=name) for photo, name in zip(truth.photo_set.photos, names, strict=True)
    )
    return evaluate_poses(read_model(out), replace(truth, photo_set=replace(truth.photo_set, photos=photos)))


def observed(image):
    return np.array([point.xy for point in image.points2D if point.has_point3D()])


def in_corner(image):
    return int((observed(image) < CORNER).all(axis=1).sum())


def test_untidy_folder_gives_the_clean_folder_s_model(resfm, town, tmp_path):
    first, second, third, fourth, fifth, sixth = pictures_of(town)
    deep = Image.fromarray(np.asarray(third.convert("L"), np.uint16) * 257)
    files = {
        "a/1.jpg": encoded(first, exif=exif_bytes(Orientation=6)),
        "b/1.jpg": encoded(second, "PNG"),
        "café [2] (x).TIF": encoded(deep, "TIFF"),
        "町.heic": encoded(fourth, "HEIF"),
        "print.v2.JPEG": encoded(fifth.convert("CMYK")),
        "web.webp": encoded(sixth, "WEBP"),
    }
    others = {"web - Copy.webp": files["web.webp"], "cut.jpg": files["a/1.jpg"][:9000], "raw.CR2": b"raw"}
    junk = dict.fromkeys([".DS_Store", "._1.jpg", "Thumbs.db", "notes.txt"], b"junk")
    for name, data in (files | others | junk).items():
        write(tmp_path / "mess" / name, data)
    out = tmp_path / "mess" / "out"

    done = resfm("reconstruct", "mess", out)
    assert done.code == 0 and f"{PHOTOS + 1} of {PHOTOS + 1} photos" in done.stderr
    assert all(name in done.stderr for name in others) and not any(name in done.stderr for name in junk)
    images = images_of(opened(out))
    assert set(images) == {*files, "web - Copy.webp"}
    np.testing.assert_equal(*(images[name].projection_center() for name in ("web.webp", "web - Copy.webp")))
    result = compared(out, town, files)
    assert result.registered == PHOTOS and result.rotation_mean_deg < 0.3 and result.position_mean < 0.1

    before = model_bytes(out)
    assert resfm("export", out, "splat", "--format", "splat").code == 0
    assert resfm("reconstruct", "mess", out).code == 0 and model_bytes(out) == before


def test_turned_shots_with_exif_and_gps_share_a_lens_and_stand_in_metres(resfm, town, tmp_path):
    centres = read_model(town / "gt").poses.centres
    for number, (picture, centre) in enumerate(zip(pictures_of(town), centres, strict=True)):
        north, east, height = pymap3d.enu2geodetic(*centre, 48, 11, -100)
        place = {"GPSLatitude": (north, 0, 0), "GPSLongitude": (east, 0, 0), "GPSAltitude": -height}
        sides = {"GPSLatitudeRef": "N", "GPSLongitudeRef": "E", "GPSAltitudeRef": b"\x01"}
        exif = exif_bytes(Make="Toy", Model="One", FocalLengthIn35mmFilm=31, **place, **sides)
        picture = picture.transpose(Image.Transpose.ROTATE_90) if number % 3 == 1 else picture
        write(tmp_path / "shots" / f"{number:04d}.jpg", encoded(picture, exif=exif))
    done = resfm("reconstruct", "shots", "out")
    assert done.code == 0 and "refined from EXIF" in done.stderr and "metres, east-north-up" in done.stderr
    tall, wide = sorted(opened(tmp_path / "out").cameras.values(), key=lambda camera: camera.width)
    assert (wide.width, tall.width) == SIZE
    assert wide.focal_length == tall.focal_length == pytest.approx(TRUE_FOCAL_PX, rel=0.03)
    found = read_model(tmp_path / "out").poses.centres
    np.testing.assert_allclose(found - found.mean(axis=0), centres - centres.mean(axis=0), atol=0.5)
    assert report_of(tmp_path / "out")["models"][0]["frame"]["origin"][2] < 0


def test_watermark_is_ignored(town, tmp_path):
    for number, picture in enumerate(pictures_of(town)):
        picture.paste(texture(0, CORNER, grain=4))
        write(tmp_path / "marked" / f"{number:04d}.jpg", encoded(picture))
    assert resfm_cli.reconstruct(tmp_path / "marked", tmp_path / "out").verdict == "good"
    assert_accurate(tmp_path / "out", town / "gt", degrees=0.3)
    assert sum(map(in_corner, opened(tmp_path / "out").images.values())) < 10


def test_masks_are_applied_counted_and_checked(resfm, town, first_run, finished_out, tmp_path):
    mask = Image.new("L", SIZE, 255)
    mask.paste(0, (0, 0, *CORNER))
    for name, each in {"0001.jpg": mask, "0002": mask, "0003": mask.resize((50, 50)), "lost": mask}.items():
        write(tmp_path / "masks" / f"{name}.png", encoded(each, "PNG"))
    done = resfm("reconstruct", town / "images", finished_out, "--masks", "masks")
    assert done.code == 0 and "applied to 2 photos" in done.stderr
    assert "0003.png" in done.stderr and "lost.png" in done.stderr
    masked, whole = images_of(opened(finished_out)), images_of(opened(first_run.out))
    for name in ("0001.jpg", "0002.jpg"):
        assert in_corner(masked[name]) == 0 < in_corner(whole[name])
    assert in_corner(masked["0003.jpg"]) > 0
    assert_accurate(finished_out, town / "gt")


def test_photos_reduced_for_sift_give_a_model_in_their_own_pixels(town, tmp_path):
    for number, picture in enumerate(pictures_of(town)):
        write(tmp_path / "big" / f"{number:04d}.jpg", encoded(picture.resize((5 * SIZE[0], 5 * SIZE[1]))))
    config = write(tmp_path / "small.yaml", b"features: {max_side_px: 400}")
    resfm_cli.reconstruct(tmp_path / "big", tmp_path / "out", config=config, intrinsics=town / "cameras.txt")
    image = opened(tmp_path / "out").images[1]
    assert image.camera.focal_length_x == 5 * TRUE_FOCAL_PX and observed(image)[:, 0].max() > 4.5 * SIZE[0]
    assert_accurate(tmp_path / "out", town / "gt")


def test_video_gives_frames_and_one_camera(resfm, town, tmp_path):
    encode(tmp_path / "clip.mp4", [picture for picture in pictures_of(town) for _ in range(3)])
    done = resfm("reconstruct", "clip.mp4", "out")
    assert done.code == 0 and f"Kept {PHOTOS} of the video's {3 * PHOTOS} frames" in done.stderr
    frames = sorted(path.name for path in (tmp_path / "out" / "images").glob("*.jpg"))
    result = compared(tmp_path / "out", town, frames)
    assert result.registered == PHOTOS and result.rotation_mean_deg < 0.3
    assert len(opened(tmp_path / "out").cameras) == 1 and "sequential" in done.stderr
    assert f"{Path('out/images')} (the video's frames)" in done.stderr
    assert resfm("export", "out", "splat", "--format", "splat").code == 0


def test_video_from_a_tripod_exits_1_with_a_report(resfm, town, tmp_path):
    encode(tmp_path / "clip.mp4", pictures_of(town)[:1] * 10)
    done = resfm("reconstruct", "clip.mp4", "out")
    assert "stood still" in error_line(done, 1) and "0 of 0" not in done.stderr
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "stood still" in page and "0 of 0 photos" not in page and "Failed: No model was made" in page


def test_colmap_s_database_is_mapped_and_left_alone(resfm, town, tmp_path):
    database = tmp_path / "colmap" / "database.db"
    database.parent.mkdir()
    pycolmap.extract_features(database, town / "images", camera_mode="SINGLE", device="cpu")
    pycolmap.match_exhaustive(database, device="cpu")
    before = contents(database.parent)
    assert resfm("reconstruct", database, "out", "--images", town / "images").code == 0
    assert_accurate(tmp_path / "out", town / "gt", degrees=0.3)
    assert np.std([point.color for point in opened(tmp_path / "out").points3D.values()]) > 10
    assert resfm("tracks", database).code == 0 and contents(database.parent) == before
