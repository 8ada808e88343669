import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from resfm_cli.cache.store import Cache, cache_key
from resfm_cli.settings.ranges import Range
from resfm_cli.util.errors import InputError
from tests.support.format_samples import damaged, damages

SIZES = {"small": 10, "medium": 2000, "large": 50_000}


def fill(folder):
    with closing(Cache(folder)) as cache:
        for key, size in SIZES.items():
            cache.put(key, {"values": np.arange(size)})


def test_keys_tell_values_apart():
    values = [
        None,
        1,
        1.0,
        True,
        "1",
        b"1",
        ("a", "b"),
        ("ab",),
        (("a",), "b"),
        {"a": "b"},
        Range(1),
        Range(None, 1),
    ]
    values += [np.zeros(2), np.zeros((1, 2)), np.zeros(2, np.int64), np.ones(2), np.zeros(()), np.zeros(0)]
    assert len({cache_key(value) for value in values}) == len(values)
    assert cache_key({"a": 1, "b": np.float64(2)}) == cache_key({"b": 2.0, "a": np.int32(1)})
    assert cache_key(np.arange(6)[::2]) == cache_key(np.array([0, 2, 4]))
    with pytest.raises(TypeError):
        cache_key(object())


def test_threads_share_a_cache_and_the_last_value_wins(tmp_path):
    def work(number):
        for size in (50_000, 3, 40_000 if number % 2 else 5):
            cache.put(str(number), {"values": np.full(size, number)})
            assert cache.get(str(number))["values"].shape == (size,)

    with closing(Cache(tmp_path)) as cache, ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(12)))
    with closing(Cache(tmp_path)) as cache:
        assert [cache.get(key)["values"].sum() for key in "23"] == [10, 120_000]
        assert "11" in cache and "12" not in cache


def test_entries_reach_the_disk_unasked_and_survive_a_kill(tmp_path):
    script = """
import os, pathlib, sys, time, numpy
from resfm_cli.cache.store import Cache, cache_key
folder = pathlib.Path(sys.argv[1])
Cache(folder).put(cache_key("a", 1.5), {"values": numpy.arange(3)})
observer = Cache(folder)
while cache_key("a", 1.5) not in observer:
    time.sleep(0.05)
os._exit(0)"""
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2], check=True, timeout=60
    )
    with closing(Cache(tmp_path)) as cache:
        assert cache.get(cache_key("a", 1.5))["values"].tolist() == [0, 1, 2]


@given(damages)
def test_damage_reads_as_missing_and_is_rebuilt(tmp_path_factory, damage):
    folder = tmp_path_factory.mktemp("cache")
    fill(folder)
    for file in [file for file in folder.rglob("*") if file.is_file()]:
        file.write_bytes(damaged(file.read_bytes(), damage))
    with closing(Cache(folder)) as cache:
        for key, size in SIZES.items():
            assert key not in cache or np.array_equal(cache.get(key)["values"], np.arange(size))
    fill(folder)
    with closing(Cache(folder)) as cache:
        assert all(np.array_equal(cache.get(key)["values"], np.arange(size)) for key, size in SIZES.items())


def test_truncated_table_is_rebuilt(tmp_path):
    """Recent versions of SQLite report some of these cuts as an I/O error."""
    fill(tmp_path)
    table = tmp_path / "small-v1.sqlite"
    whole = table.read_bytes()
    for size in range(1, len(whole), 997):
        table.write_bytes(whole[:size])
        with closing(Cache(tmp_path)) as cache:
            assert "medium" not in cache or np.array_equal(cache.get("medium")["values"], np.arange(2000))


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (sqlite3.SQLITE_IOERR_SHORT_READ, None),
        (sqlite3.SQLITE_IOERR_CORRUPTFS, None),
        (sqlite3.SQLITE_CORRUPT_INDEX, None),
        (sqlite3.SQLITE_IOERR_WRITE, "disk is full or failing"),
        (sqlite3.SQLITE_IOERR_SHMLOCK, "cannot lock"),
        (sqlite3.SQLITE_BUSY_RECOVERY, "another program"),
    ],
)
def test_extended_codes_are_damage_or_are_explained(tmp_path, monkeypatch, code, said):
    connect, error = sqlite3.connect, sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorcode = code

    def fail_once(*_, **__):
        monkeypatch.setattr(sqlite3, "connect", connect)
        raise error

    monkeypatch.setattr(sqlite3, "connect", fail_once)
    with pytest.raises(InputError, match=said) if said else nullcontext():
        fill(tmp_path)


def test_full_disk_is_explained(tmp_path):
    cache = Cache(tmp_path)
    cache._small._connection.execute("PRAGMA max_page_count = 4")  # SQLite then fails as on a full disk.
    cache.put("key", {"values": np.arange(10_000)})
    with pytest.raises(InputError, match="disk is full"):
        cache.close()


@pytest.mark.parametrize("used", SIZES)
def test_what_was_not_used_is_dropped_and_frees_its_space(tmp_path, used):
    fill(tmp_path)
    with closing(Cache(tmp_path)) as cache:
        for number in range(50):
            cache.put(f"stale {number}", {"values": np.arange(2000)})
    (tmp_path / "large-v1" / "notes.txt").write_text("mine")
    with closing(Cache(tmp_path)) as cache:
        assert cache.get(used)
        cache.put("new", {"values": np.arange(3)})
        cache.drop_unused()
    with closing(Cache(tmp_path)) as cache:
        assert {key for key in (*SIZES, "new", "stale 0") if key in cache} == {used, "new"}
    assert (tmp_path / "small-v1.sqlite").stat().st_size < 100_000
    assert (tmp_path / "large-v1" / "notes.txt").exists()
