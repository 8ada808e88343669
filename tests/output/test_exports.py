import json
import re
import shlex
import shutil
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from resfm_cli.formats.colmap.model_files import read_model, write_model
from resfm_cli.output.exports import export_model
from resfm_cli.output.exports.names import safe_stems
from resfm_cli.output.exports.undistortion import centred_pinhole, source_pixels
from resfm_cli.scene.camera import CAMERA_MODELS, Camera
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.errors import InputError
from resfm_cli.util.native import pycolmap
from tests.support.output_scenes import PINHOLE, model_of, ring
from tests.support.stage_scenes import seen_through

CAMERAS = {
    "off centre": Camera("PINHOLE", 163, 121, (140, 150, 75.3, 64.1)),
    "barrel": Camera("OPENCV", 160, 120, (140, 141, 83, 58, -0.25, 0.05, 0.01, -0.005)),
    "pincushion": Camera("SIMPLE_RADIAL", 160, 120, (140, 80, 60, 0.3)),
    "two radial terms": Camera("RADIAL", 160, 120, (140, 80, 60, -0.25, 0.12)),
    "cropped": Camera("SIMPLE_RADIAL", 160, 120, (140, 70, 66, -0.05)),
    "anamorphic": Camera("OPENCV", 160, 120, (125, 150, 80, 60, -0.05, 0, 0, 0)),
    "fisheye": Camera("OPENCV_FISHEYE", 240, 240, (70, 70, 121, 119, 0.03, 0, 0, 0)),
}
POINTS = np.array([[0, y, z] for y in (-1.5, 0, 1.5) for z in (-1.0, 0.0, 1.0)])


def photograph(folder, camera=PINHOLE, photos=None):
    """A model, and its photos: a white spot at each observation, on grey."""
    model = model_of(ring(3, height=0.4, sweep_deg=40), POINTS, camera, photos)
    y, x = np.mgrid[: camera.height, : camera.width] + 0.5
    for image, photo in enumerate(model.photo_set.photos):
        spots = model.observations.xy[model.observations.image == image]
        light = sum(np.exp(-((x - at[0]) ** 2 + (y - at[1]) ** 2) / 4) for at in spots)
        exif = Image.Exif()
        exif[0x0112] = photo.orientation
        (folder / photo.name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.uint8(60 + 190 * light)).save(folder / photo.name, "PNG", exif=exif)
    return model


@pytest.fixture
def photos(tmp_path):
    return tmp_path / "photos"


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "export"


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def assert_on_spots(path, xy):
    light = np.maximum(np.asarray(Image.open(path).convert("L"), float) - 80, 0)
    y, x = np.mgrid[: light.shape[0], : light.shape[1]] + 0.5
    inner = xy[np.all((xy > 5) & (xy < np.array(light.shape[::-1]) - 5), axis=1)]
    assert len(inner) >= 3
    for at in inner:
        near = light * (np.hypot(x - at[0], y - at[1]) < 6)
        assert np.allclose([(near * x).sum(), (near * y).sum()] / near.sum(), at, atol=0.15)


def read_cloud(path):
    header, _, body = path.read_bytes().partition(b"end_header\n")
    kinds = {"float": "<f4", "uchar": "u1"}
    dtype = [(name, kinds[kind]) for kind, name in re.findall(r"property (\w+) (\w+)", header.decode())]
    vertices = np.frombuffer(body, dtype)
    assert f"element vertex {len(vertices)}\n".encode() in header
    return np.column_stack([vertices[axis] for axis in "xyz"]), vertices


@pytest.mark.parametrize("name", CAMERAS)
def test_exported_points_project_onto_the_exported_photos(photos, dest, name):
    model = photograph(photos, CAMERAS[name], [Photo(f"{tag}.png", 0, tag) for tag in (1, 6, 8)])
    result = export_model(model, photos, None, dest, "splat", threads=2)
    exported = pycolmap.Reconstruction(dest / "sparse/0")
    assert (result.photos, result.points) == (exported.num_images(), exported.num_points3D())
    for image in exported.images.values():
        camera = image.camera
        assert camera.model.name == "PINHOLE"
        assert tuple(camera.params[2:]) == (camera.width / 2, camera.height / 2)
        seen = [point for point in image.points2D if point.has_point3D()]
        xy = np.array([image.project_point(exported.points3D[point.point3D_id].xyz) for point in seen])
        assert np.allclose(xy, [point.xy for point in seen], atol=1e-3)
        assert_on_spots(dest / "images" / image.name, xy)
        for factor, folder in ((1, "images"), (2, "images_2"), (4, "images_4"), (8, "images_8")):
            with Image.open(dest / folder / image.name) as picture:
                assert picture.size == (camera.width / factor, camera.height / factor)
                assert picture.mode == "RGB" and not picture.getexif()


