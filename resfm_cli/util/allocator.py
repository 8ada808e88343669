"""Keep freed memory for reuse. glibc would otherwise hand each large array back and fault it in
again, which costs more than most of what is computed in it."""

import ctypes
import sys
import threading

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # mallopt's parameters.
_HUGE_BYTES, _USUAL_MMAP_MAX = 2**25, 2**16
_PREFAULT_BYTES = 140 << 20  # What two threads need for SIFT on a usual photo.

_tuned: list[ctypes.CDLL] = []


def tune_allocator() -> None:
    """Changes the whole process, so only resfm's own processes call it."""
    if not (libc := _glibc()):
        return
    libc.mallopt(_MMAP_MAX, 0)
    libc.mallopt(_ARENA_MAX, 1)  # A thread's own arena cannot hold a block this large.
    libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    _tuned.append(libc)


def prefault_heap() -> None:
    """On a spare core, while imports keep this one busy. madvise would be quicker, but stalls them."""

    def prefault(libc: ctypes.CDLL) -> None:
        libc.malloc.restype = ctypes.c_void_p
        if start := libc.malloc(ctypes.c_size_t(_PREFAULT_BYTES)):
            ctypes.memset(start, 0, _PREFAULT_BYTES)
            libc.free(ctypes.c_void_p(start))

    for libc in _tuned:
        threading.Thread(target=prefault, args=[libc], daemon=True).start()


def favour_memory() -> None:
    """Hand back what is free now, and huge arrays from now on, whose holes later ones would not fit.

    Not before the features are found: faulting in each photo's pyramid adds half to their time.
    """
    for libc in _tuned:
        libc.mallopt(_MMAP_THRESHOLD, _HUGE_BYTES)
        libc.mallopt(_MMAP_MAX, _USUAL_MMAP_MAX)
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    if sys.platform != "linux":
        return None
    libc = ctypes.CDLL(None)
    return libc if hasattr(libc, "gnu_get_libc_version") else None
