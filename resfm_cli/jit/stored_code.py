"""Kernels' machine code, kept beside Python's own bytecode so that later runs need not compile it.

Where that folder cannot be written, every run compiles. A stale or damaged file counts as missing.
"""

import hashlib
import os
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path
from types import FunctionType

import llvmlite

from resfm_cli.util.shipped import code_version

FOLDER = Path(cache_from_source(__file__)).parent
_DIGEST_BYTES = 32


class StoredCode:
    def __init__(self, *recipe: object) -> None:
        """`recipe` is all that the code depends on, besides resfm's source and LLVM's version."""
        self._name = _name_of(recipe)

    def read(self) -> bytes | None:
        with suppress(OSError):
            content = self._path().read_bytes() if self._name else b""
            if content[:_DIGEST_BYTES] == self._digest(content[_DIGEST_BYTES:]):
                return content[_DIGEST_BYTES:]
        return None

    def write(self, code: bytes) -> None:
        if not self._name:
            return
        partial = self._path().with_suffix(f".{os.urandom(6).hex()}")
        with suppress(OSError):
            FOLDER.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(self._digest(code) + code)
            partial.replace(self._path())
        with suppress(OSError):
            partial.unlink()

    def _path(self) -> Path:
        return FOLDER / f"{hashlib.sha256(str(self._name).encode()).hexdigest()[:20]}.kernel"

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(
            f"{self._name} {code_version()} {llvmlite.__version__}".encode() + code
        ).digest()


def _name_of(part: object) -> str | None:
    """None if the name and resfm's source would not determine it, as with a closure."""
    if isinstance(part, tuple):
        names = [*map(_name_of, part)]
        return None if None in names else str(names)
    if isinstance(part, FunctionType):
        ours = part.__module__.startswith("resfm_cli.") and "<" not in part.__qualname__
        return f"{part.__module__}.{part.__qualname__}" if ours else None
    return repr(part) if part is None or isinstance(part, str | int | float) else None
