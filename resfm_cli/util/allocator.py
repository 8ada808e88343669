"""Keep freed memory for reuse. glibc would otherwise hand each large array back and fault it in
again, which costs more than most of what is computed in it."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # mallopt's parameters.


def tune_allocator() -> None:
    """Changes the whole process, so only resfm's own processes call it."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):
        return
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_ARENA_MAX, 1)  # A thread's own arena cannot hold a block this large.
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
