"""Keep freed memory for reuse. glibc would otherwise hand each large array back and fault it in
again, which costs more than most of what is computed in it."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # mallopt's parameters.
_HUGE_BYTES = 2**25  # These are handed back. Kept, they would leave holes as large as all that is in use.


def tune_allocator() -> None:
    """Changes the whole process, so only resfm's own processes call it."""
    if not (libc := _glibc()):
        return
    libc.mallopt(_MMAP_THRESHOLD, _HUGE_BYTES)
    libc.mallopt(_ARENA_MAX, 1)  # A thread's own arena cannot hold a block this large.
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)


def release_free_memory() -> None:
    """For the end of a large stage, whose holes the next one's arrays will not fit."""
    if libc := _glibc():
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    if sys.platform != "linux":
        return None
    libc = ctypes.CDLL(None)
    return libc if hasattr(libc, "gnu_get_libc_version") else None
