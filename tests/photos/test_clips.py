import shutil

import pytest
from PIL import Image

from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.video.clips import clip_folders
from resfm_cli.photos.video.frames import extract_frames
from resfm_cli.photos.video.gathering import FrameSettings
from resfm_cli.util import limits
from resfm_cli.util.errors import InputError
from resfm_cli.util.progress import SILENT
from tests.photos.test_video import COARSE, encode, pan
from tests.support.pictures import encoded, texture, write
from tests.support.runs import Stages, contents

FRAMES = [f"frame_{index:06d}.jpg" for index in range(3)]
BLACK = encoded(Image.new("L", (192, 128)), "PNG")


def add(root, *names, step=1):
    """Clips of three frames, and photos, all different."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        number = len(contents(root))
        if name.lower().endswith((".jpg", ".thm")):
            write(root / name, encoded(texture(number)))
        else:
            clip = encode(
                root / "clip.mov", pan(range(3 * number, 3 * number + 60, 20)), times=[0, step, 2 * step]
            )
            clip.rename(root / name)
    return root


def scan(root, out, progress=SILENT, **options):
    return scan_folder(root, frames=FrameSettings(out, COARSE, progress), exclude=[out], **options)


def frames_of(*clips):
    return [f"{clip}/{frame}" for clip in clips for frame in FRAMES]


def visible(folder):
    return {name for name in contents(folder) if not name.startswith(".")}


@pytest.fixture
def root(tmp_path):
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_clips_and_photos_come_into_one_folder_with_a_camera_for_each_clip(root, out):
    before = contents(add(root, "a.mp4", "day 2/b.MOV", "1.jpg", "day 2/2.jpg"))
    folder = scan(root, out)
    assert folder.photo_set.names == ["1.jpg", *frames_of("a"), "day 2/2.jpg", *frames_of("day 2/b")]
    assert folder.photo_set.camera_index.tolist() == [0, 1, 1, 1, 0, 2, 2, 2] and folder.frame_count == 6
    assert folder.root == out / "images" and visible(folder.root) == set(folder.photo_set.names)
    assert contents(folder.root)["1.jpg"] == before["1.jpg"] and contents(root) == before


def test_a_lone_video_in_a_folder_keeps_plain_names(root, out):
    assert scan(add(root, "a.mp4"), out).photo_set.names == FRAMES


@pytest.mark.parametrize(
    ("clips", "photos", "expected"),
    [
        (["a.mp4", "a.mov", "b.mp4"], [], ["a.mp4", "a.mov", "b"]),
        (["a.mp4", "b.mp4"], ["A/1.jpg", "b.jpg"], ["a.mp4", "b"]),
        (["a.mp4", "a/b.mp4"], [], ["a.mp4", "a/b"]),
        (["a.mp4", "a.mp4.mov", "a.mov"], [], ["a.mp4", "a.mp4.mov", "a.mov"]),
        (["a.mp4", "A.MP4", "so on...mp4"], [], ["a.mp4", "A.MP4_", "so on...mp4"]),
    ],
)
def test_names_never_clash(clips, photos, expected):
    assert clip_folders(clips, photos) == expected


def test_live_photos_and_previews_leave_a_photo_folder_as_it_is(root, out):
    folder = scan(add(root, "IMG_1.JPG", "IMG_1.MOV", "IMG_2.jpg", "IMG_2_HEVC.MOV", "DJI_1.LRF"), out)
    assert folder.photo_set.names == ["IMG_1.JPG", "IMG_2.jpg"] and folder.root == root and not out.exists()
    assert "2 Live Photo clips" in folder.notes[0] and "preview: DJI_1.LRF" in folder.notes[1]


def test_a_long_clip_is_used_beside_its_poster_but_not_its_preview_or_thumbnail(root, out):
    add(root, "GX01.MP4", "GX01.jpg", "GL01.LRV", "GX01.THM", step=90)
    assert scan(root, out).photo_set.names == ["GX01.jpg", *frames_of("GX01")]


def test_a_brief_clip_beside_one_picture_is_no_live_photo(root, out):
    assert scan(add(root, "a.mp4", "a.jpg"), out).frame_count == len(FRAMES)


def test_bad_clips_are_named_and_the_rest_goes_on(root, out):
    write(root / "cut.mp4", (add(root, "a.mp4") / "a.mp4").read_bytes()[:2000])
    encode(root / "tripod.mp4", pan([0] * 9))
    folder = scan(root, out)
    assert folder.photo_set.names == frames_of("a")
    cut, tripod = folder.skipped
    assert (cut.name, tripod.name) == ("cut.mp4", "tripod.mp4")
    assert "cut short" in cut.reason and "untrunc" in cut.remedy and "stood still" in tripod.reason
    (root / "a.mp4").unlink()
    with pytest.raises(InputError, match=r"2 skipped \(cut.mp4: the file is not a readable video"):
        scan(root, out)
    assert scan(add(root, "1.jpg", "2.jpg"), out).root == root


def test_a_run_decodes_only_new_clips_and_removes_only_what_is_gone(root, out):
    scan(add(root, "a.mp4", "b.mp4", "more/1.jpg"), out)
    assert "video" not in (scan(root, out, stages := Stages()) and stages.steps)
    (root / "b.mp4").unlink()
    shutil.rmtree(root / "more")
    scan(add(root, "2.jpg", "c.mp4"), out, stages := Stages())
    assert sum(stages.steps["video"]) == len(FRAMES)
    assert visible(out / "images") == {"2.jpg", *frames_of("a", "c")} and not (out / "images/b").exists()
    write(root / "2.jpg", encoded(texture(99)))
    assert contents(scan(root, out).root)["2.jpg"] == contents(root)["2.jpg"]
    extract_frames(root / "a.mp4", out / "images", COARSE, SILENT)
    assert visible(out / "images") == set(FRAMES)
    assert visible(scan(root, out).root) == {"2.jpg", *frames_of("a", "c")}


@pytest.mark.parametrize("name", ["1.jpg", "notes.txt", "a/frame_000001.jpg", "z/frame_000001.jpg"])
def test_the_users_files_are_never_replaced_or_removed(name, root, out):
    add(root, "a.mp4", "1.jpg")
    write(out / "images" / name, b"the user's")
    with pytest.raises(InputError, match=f"did not write.*{name}"):
        scan(root, out)
    assert contents(out / "images")[name] == b"the user's"


def test_an_input_in_the_outputs_images_is_not_written_to(out):
    before = contents(add(out / "images", "a.mp4", "1.jpg"))
    assert scan(out / "images", out).root == out / "frames" and contents(out / "images") == before
    with pytest.raises(InputError, match="never writes to"):
        scan(out / "images", out / "images")


def test_frames_of_an_earlier_run_inside_the_input_are_no_photos(root, out):
    names = scan(add(root, "a.mp4", "b.mp4"), root / "tracks-frames").photo_set.names
    assert scan(root, out).photo_set.names == names


@pytest.mark.parametrize("place", ["../masks", "masks", "."])
def test_one_mask_serves_a_whole_clip(place, root, out):
    masks = add(root, "a.mp4", "b.mp4", "c.mp4") / place
    write(masks / "a.png", BLACK)
    write(masks / "b.mp4.png", BLACK)
    folder = scan(root, out, masks=masks)
    assert [mask and mask.name for mask in folder.masks] == ["a.png"] * 3 + ["b.mp4.png"] * 3 + [None] * 3


def test_a_frames_own_mask_comes_first_and_is_never_taken_for_a_photo(root, out):
    own = write(add(root, "a.mp4", "b.mp4") / "masks/a/frame_000001.png", BLACK)
    assert scan(root, out).photo_set.names == frames_of("a", "b")
    whole = write(root / "masks/a.png", BLACK)
    assert scan(root, out, masks=root / "masks").masks[:3] == [whole, own, whole]


def test_the_clips_of_a_rig_give_the_same_frames(root, out):
    root.mkdir()
    encode(root / "left.mp4", pan(range(0, 160, 4)))
    encode(root / "right.mp4", pan(range(7, 367, 9)))

    def instants(synchronised):
        names = scan_folder(root, frames=FrameSettings(out, COARSE, SILENT, synchronised)).photo_set.names
        return [[name.partition("/")[2] for name in names if name.startswith(side)] for side in "lr"]

    left, right = instants(False)
    assert left != right and instants(True) == [left, left]


def test_too_many_videos_are_refused_before_any_is_decoded(root, out, monkeypatch):
    monkeypatch.setattr(limits, "MAX_VIDEOS", 1)
    with pytest.raises(InputError, match="limit of 1 videos"):
        scan(add(root, "a.mp4", "b.mp4"), out)
    assert not out.exists()
