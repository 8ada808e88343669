import threading
from contextlib import closing

import pytest
from PIL import Image

from resfm_cli.pipeline import previews
from resfm_cli.scene.camera import Camera
from resfm_cli.scene.photo import Photo, PhotoSet
from resfm_cli.util.prefetch import Prefetcher


def test_a_planned_call_runs_once_on_another_thread_after_it_is_begun():
    calls, made = [], threading.Event()

    def double(number):
        calls.append((number, threading.current_thread() is threading.main_thread()))
        made.set()
        return 2 * number

    with closing(Prefetcher(1)) as prefetcher:
        prefetcher.plan(double, 4)
        assert not calls
        prefetcher.begin()
        assert made.wait(60)
        assert (prefetcher.call(double, 4), prefetcher.call(double, 5)) == (8, 10)
    assert calls == [(4, False), (5, True)]


def test_a_call_that_still_waits_its_turn_is_made_at_once():
    release = threading.Event()
    with closing(Prefetcher(1)) as prefetcher:
        prefetcher.plan(release.wait, 60)
        prefetcher.begin()
        prefetcher.plan(threading.get_ident)
        prefetcher.begin()
        assert prefetcher.call(threading.get_ident) == threading.get_ident()
        release.set()


@pytest.mark.parametrize("threads", [0, 1])
def test_an_error_reaches_the_caller(threads):
    with closing(Prefetcher(threads)) as prefetcher:
        prefetcher.plan(int, "one")
        prefetcher.begin()
        with pytest.raises(ValueError, match="one"):
            prefetcher.call(int, "one")


def test_photos_stop_being_prefetched_by_their_real_size_whatever_their_names(tmp_path, monkeypatch):
    names = [f"{number}.jpg" for number in range(6)]
    for name in names:
        Image.new("RGB", (1000, 1000)).save(tmp_path / name, "PNG")
    photo_set = PhotoSet(
        tuple(Photo(name, 0) for name in names), (Camera.centred("PINHOLE", 10, 10, 10, "guess"),)
    )
    decoded, read, finished = [], previews.read_preview, threading.Event()
    monkeypatch.setattr(
        previews, "read_preview", lambda path, tone: decoded.append(path.name) or read(path, tone)
    )
    with closing(Prefetcher(1, most_bytes=5_000_000)) as prefetcher:
        planned = previews.Previews(photo_set, tmp_path, prefetcher)
        prefetcher.begin()
        prefetcher._pool.submit(finished.set)
        assert finished.wait(60) and len(decoded) == 2
        assert all(planned.of(photo).nbytes == 3_000_000 for photo in photo_set.photos)
    assert sorted(decoded) == names == sorted(name for name, _ in planned.thumbnails)
