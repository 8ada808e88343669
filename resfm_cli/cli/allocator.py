"""Keep freed memory for reuse. SIFT's pyramid is hundreds of megabytes, and glibc would otherwise
hand it back and fault it in again for every photo, which takes a quarter of SIFT's time."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # mallopt's parameters.
_MADV_HUGEPAGE = 14
_HEAP_BYTES, _PAGE_BYTES = 1 << 30, 1 << 21


def tune_allocator() -> None:
    """Changes the whole process, so the command line calls it and the API does not."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):
        return
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_ARENA_MAX, 1)  # A thread's own arena cannot hold a block this large.
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    # Untouched, this costs no memory; it marks the heap's addresses for large pages.
    libc.malloc.restype = ctypes.c_void_p
    if heap := libc.malloc(ctypes.c_size_t(_HEAP_BYTES)):
        aligned = -(-heap // _PAGE_BYTES) * _PAGE_BYTES
        libc.madvise(ctypes.c_void_p(aligned), ctypes.c_size_t(_HEAP_BYTES - _PAGE_BYTES), _MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(heap))