@pytest.mark.parametrize("name", [name for name in CAMERA_MODELS if name != "EQUIRECTANGULAR"])
@pytest.mark.parametrize("strength", [-0.2, 0.2])
def test_every_undistorted_pixel_comes_from_the_photo_and_little_is_lost(name, strength):
    camera = Camera.centred(name, 320, 240, 280, "exif")
    if camera.distortion:
        first = len(camera.params) - len(camera.distortion)
        camera = replace(camera, params=(*camera.params[:first], strength, *camera.distortion[1:]))
    pixels = source_pixels(camera, centred_pinhole(camera)) + 0.5
    assert np.all((pixels > 0) & (pixels < (320, 240)))
    assert np.all(np.ptp(pixels, axis=(0, 1)) > (0.9 * 320, 0.9 * 240))


@pytest.mark.parametrize("format", ["splat", "nerfstudio", "openmvs", "ply"])
@pytest.mark.parametrize("first", range(0, len(CAMERAS), 3))
def test_every_format_takes_a_different_lens_for_each_photo(photos, dest, format, first):
    cameras = ([*CAMERAS.values()] * 2)[first : first + 3]
    for image, camera in enumerate(cameras):
        photograph(photos / str(image), camera)
    photo_set = PhotoSet(tuple(Photo(f"{image}/00{image}.png", image) for image in range(3)), tuple(cameras))
    model = seen_through(model_of(ring(3, height=0.4, sweep_deg=40), POINTS), photo_set)
    result = export_model(model, photos, None, dest, format)
    if format == "ply":
        assert np.allclose(read_cloud(result.path)[0], POINTS)
        return
    if format == "nerfstudio":
        frames = json.loads((dest / "transforms.json").read_text())["frames"]
        views = [
            (
                each["file_path"],
                Camera("PINHOLE", each["w"], each["h"], itemgetter("fl_x", "fl_y", "cx", "cy")(each)),
            )
            for each in frames
        ]
    else:
        found = read_model(dest).photo_set
        views = [(f"images/{name}", found.camera_of(image)) for image, name in enumerate(found.names)]
    assert len(views) == 3
    for image, (path, camera) in enumerate(views):
        assert camera.model == "PINHOLE" and Image.open(dest / path).size == (camera.width, camera.height)
        assert_on_spots(dest / path, camera.project(model.poses.to_camera(np.full(9, image), POINTS)))


@pytest.mark.parametrize("cameras", [1, 2])
def test_transforms_json_converts_back_to_the_same_poses(photos, dest, cameras):
    model = photograph(photos, CAMERAS["barrel"])
    each = tuple(replace(photo, camera=i % cameras) for i, photo in enumerate(model.photo_set.photos))
    model = replace(model, photo_set=PhotoSet(each, model.photo_set.cameras * cameras))
    export_model(model, photos, None, dest, "nerfstudio")
    content = json.loads((dest / "transforms.json").read_text())
    assert np.array_equal(content["applied_transform"], np.eye(4)[:3])
    assert ("fl_x" in content) == (cameras == 1)
    points, _ = read_cloud(dest / content["ply_file_path"])
    for image, frame in enumerate(content["frames"]):
        cam_from_world = np.linalg.inv(np.array(frame["transform_matrix"]) @ np.diag([1, -1, -1, 1]))
        assert np.allclose(cam_from_world[:3, :3], model.poses.rotation[image], atol=1e-12)
        assert np.allclose(cam_from_world[:3, 3], model.poses.translation[image], atol=1e-12)
        lens, local = content | frame, points @ cam_from_world[:3, :3].T + cam_from_world[:3, 3]
        xy = local[:, :2] / local[:, 2:] * (lens["fl_x"], lens["fl_y"]) + (lens["cx"], lens["cy"])
        assert_on_spots(dest / frame["file_path"], xy)


@given(st.lists(st.text("aA._-/ 2é写\udce9", min_size=1, max_size=6), unique=True))
def test_names_become_plain_and_stay_distinct(names):
    stems = safe_stems(names)
    assert len({stem.lower() for stem in stems}) == len(names)
    assert all(re.fullmatch(r"\w[\w-]*", stem, re.ASCII) for stem in stems)


def test_safe_names_are_kept():
    assert safe_stems(["a/1.jpg", "a_1.png", "été.v2.JPG", "nul.jpg"]) == ["a_1-2", "a_1", "ete_v2", "nul_"]


def test_copies_are_left_out_and_the_command_is_quoted(photos, tmp_path, monkeypatch):
    monkeypatch.setenv("MSYSTEM", "MINGW64")  # A POSIX shell on Windows too.
    named = [Photo("b/x y.png", 0, copies=("a copy.png",)), Photo("c/x y.png", 0), Photo("z.png", 0)]
    write_model(photograph(photos, photos=named), tmp_path / "model")
    dest = tmp_path / "it's $(here)"
    result = export_model(read_model(tmp_path / "model"), photos, None, dest, "openmvs")
    assert read_model(dest).photo_set.names == ["b_x_y.jpg", "c_x_y.jpg", "z.jpg"]
    assert sorted(contents(dest / "sparse")) == ["cameras.bin", "images.bin", "points3D.bin"]
    assert shlex.split(result.next_command)[:2] == ["cd", str(dest)]
    assert "Copies" in result.notes[0] and "b_x_y.jpg" in result.notes[1]


