import errno
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from resfm_cli.formats.colmap.model_files import read_model, write_model
from resfm_cli.pipeline import publishing
from resfm_cli.pipeline.run_folder import RunFolder
from resfm_cli.util.atomic import replacing_file, write_atomically, writing
from resfm_cli.util.errors import InputError
from tests.support.format_samples import small_model


def publish(out, *photo_counts):
    with RunFolder(out) as run:
        return run.publish_models([small_model(photos=count) for count in photo_counts])


def published(out):
    return [len(read_model(folder).photo_set) for folder in sorted((out / "sparse").iterdir())]


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_our_models_are_replaced_without_a_trace_even_after_the_cache_is_deleted(tmp_path):
    publish(tmp_path, 5, 4, 3)
    shutil.rmtree(tmp_path / "cache")
    assert publish(tmp_path, 6) == publish(tmp_path) == []
    assert published(tmp_path) == [6]
    assert names(tmp_path) == [".resfm", "cache", "sparse"]


def test_files_of_the_user_stay_or_are_moved_aside(tmp_path):
    publish(tmp_path, 5)
    (tmp_path / "sparse/0/notes.md").write_text("mine")
    (tmp_path / "sparse/0/frames.bin").write_text("would override")
    write_model(small_model(photos=3), tmp_path / "sparse/1")
    write_model(small_model(photos=2), tmp_path / "sparse/2024")
    notes = publish(tmp_path, 6)
    assert published(tmp_path) == [6, 2]
    assert names(tmp_path / "sparse/0") == ["cameras.bin", "images.bin", "notes.md", "points3D.bin"]
    assert (tmp_path / "backup/sparse-0-1/frames.bin").read_text() == "would override"
    assert len(read_model(tmp_path / "backup/sparse-1-1").photo_set) == 3
    assert len(notes) == 2 and str(tmp_path / "backup/sparse-0-1") in notes[0]


def test_model_that_the_user_edited_is_kept_whole_each_time(tmp_path):
    for count in (3, 4):
        write_model(small_model(photos=count), tmp_path / "sparse/0")
        assert len(publish(tmp_path, 6)) == 1
    assert [len(read_model(folder).photo_set) for folder in sorted((tmp_path / "backup").iterdir())] == [3, 4]


def test_linked_model_is_not_written_through(tmp_path):
    write_model(small_model(photos=3), tmp_path / "elsewhere")
    (tmp_path / "out/sparse").mkdir(parents=True)
    (tmp_path / "out/sparse/0").symlink_to(tmp_path / "elsewhere")
    publish(tmp_path / "out", 5)
    assert published(tmp_path / "out") == [5] and len(read_model(tmp_path / "elsewhere").photo_set) == 3


def test_kill_before_any_step_leaves_all_old_or_all_new_models(tmp_path, monkeypatch):
    out, snapshots = tmp_path / "out", []
    publish(out, 5, 4, 3)
    (out / "sparse/0/notes.md").write_text("mine")

    def after_snapshot(step):
        def wrapped(*arguments, **keywords):
            snapshots.append(shutil.copytree(out, tmp_path / str(len(snapshots))))  # What a kill would leave.
            return step(*arguments, **keywords)

        return wrapped

    with RunFolder(out) as run, monkeypatch.context() as patch:
        for step in ("rename", "replace", "unlink", "rmdir", "fsync"):
            patch.setattr(os, step, after_snapshot(getattr(os, step)))
        run.publish_models([small_model(photos=7), small_model(photos=6)])
    outcomes = []
    for snapshot in snapshots:
        with RunFolder(snapshot):
            outcomes.append(published(snapshot))
        assert (snapshot / "sparse/0/notes.md").read_text() == "mine"
        assert publish(snapshot, 2) == []
    assert [outcome for outcome, _ in itertools.groupby(outcomes)] == [[5, 4, 3], [7, 6]]


def test_full_disk_leaves_the_earlier_model(tmp_path, monkeypatch):
    def full(path):
        raise OSError(errno.ENOSPC, "No space left on device")

    publish(tmp_path, 5)
    monkeypatch.setattr(publishing, "flush_to_disk", full)
    with pytest.raises(InputError, match="disk is full"):
        publish(tmp_path, 6)
    assert published(tmp_path) == [5]


def test_second_run_is_refused_until_the_first_is_killed(tmp_path):
    script = """
import pathlib, sys
from resfm_cli.pipeline.run_folder import RunFolder
with RunFolder(pathlib.Path(sys.argv[1])):
    print(flush=True)
    input()"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], **pipes
    ) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="Another run"):
            publish(tmp_path, 5)
        first.kill()
    publish(tmp_path, 5)
    assert published(tmp_path) == [5]


def test_out_that_is_a_file_is_explained(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="a file stands where a folder is needed"):
        publish(tmp_path / "out", 5)


def test_interrupted_replacement_leaves_the_old_file_alone(tmp_path):
    write_atomically(tmp_path / "a.json", b"old")
    with pytest.raises(KeyboardInterrupt), replacing_file(tmp_path / "a.json") as partial:
        partial.write_bytes(b"half")
        raise KeyboardInterrupt
    assert names(tmp_path) == ["a.json"] and (tmp_path / "a.json").read_bytes() == b"old"


def test_folder_that_refuses_is_asked_once(tmp_path, monkeypatch):
    publish(tmp_path, 5)
    asked = []

    def refusing(create):
        def wrapped(path, *arguments, **keywords):
            if not Path(path).is_relative_to(tmp_path / "sparse"):
                return create(path, *arguments, **keywords)
            assert not asked
            asked.append(path)
            raise PermissionError(errno.EACCES, "Access is denied")

        return wrapped

    for name in ("open", "mkdir"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    with pytest.raises(InputError, match="sparse: permission is denied"):
        publish(tmp_path)


@pytest.mark.parametrize("code", [5, 32, 33])
def test_refusal_by_windows_points_to_other_programs(code, tmp_path):
    refusal = PermissionError(errno.EACCES, "refused")
    refusal.winerror = code
    with pytest.raises(InputError, match="another program has it open"), writing(tmp_path):
        raise refusal


@pytest.mark.skipif(sys.platform != "win32", reason="other systems replace an open file")
def test_model_that_a_viewer_holds_open_is_explained_and_then_replaced(tmp_path):
    publish(tmp_path, 5)
    with (tmp_path / "sparse/0/images.bin").open("rb"), pytest.raises(InputError, match="another program"):
        publish(tmp_path, 6)
    publish(tmp_path, 7)
    assert published(tmp_path) == [7]
