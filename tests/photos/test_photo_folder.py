import hashlib
import os
import shutil

import pytest
from PIL import Image

from resfm_cli.photos.folder import scan_folder
from resfm_cli.photos.masking.masks import find_mask
from resfm_cli.util import limits
from resfm_cli.util.errors import InputError
from tests.support.pictures import add_photos, encoded, texture, write

THREE = ["1.jpg", "2.jpg", "3.jpg"]


@pytest.fixture
def root(tmp_path):
    return add_photos(tmp_path / "photos", "|".join(THREE))


def reasons(folder):
    return {each.name: each.reason for each in folder.skipped}


def add_mask(path, size=(96, 64)):
    return write(path, encoded(Image.new("L", size, 255), "PNG"))


def test_names_stay_relative_and_come_in_natural_order(tmp_path):
    names = ["2.jpg", "10.jpg", "café [1] (b).jpg", "写真.jpg", "a/1.jpg", "b/1.jpg"]
    folder = scan_folder(add_photos(tmp_path, "|".join(names)), threads=2)
    assert folder.photo_set.names == names
    assert folder.digests == [hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() for name in names]
    assert (folder.masks, folder.skipped, folder.notes) == ([None] * 6, [], [])


def test_formats_are_found_by_content(tmp_path):
    kinds = {"a.JPG": "PNG", "b.png": "JPEG", "c": "TIFF", "d.WebP": "WEBP", "e.txt": "BMP", "f.HEIC": "HEIF"}
    for name, kind in kinds.items():
        add_photos(tmp_path, name, kind=kind)
    photo_set = scan_folder(tmp_path).photo_set
    assert photo_set.names == list(kinds) and len(photo_set.cameras) == 1


def test_junk_and_own_output_are_ignored(root):
    add_photos(root, "._1.jpg|.ipynb_checkpoints/1.jpg|__MACOSX/1.jpg|@eaDir/1.jpg|Thumbs.db|next/1.jpg")
    add_photos(root, "run/images/1.jpg|run/cache/1.jpg|export/images/1.jpg")
    for name in ("run/report.json", "export/.resfm-export", "notes.txt"):
        write(root / name, b"BMW, parked")
    folder = scan_folder(root, exclude=[root / "next", root.parent])
    assert folder.photo_set.names == THREE and folder.skipped == []


def test_a_run_folder_or_its_images_can_be_the_input(tmp_path):
    add_photos(tmp_path, "images/1.jpg|images/2.jpg|images/3.jpg|cache/preview.jpg")
    write(tmp_path / "report.json", b"{}")
    for given in (tmp_path, tmp_path / "images"):
        folder = scan_folder(given, exclude=[tmp_path])
        assert (folder.root, folder.photo_set.names) == (tmp_path / "images", THREE)


def test_a_project_s_reduced_copies_and_masks_are_no_photos(tmp_path):
    add_photos(tmp_path, "images/1.jpg|images/2.jpg|images/3.jpg|images_4/1.jpg")
    mask = add_mask(tmp_path / "masks/1.png")
    folder = scan_folder(tmp_path)
    assert folder.photo_set.names == [f"images/{name}" for name in THREE] and "--masks" in folder.notes[-1]
    assert scan_folder(tmp_path, masks=tmp_path / "masks").masks == [mask, None, None]


def test_broken_and_raw_files_are_skipped_by_name(root):
    write(root / "empty.jpg", b"")
    write(root / "page.jpg", b"<html>Not found</html>")
    write(root / "cut.jpg", encoded(texture())[:1500])
    write(root / "cut.png", encoded(texture(), "PNG")[:1500])
    write(root / "icon.png", encoded(Image.new("L", (8, 8)), "PNG"))
    write(root / "1.NEF", encoded(texture(), "TIFF"))
    write(root / "negative.tif", encoded(texture(), "TIFF", tiffinfo={50706: b"\1\4\0\0"}))
    folder = scan_folder(root)
    expected = {
        "empty.jpg": "empty",
        "page.jpg": "not a photo",
        "cut.jpg": "cut short",
        "cut.png": "cut short",
        "icon.png": "8×8",
        "1.NEF": "RAW",
        "negative.tif": "RAW",
    }
    assert folder.photo_set.names == THREE and reasons(folder).keys() == expected.keys()
    assert all(expected[name] in reason for name, reason in reasons(folder).items())


