"""Whether a GPU may be there. Only torch can tell for sure, and asking it takes seconds."""

import sys
from pathlib import Path

_NVIDIA = (
    "/dev/nvidiactl",
    "/usr/bin/nvidia-modprobe",  # Makes that device at the first use, on a server without a screen.
    "/usr/lib/wsl/lib/libcuda.so.1",
)
_OTHERS = ("/dev/kfd", "/dev/dxg")  # AMD's, and any under WSL. torch calls these cuda too.


def has_nvidia_driver() -> bool:
    if sys.platform == "win32":
        from ctypes.util import find_library

        return find_library("nvcuda") is not None
    return any(Path(driver).exists() for driver in _NVIDIA)


def may_have_cuda() -> bool:
    return has_nvidia_driver() or any(Path(driver).exists() for driver in _OTHERS)


def may_have_gpu() -> bool:
    return sys.platform == "darwin" or may_have_cuda()
