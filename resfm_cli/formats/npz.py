"""Reading an .npz file that may be damaged or may lie: each array's claim is checked before it is loaded."""

import io
import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from resfm_cli.util.reading import FormatError, require

# Each kind of content, with the kinds of dtype that can hold it.
_KINDS = {"whole numbers": "iu", "numbers": "iuf", "booleans": "biu", "text": "U"}
_MAX_TEXT_LENGTH = 4096
_MAX_HEADER_BYTES = 4096
_MAX_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}  # The most that deflate can do.
_HEADER_READERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}
# What zipfile and numpy's header parser raise on damaged input.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OverflowError),
    *(ValueError, TypeError, KeyError, IndexError, SyntaxError, tokenize.TokenError),
)


@contextmanager
def _damage_as(problem: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _DAMAGE as error:
        raise FormatError(problem) from error


class Npz:
    def __init__(self, path: Path) -> None:
        self._file_bytes = path.stat().st_size
        with _damage_as("it is not an .npz archive, or it is cut short"):
            self._archive = zipfile.ZipFile(path)

    def close(self) -> None:
        self._archive.close()

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def shape(self, name: str) -> tuple[int, ...]:
        return self._header(name)[0]

    def rows(self, name: str, limit: int) -> int:
        """How many rows the array claims."""
        shape = self.shape(name)
        require(shape, f"`{name}` is a single value, not a list")
        require(shape[0] <= limit, f"`{name}` claims {shape[0]:,} rows, over the limit of {limit:,}")
        return shape[0]

    def load(self, name: str, content: str, *shape: int) -> NDArray[Any]:
        """The array, which must have this shape and hold this kind of content."""
        claimed, dtype = self._header(name)
        require(dtype.kind in _KINDS[content], f"`{name}` must hold {content}, not {dtype.name}")
        require(claimed == shape, f"`{name}` must have the shape {shape}, not {claimed}")
        require(
            dtype.itemsize <= 4 * _MAX_TEXT_LENGTH, f"`{name}` has text over {_MAX_TEXT_LENGTH} characters"
        )
        entry = self._archive.getinfo(f"{name}.npy")
        room = min(entry.compress_size, self._file_bytes) * _MAX_EXPANSION[entry.compress_type]
        require(
            math.prod(shape) * dtype.itemsize <= min(entry.file_size, room),
            f"`{name}` claims more data than the file holds",
        )
        with _damage_as(f"`{name}` is damaged"), self._archive.open(entry) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            require(not file.read(1), f"`{name}` is damaged")  # The checksum is tested at the end.
        array = array.astype(dtype.newbyteorder("="), order="C", copy=False)
        if content == "text" and array.nbytes:
            require(array.reshape(-1).view(np.uint32).max() <= 0x10FFFF, f"`{name}` is not Unicode text")
        return array

    def _header(self, name: str) -> tuple[tuple[int, ...], np.dtype[Any]]:
        require(name in self, f"it has no array `{name}`")
        entry = self._archive.getinfo(f"{name}.npy")
        require(entry.compress_type in _MAX_EXPANSION, "it is compressed in a way that numpy does not write")
        with _damage_as(f"`{name}` is damaged"), self._archive.open(entry) as file:
            # numpy reads as long a header as the file claims before it applies its own limit.
            start = io.BytesIO(file.read(_MAX_HEADER_BYTES))
            shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(start)](start)
        require(not dtype.hasobject, f"`{name}` holds Python objects, which are never loaded")
        require(min(shape, default=0) >= 0, f"`{name}` is damaged")
        return shape, dtype