@pytest.mark.skipif(os.name == "nt", reason="a folder cannot hold a pipe")
def test_a_broken_link_and_a_pipe_are_skipped_by_name(root):
    (root / "gone.jpg").symlink_to("nowhere")
    os.mkfifo(root / "pipe.jpg")
    folder = scan_folder(root)
    assert folder.photo_set.names == THREE and list(reasons(folder)) == ["gone.jpg", "pipe.jpg"]
    assert "link" in reasons(folder)["gone.jpg"] and "file" in reasons(folder)["pipe.jpg"]


@pytest.mark.skipif(os.name == "nt" or os.geteuid() == 0, reason="chmod cannot forbid reading")
def test_a_file_without_permission_is_skipped(root):
    (add_photos(root, "4.jpg") / "4.jpg").chmod(0)
    assert "Permission denied" in reasons(scan_folder(root))["4.jpg"]


def test_names_that_a_model_cannot_store_are_skipped_legibly(root):
    try:
        add_photos(root, os.fsdecode(b"caf\xe9.jpg") + "|two\nlines.jpg")
    except (OSError, UnicodeDecodeError):
        pytest.skip("this file system allows no such names")
    folder = scan_folder(root)
    assert folder.photo_set.names == THREE and list(reasons(folder)) == ["caf\\udce9.jpg", "two\\nlines.jpg"]


def test_links_are_followed_without_looping(root):
    elsewhere = add_photos(root.parent / "elsewhere", "4.jpg|more/5.jpg")
    add_photos(root, "real/6.jpg")
    links = {"4.jpg": elsewhere / "4.jpg", "more": elsewhere / "more", "alias": "real", "self": "self"}
    for name, target in (links | {"real/loop": root, "up": ".."}).items():
        (root / name).symlink_to(target)
    assert scan_folder(root).photo_set.names == [*THREE, "4.jpg", "more/5.jpg", "real/6.jpg"]


def test_the_same_photo_twice_is_one_photo_with_two_names(root):
    shutil.copy(root / "2.jpg", root / "2 - Copy.jpg")
    folder = scan_folder(root)
    assert folder.photo_set.names == THREE and folder.photo_set.photos[1].copies == ("2 - Copy.jpg",)
    assert "2 - Copy.jpg = 2.jpg" in folder.notes[0]


def test_masks_are_paired_counted_and_checked(root):
    masks = root / "cutouts"
    add_photos(root, "sub/4.jpg|sub/5.jpg")
    first, second, fourth = (add_mask(masks / name) for name in ("1.jpg.png", "2.png", "sub/4.png"))
    add_mask(masks / "3.png", (48, 32))
    add_mask(masks / "9.png")
    folder = scan_folder(root, masks=masks)
    assert folder.masks == [first, second, None, fourth, None]
    count, misfit, orphan = folder.notes
    assert "3 of 5" in count and "3.png" in misfit and "48×32" in misfit and "9.png" in orphan
    assert find_mask(masks, "x" * 251 + ".jpg") is None
    with pytest.raises(InputError, match="absent does not exist; --masks"):
        scan_folder(root, masks=root / "absent")


def test_masks_may_lie_beside_their_photos(root):
    first, second = add_mask(root / "1.jpg.png"), add_mask(root / "2.png")
    add_photos(root, "4.png", kind="PNG")
    folder = scan_folder(root, masks=root)
    assert folder.photo_set.names == [*THREE, "4.png"] and folder.masks == [first, second, None, None]


def test_too_little_input_says_what_was_found_and_what_is_needed(tmp_path):
    def refused(path, found):
        with pytest.raises(InputError, match=f"{found}.*at least 2 overlapping photos"):
            scan_folder(path)

    refused(tmp_path / "absent", "does not exist")
    refused(tmp_path, "no usable photos")
    refused(write(tmp_path / "1.CR2", b"II*\0\x10\0\0\0CR\2\0"), "is a file")
    refused(tmp_path, "RAW file.*darktable")
    write(tmp_path / "clip.mp4", b"\0\0\0\x18ftypisom")
    shutil.copy(add_photos(tmp_path, "1.jpg") / "1.jpg", tmp_path / "3.jpg")
    refused(tmp_path, r"1 usable photo, 1 duplicate, 1 other file \(clip.mp4\)")


def test_too_many_photos_are_refused(root, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PHOTOS", 2)
    with pytest.raises(InputError, match="limit of 2 photos"):
        scan_folder(root)