@pytest.mark.parametrize(
    ("format", "pattern"),
    [("splat", "masks/{}.png"), ("nerfstudio", "masks_2/{}.png"), ("openmvs", "images/{}.mask.png")],
)
def test_mask_files_and_alpha_give_every_photo_a_mask(photos, dest, tmp_path, format, pattern):
    model, half = photograph(photos), np.full((120, 160), 255, np.uint8)
    half[:, :80] = 0
    (tmp_path / "masks").mkdir()
    Image.fromarray(half).save(tmp_path / "masks/000.png.png")
    Image.fromarray(np.dstack([half, 255 - half])).save(photos / "001.png")
    export_model(model, photos, tmp_path / "masks", dest, format)
    masks = [np.asarray(Image.open(dest / pattern.format(f"{index:03}"))) for index in range(3)]
    halves = [[side.mean() for side in np.hsplit(mask, 2)] for mask in masks]
    assert halves == [[0, 255], [255, 0], [255, 255]]
    if format == "splat":
        assert np.array_equal(np.asarray(Image.open(dest / "images/000.png"))[..., 3], masks[0])
    if format == "nerfstudio":
        frames = json.loads((dest / "transforms.json").read_text())["frames"]
        assert all((dest / frame["mask_path"]).is_file() for frame in frames)


def test_a_new_export_replaces_ours_and_leaves_the_rest(photos, dest, tmp_path):
    model = photograph(photos)
    export_model(model, photos, None, dest, "splat")
    (dest / "trained.ply").write_text("theirs")
    result = export_model(replace(model, points=model.points + 1), photos, None, dest, "splat")
    points, vertices = read_cloud(dest / "sparse/0/points3D.ply")
    assert np.allclose(points, model.points + 1) and "nx" in vertices.dtype.names
    assert "trained.ply" in result.notes[0]

    (dest / "images_2/000.jpg").write_text("edited")
    export_model(model, photos, None, dest, "openmvs")
    export_model(model, photos, None, tmp_path / "fresh", "openmvs")
    assert contents(dest) == contents(tmp_path / "fresh") | {
        "trained.ply": b"theirs",
        "images_2/000.jpg": b"edited",
    }
    assert not (dest / "sparse/0").exists()


@pytest.mark.parametrize(
    "name", ["images/001.jpg", "sparse/0/cameras.txt", "sparse/0/frames.bin", "images_4", ".resfm-export"]
)
def test_a_foreign_file_in_the_way_stops_the_export(photos, dest, name):
    (dest / name).parent.mkdir(parents=True)
    (dest / name).write_text("theirs")
    with pytest.raises(InputError, match=re.escape(str(dest / name))):
        export_model(photograph(photos), photos, None, dest, "splat")
    assert contents(dest) == {name: b"theirs"}


def test_a_manifest_owns_nothing_outside_its_folder(photos, dest, tmp_path):
    model = photograph(photos)
    export_model(model, photos, None, dest, "openmvs")
    outside = shutil.copy(dest / "images/000.jpg", tmp_path / "kept.jpg")
    manifest = json.loads((dest / ".resfm-export").read_text())
    manifest["sha256"] |= dict.fromkeys(["../kept.jpg", str(outside)], manifest["sha256"]["images/000.jpg"])
    (dest / ".resfm-export").write_text(json.dumps(manifest))
    export_model(model, photos, None, dest, "openmvs")
    assert outside.exists()


@pytest.mark.parametrize("place", ["scene", "scene/images", "scene/images/export", "linked"])
def test_nothing_is_written_among_the_photos(tmp_path, place):
    photos = tmp_path / "scene/images"
    model = photograph(photos)
    (tmp_path / "linked").mkdir()
    (tmp_path / "linked/images").symlink_to(photos)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="within the input folder"):
        export_model(model, photos, None, tmp_path / place, "splat")
    assert contents(tmp_path) == before


@pytest.mark.parametrize("damage", ["missing", "resized", "cut"])
def test_a_bad_photo_is_named_and_the_earlier_export_stays(photos, dest, damage):
    model, path = photograph(photos), photos / "002.png"
    export_model(model, photos, None, dest, "openmvs")
    before = contents(dest)
    {
        "missing": path.unlink,
        "resized": lambda: Image.new("L", (80, 60)).save(path),
        "cut": lambda: path.write_bytes(path.read_bytes()[:200]),
    }[damage]()
    with pytest.raises(InputError, match=r"002\.png"):
        export_model(model, photos, None, dest, "splat")
    assert contents(dest) == before


def test_only_ply_does_without_photos(photos, dest):
    model = photograph(photos)
    with pytest.raises(InputError, match="--images"):
        export_model(model, None, None, dest, "splat")
    assert export_model(model, None, None, dest, "ply").path == dest / "points.ply"
    for _ in range(2):
        points, vertices = read_cloud(export_model(model, None, None, dest / "a.PLY", "ply").path)
    assert np.allclose(points, POINTS) and set(vertices["green"]) == {240}
    (dest / "mesh.ply").write_text("ply\ntheirs")
    with pytest.raises(InputError, match="did not write"):
        export_model(model, None, None, dest / "mesh.ply", "ply")
