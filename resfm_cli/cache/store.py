"""Finished work, stored under a hash of what it was made from. Whatever is damaged reads as missing."""

import dataclasses
import hashlib
import re
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath

import numpy as np

from resfm_cli.cache.small_entries import SmallEntries
from resfm_cli.util.arrays import Arrays
from resfm_cli.util.atomic import writing
from resfm_cli.util.errors import InputError
from resfm_cli.util.packing import pack, unpack

_OWN_FILE_BYTES = 128 * 1024  # From here on, a file is quicker than a row.
_CHECKSUM_BYTES = 4
_FILE_NAME = re.compile("[0-9a-f]{32}")


def cache_key(*parts: object) -> str:
    """A hash of the values that is the same in every process. Lists count as tuples."""
    digest = hashlib.sha256()
    _feed(digest.update, parts)
    return digest.hexdigest()[:32]


def _feed(update: Callable[[bytes | memoryview], None], value: object) -> None:
    """Each value goes in with its type and length, so that no two values give the same bytes."""
    if isinstance(value, str):
        text = value.encode("utf-8", "surrogatepass")
        update(b"s%d:%b" % (len(text), text))
    elif isinstance(value, tuple | list):
        update(b"l%d:" % len(value))
        for item in value:
            _feed(update, item)
    elif isinstance(value, np.generic):
        _feed(update, value.item())
    elif value is None or isinstance(value, int | float):
        update(b"n%a:" % value)
    elif isinstance(value, bytes):
        update(b"b%d:" % len(value))
        update(value)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        update(b"a%a%a:" % (value.dtype.str, value.shape))
        update(value.ravel().view(np.uint8).data)
    elif isinstance(value, PurePath):
        _feed(update, value.as_posix())
    elif isinstance(value, Mapping):
        update(b"d")
        _feed(update, sorted(cache_key(*item) for item in value.items()))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        update(b"c")
        _feed(update, [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)])
    else:
        raise TypeError(f"a {type(value).__name__} cannot be part of a cache key")


class Cache:
    """Safe to share between threads. A kill loses at most the last second's entries."""

    def __init__(self, folder: Path) -> None:
        self._large = folder / "large-v1"
        self._is_new = not (self._large.exists() or (folder / "small-v1.sqlite").exists())
        self._small = SmallEntries(folder / "small-v1.sqlite")
        self._used: set[str] = set()

    def get(self, key: str) -> Arrays | None:
        packed = self._read(key)
        with suppress(ValueError):
            return None if packed is None else unpack(packed)
        return None

    def __contains__(self, key: str) -> bool:
        """Reads the entry, so that a damaged one is not promised."""
        return self._read(key) is not None

    def put(self, key: str, arrays: Arrays) -> None:
        may_replace = key in self._used or not self._is_new
        self._used.add(key)
        packed = pack(arrays)
        checksum = _checksum(key, packed)
        if len(packed) < _OWN_FILE_BYTES:
            self._small.put(key, checksum + packed)
            return
        # Written in place: the checksum exposes a file that a kill has cut short.
        path = self._path(key)
        with writing(self._large.parent):
            self._large.mkdir(parents=True, exist_ok=True)
            try:
                with path.open("wb") as file:
                    file.writelines((checksum, packed))
            except OSError:
                path.unlink(missing_ok=True)
                raise
        if may_replace and self._small.get(key):
            self._small.put(key, b"")  # Or the earlier, smaller value would be found first.

    def drop_unused(self) -> None:
        """Keep only what has been read or written since it was opened. What cannot be removed stays."""
        kept = {self._path(key).name for key in self._used}
        with suppress(OSError):
            for path in self._large.iterdir():
                if path.name not in kept and _FILE_NAME.fullmatch(path.name):
                    path.unlink()
        with suppress(InputError):
            self._small.keep_only(self._used)

    def close(self) -> None:
        self._small.close()

    def _read(self, key: str) -> memoryview | None:
        if self._is_new and key not in self._used:  # A first run asks for every pair.
            return None
        self._used.add(key)
        try:
            entry = memoryview(self._small.get(key) or self._path(key).read_bytes())
        except OSError:
            return None
        checksum, packed = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        return packed if checksum == _checksum(key, packed) else None

    def _path(self, key: str) -> Path:
        return self._large / cache_key(key)  # Hashed again, since a key can be any text.


def _checksum(key: str, packed: bytes | memoryview) -> bytes:
    return zlib.crc32(packed, zlib.crc32(key.encode())).to_bytes(_CHECKSUM_BYTES)
